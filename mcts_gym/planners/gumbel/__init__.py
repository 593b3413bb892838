"""The search of "Policy improvement by planning with Gumbel"."""
