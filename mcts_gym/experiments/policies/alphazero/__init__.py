"""Training a network by search, and search by the network."""
