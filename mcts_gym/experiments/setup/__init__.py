"""Describing a comparison: its environments and its agents, from however they were given."""
