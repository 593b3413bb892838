"""Planners that estimate a model from their samples and do Bellman backups on it."""
