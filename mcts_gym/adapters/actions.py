"""An action space as a model's hashable actions."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from mcts_gym.core.model import Action

MOST_LISTED = 4_096


class ActionSet:
    """A `Discrete` action is its own number; any other is a flat tuple.

    Attributes:
        listed: Every action, or None if they are continuous or too many and must be drawn.
    """

    def __init__(self, space: Any) -> None:
        self._space = space
        self.is_discrete = isinstance(space, spaces.Discrete)
        self._ranges: list[range] = []
        if self.is_discrete:
            self._ranges = [range(int(space.start), int(space.start + space.n))]
        elif isinstance(space, spaces.MultiDiscrete):
            starts, counts = space.start.ravel().tolist(), space.nvec.ravel().tolist()
            self._ranges = [range(s, s + n) for s, n in zip(starts, counts, strict=True)]
        elif isinstance(space, spaces.MultiBinary):
            self._ranges = [range(2)] * math.prod(space.shape)
        elif not isinstance(space, spaces.Box):
            raise ValueError(
                f"Planning needs Discrete, MultiDiscrete, MultiBinary or Box actions, not {space}. "
                "Add an ActionWrapper that offers one of those."
            )
        self.listed: Sequence[Action] | None = None
        if self.is_discrete:
            self.listed = self._ranges[0]
        elif self._ranges and math.prod(map(len, self._ranges)) <= MOST_LISTED:
            self.listed = tuple(itertools.product(*self._ranges))

    def for_env(self, action: Action) -> Any:
        if self.is_discrete:
            return action
        return np.array(action, self._space.dtype).reshape(self._space.shape)

    def placeholder(self) -> Action:
        """Any action, for a step that is going to be ignored."""
        return self.draw(np.random.default_rng(0))

    def allowed_by(self, mask: Any) -> tuple[Action, ...]:
        """A mask has an entry for each value of each part of the action, flat or part by part."""
        if self.listed is None:
            raise ValueError(f"Masks need an action space of at most {MOST_LISTED:,} actions.")
        flat = (
            np.concatenate(mask, axis=None) if isinstance(mask, tuple) else np.ravel(mask)
        ).tolist()
        if len(flat) != (size := sum(map(len, self._ranges))):
            raise ValueError(f"A mask for {self._space} has {size} entries, not {len(flat)}.")
        entries = iter(flat)
        parts = [[value for value in values if next(entries)] for values in self._ranges]
        return tuple(parts[0] if self.is_discrete else itertools.product(*parts))

    def draw(self, rng: np.random.Generator) -> Action:
        if self._ranges:
            parts = tuple(values[rng.integers(len(values))] for values in self._ranges)
            return parts[0] if self.is_discrete else parts
        box = self._space
        if box.dtype.kind != "f":
            values = rng.integers(box.low, box.high, endpoint=True)
        elif box.is_bounded():
            values = box.low + (box.high - box.low) * rng.random(box.shape)
        else:
            drawn = spaces.Box(box.low, box.high, dtype=box.dtype, seed=rng)
            values = drawn.sample()
        return tuple(np.asarray(values, box.dtype).ravel().tolist())
