"""Learning a policy within one episode, from simulated episodes. Nothing here calls a model."""
