"""UCT. `search` is the algorithm; `tree`, `two_big_p` and `widening` are what it stores."""
