"""Comparing planners and trained policies."""

from mcts_gym.experiments.comparison import compare
from mcts_gym.experiments.guidance import guided
from mcts_gym.experiments.policies import Policy, load_policy
from mcts_gym.experiments.results import Results, load_results
from mcts_gym.experiments.training import train

__all__ = ["Policy", "Results", "compare", "guided", "load_policy", "load_results", "train"]
