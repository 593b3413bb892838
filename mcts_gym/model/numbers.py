"""Reading the numbers in any Python state, for planners that generalise across states."""

import dataclasses
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from mcts_gym.model.protocol import State

MAX_NUMBERS = 128  # Of one state, that a learnt policy reads.
_SEQUENCES, _NUMBERS = (tuple, list), frozenset({bool, int, float})


def visible_part(state: State) -> object:
    """Return a state's observation if it has one, since a clone's state also holds counters."""
    seen = getattr(state, "observation", None)
    return state if seen is None or callable(seen) else seen


def parts_of(value: object) -> list[Any]:
    """Return the numeric arrays in a value, and whatever else in it cannot be taken apart."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return [value]
    if isinstance(value, _SEQUENCES):
        inner: Iterable[Any] = value
    elif type(value) is dict or isinstance(value, Mapping):
        inner = value.values()
    elif dataclasses.is_dataclass(value):
        inner = (getattr(value, each.name) for each in dataclasses.fields(value) if each.compare)
    elif hasattr(value, "__array__") and not isinstance(value, np.generic):
        array = np.asarray(value)
        return parts_of(array if array.dtype.kind in "biuf" else array.tolist())
    else:
        return [value if isinstance(value, Hashable) else repr(value)]
    parts: list[Any] = []
    for part in inner:
        if type(part) in _NUMBERS or (type(part) is np.ndarray and part.dtype.kind in "biuf"):
            parts.append(part)
        else:
            parts += parts_of(part)
    return parts
