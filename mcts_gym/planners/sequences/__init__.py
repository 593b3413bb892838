"""ICEM: search over sequences of actions."""
