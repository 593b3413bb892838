"""UCT. `search` is the algorithm, `tree` what it stores, and `parts` what can be exchanged."""
