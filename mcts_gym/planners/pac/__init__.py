"""Fixed-confidence planners: a move within epsilon of the best, with probability 1 - delta."""
