"""Reporting a comparison: its rows, tables and plots."""

from mcts_gym.experiments.results.single import Results, load_results

__all__ = ["Results", "load_results"]
