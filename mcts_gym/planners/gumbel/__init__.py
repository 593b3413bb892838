"""The search of "Policy improvement by planning with Gumbel", made of UCT's parts."""
