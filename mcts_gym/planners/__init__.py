"""Planners: frozen settings with ``plan(model, state, *, seed=None) -> Decision``."""

from mcts_gym.planners.random_play import RandomPlay
from mcts_gym.planners.uct.planner import UCT

__all__ = ["UCT", "RandomPlay"]
