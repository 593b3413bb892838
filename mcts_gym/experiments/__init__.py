"""Comparing planners and trained policies."""

from mcts_gym.experiments.comparison import compare
from mcts_gym.experiments.policies.guided import guided
from mcts_gym.experiments.policies.policy import Policy, load_policy
from mcts_gym.experiments.policies.training import train
from mcts_gym.experiments.results import Results, SuiteResults, load_results

__all__ = [
    "Policy",
    "Results",
    "SuiteResults",
    "compare",
    "guided",
    "load_policy",
    "load_results",
    "train",
]
