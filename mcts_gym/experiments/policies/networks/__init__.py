"""Trained networks as guides of a search, and their training by search."""
