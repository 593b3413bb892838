"""A compiled model's continuous actions: points of a box, written as flat tuples."""

import copy
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete

from mcts_gym.core.model import Action, State


def checked_space(space: Any) -> Any:
    is_box = isinstance(space, Box) and space.dtype in (np.float32, np.float64)
    if not (isinstance(space, Discrete) or (is_box and space.shape and space.is_bounded())):
        raise ValueError(
            "action_space must be Discrete, or a Box of float32 or float64 with finite bounds and "
            f"at least one dimension, not {space!r}. Number the actions of any other space."
        )
    return copy.copy(space)


def draw_point(box: Box, state: State, rng: np.random.Generator) -> Action:
    return tuple(rng.uniform(box.low, box.high).astype(box.dtype).ravel().tolist())


def checked_point(box: Box, action: Action) -> np.ndarray:
    """The action as rules are given it."""
    try:
        point = np.array(action, box.dtype).reshape(box.shape)
    except (TypeError, ValueError):
        point = np.full(box.shape, np.nan)
    if not ((box.low <= point) & (point <= box.high)).all():
        raise ValueError(f"An action is a point of {box}, not {action!r}.")
    return point.astype(np.float64)
