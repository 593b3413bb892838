"""Choosing what a Python model is about to draw: its luck, or a continuous action."""

from collections.abc import Sequence
from typing import Any, TypeGuard

import numpy as np
from gymnasium.spaces import Box

from mcts_gym.core.model import Action, State

FAR_APART = 0x9E3779B97F4A7C15F39CC0605CEDC835  # 2**128 over the golden ratio.
_BELOW_ONE = 1 - 2**-32


def aim(source: np.random.PCG64, position: Any, draw: float, spare: float) -> None:
    """Make the next uniform number `draw`. `position` is a copy of the source's `state`."""
    # PCG64 steps, then returns its state's halves xored and turned by the top six bits.
    # A float takes that word's upper bits; two small integers take one half each.
    word = int(draw * 2**32) << 32 | int(spare * 2**32)
    upper = hash(draw) * FAR_APART % 2**58
    position["state"]["state"] = upper << 64 | upper ^ word
    source.state = position
    source.advance(2**128 - 1)


class Points:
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
        aim(self._source, self._position, share, share)
        return self._model.sample_action(state, self._rng)

    def _first_draw_placed(self, state: State, shares: Sequence[float]) -> Action:
        return self.drawn(state, shares[0])

    def _placed_in_box(self, state: State, shares: Sequence[float]) -> Action:
        return point_in(self._box, shares)


def point_in(box: Box, shares: Sequence[float]) -> Action:
    low, high = box.low.ravel(), box.high.ravel()
    return tuple(np.minimum(low + (high - low) * np.array(shares, box.dtype), high).tolist())


def _is_plain_box(space: Any) -> TypeGuard[Box]:
    return isinstance(space, Box) and space.dtype.kind == "f" and space.is_bounded()
