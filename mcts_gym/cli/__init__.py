"""The ``mcts-gym`` command."""

from mcts_gym.cli.app import main

__all__ = ["main"]
