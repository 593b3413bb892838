"""Optimal values of problems that are small enough, for regret and for reference."""

from mcts_gym.exact.solution import OptimalPlay, Solution, solve

__all__ = ["OptimalPlay", "Solution", "solve"]
