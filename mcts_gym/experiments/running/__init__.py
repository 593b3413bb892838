"""Checking a comparison's agents, and playing their episodes."""
