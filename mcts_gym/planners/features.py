"""What a planner can see of a state: its floats, and a key for all the rest."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from mcts_gym.jit import jitable
from mcts_gym.jit.references import call
from mcts_gym.model.layout import float_places
from mcts_gym.model.numbers import parts_of, visible_part
from mcts_gym.model.protocol import State
from mcts_gym.model.simulator import Key, Simulator
from mcts_gym.runtime.compiled_simulator import key_of
from mcts_gym.runtime.engine import Engine
from mcts_gym.runtime.tables import States

_MOST_NUMBERS = 1_024  # A larger array is a picture: it is thinned out, and counts as floats.
_FLOATS, _NONE = (float, np.floating), np.zeros(0)


@jitable
class CompiledFeatures(NamedTuple):
    """Reads the features of a compiled state from its words."""

    floats: np.ndarray  # Those of the last state that was read.
    scratch: Any  # A column of one state,
    doubles: np.ndarray  # and the same memory as floats of both sizes.
    singles: np.ndarray
    double_places: np.ndarray
    single_places: np.ndarray

    def read(self, sim: Simulator, state: State) -> Key:
        """Write the floats, and return the key."""
        sim.store(self.scratch, 0, state)
        take_out(self.doubles, self.double_places, self.floats, 0)
        take_out(self.singles, self.single_places, self.floats, len(self.double_places))
        return key_of(self.scratch[0], 0)


@jitable
def take_out(numbers: np.ndarray, places: np.ndarray, floats: np.ndarray, first: int) -> None:
    """Move the numbers at some places into `floats`, leaving zeros, so that the rest is a key."""
    for at in range(len(places)):
        floats[first + at], numbers[places[at]] = numbers[places[at]], 0.0


@jitable
class PythonFeatures(NamedTuple):
    """Reads the features of a Python state."""

    floats: np.ndarray
    read_state: Callable[[State], Key]

    def read(self, sim: Simulator, state: State) -> Key:
        return call(self.read_state, state)


Features = CompiledFeatures | PythonFeatures


def features_for(engine: Engine, example: State) -> Features:
    if not engine.compiled:
        floats = np.zeros(len(features_of(example)[1]))
        return PythonFeatures(floats, functools.partial(_read_into, floats))
    scratch, places = engine.column(States, 1), float_places(engine.root)
    views = scratch[0].view(np.float64), scratch[0].view(np.float32)
    return CompiledFeatures(np.zeros(sum(map(len, places))), scratch, *views, *places)


def _read_into(floats: np.ndarray, state: State) -> Key:
    """Write the floats and return the key. Floats of another number go into the key instead."""
    key, found = features_of(state)
    if len(found) != len(floats):
        return *key, found.tobytes()
    floats[:] = found
    return key


def features_of(state: State) -> tuple[tuple[Hashable, ...], np.ndarray]:
    """Return a Python state's key and floats."""
    seen = visible_part(state)
    if type(seen) is np.ndarray and seen.dtype.kind == "f" and seen.size <= _MOST_NUMBERS:
        return (), seen.ravel()  # The usual case.
    exact: list[Hashable] = []
    floats: list[Any] = []
    for part in parts_of(seen):
        if not isinstance(part, np.ndarray):
            (floats if isinstance(part, _FLOATS) else exact).append(part)
        elif part.size > _MOST_NUMBERS:
            floats.append(part.ravel()[:: part.size // _MOST_NUMBERS | 1])
        elif part.dtype.kind == "f":
            floats.append(part)
        else:
            exact.append(part.tobytes())
    return tuple(exact), np.concatenate(floats, axis=None, dtype=np.float64) if floats else _NONE
