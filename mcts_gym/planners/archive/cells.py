"""Cells: states that count as one place. Their floats lie in the same bins, and the rest is equal.

Both kinds note the range of each float in `low` and `high`, and multiply it by `scale` to bin it.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mcts_gym.jit import jitable
from mcts_gym.jit.bits import combine
from mcts_gym.model.protocol import State
from mcts_gym.model.simulator import Simulator
from mcts_gym.planners.features import CompiledFeatures, Features

_LEAST_SPAN, _LAST_BIN = 1e-30, 1e18
_BIN_OFFSET = 0.37  # So that no edge lies at a round number, where states often rest.


@jitable
class CompiledCells(NamedTuple):
    features: Features
    floats: Any
    low: Any
    high: Any
    scale: Any

    def key(self, sim: Simulator, state: State) -> Any:
        key = self.features.read(sim, state, self.floats)
        for at in range(len(self.floats)):
            number = self.floats[at]
            self.low[at], self.high[at] = min(self.low[at], number), max(self.high[at], number)
            place = max(-_LAST_BIN, min(number * self.scale[at] + _BIN_OFFSET, _LAST_BIN))
            key = combine(key, math.floor(place))
        return key


class PythonCells(CompiledCells):
    """The same in NumPy's calls, since Python's loops are slow."""

    def key(self, sim: Simulator, state: State) -> Any:
        key = self.features.read(sim, state, self.floats)
        np.minimum(self.low, self.floats, out=self.low)
        np.maximum(self.high, self.floats, out=self.high)
        return key, np.floor(self.floats * self.scale + _BIN_OFFSET).tobytes()


Cells = CompiledCells


def cells_for(features: Features, bins: float, earlier: Cells | None) -> Cells:
    """With so many bins across the range that each float has had so far."""
    size = features.size
    low, high = np.full(size, math.inf), np.full(size, -math.inf)
    if earlier is not None and len(earlier.low) == size:
        low, high = earlier.low.copy(), earlier.high.copy()
    scale = np.divide(bins, high - low, out=np.zeros(size), where=high - low > _LEAST_SPAN)
    kind = CompiledCells if isinstance(features, CompiledFeatures) else PythonCells
    return kind(features, np.zeros(size), low, high, scale)
