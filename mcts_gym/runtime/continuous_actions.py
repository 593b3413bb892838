"""Choosing what a Python model is about to draw: its luck, or a continuous action."""

from collections.abc import Sequence
from typing import Any, TypeGuard

import numpy as np
from gymnasium.spaces import Box

from mcts_gym.model.protocol import Action, State
from mcts_gym.runtime.random_numbers import set_next_uniform

_BELOW_ONE = 1 - 2**-32


class NormalisedActions:
    """A model's drawn actions, as functions of shares: numbers from 0 to 1.

    A model that knows its actions' entries has ``action_size`` and ``action_from(state, shares)``,
    or a bounded Box as its ``action_space``. Of any other, only its first draw can be steered.

    Attributes:
        size: How many shares `placed` takes.
    """

    def __init__(self, model: Any) -> None:
        self._model, self._source = model, np.random.PCG64(0)
        self._rng, self._position = np.random.Generator(self._source), self._source.state
        self._box: Any = getattr(model, "action_space", None)
        self.size, self.placed = 1, self._first_draw_placed
        if size := getattr(model, "action_size", None):
            self.size, self.placed = size, model.action_from
        elif _is_plain_box(self._box):
            self.size, self.placed = self._box.low.size, self._placed_in_box

    def drawn(self, state: State, share: float) -> Action:
        """A uniform share gives the model's own distribution."""
        share = min(share, _BELOW_ONE)
        set_next_uniform(self._source, self._position, share, share)
        return self._model.sample_action(state, self._rng)

    def _first_draw_placed(self, state: State, normalised: Sequence[float]) -> Action:
        return self.drawn(state, normalised[0])

    def _placed_in_box(self, state: State, normalised: Sequence[float]) -> Action:
        return denormalised(self._box, normalised)


def denormalised(box: Box, normalised: Sequence[float]) -> Action:
    low, high = box.low.ravel(), box.high.ravel()
    return tuple(np.minimum(low + (high - low) * np.array(normalised, box.dtype), high).tolist())


def _is_plain_box(space: Any) -> TypeGuard[Box]:
    return isinstance(space, Box) and space.dtype.kind == "f" and space.is_bounded()
