"""Trained policies: training them, opening their files, and guiding a search with them."""

from mcts_gym.experiments.policies.policy import Policy, load_policy

__all__ = ["Policy", "load_policy"]
