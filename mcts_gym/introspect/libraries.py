"""Pointing at a line of the user's code."""

from pathlib import Path

PACKAGE = Path(__file__).parents[1]
_LIBRARIES = {"numba", "numpy", "llvmlite"}


def is_built_in(kind: type) -> bool:
    return kind.__module__.startswith("mcts_gym.")


def is_users(file: str) -> bool:
    path = Path(file)
    return PACKAGE not in path.resolve().parents and not _LIBRARIES & set(path.parts[:-1])
