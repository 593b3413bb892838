"""Saving and restoring a copy, and telling its states apart."""
