"""Optimal values of problems that are small enough, for regret and for reference."""

from mcts_gym.exact.optimal_play import OptimalPlay
from mcts_gym.exact.solution import Solution, solve

__all__ = ["OptimalPlay", "Solution", "solve"]
