"""Reporting a comparison: its rows, tables and plots."""

from mcts_gym.experiments.results.single import Results
from mcts_gym.experiments.results.suite import SuiteResults, load_results

__all__ = ["Results", "SuiteResults", "load_results"]
