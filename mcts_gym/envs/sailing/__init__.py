"""Sailing: a stochastic shortest path across a lake."""
