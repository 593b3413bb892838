"""Reading the numbers in any Python state, for planners that generalise across states."""

import dataclasses
from collections.abc import Hashable, Iterator, Mapping

import numpy as np

from mcts_gym.model.protocol import State

MAX_NUMBERS = 128  # Of one state, that a learnt policy reads.


def visible_part(state: State) -> object:
    """Return a state's observation if it has one, since a clone's state also holds counters."""
    seen = getattr(state, "observation", None)
    return state if seen is None or callable(seen) else seen


def parts_of(value: object) -> Iterator[object]:
    """Yield the numeric arrays in a value, and whatever else in it cannot be taken apart."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        yield value
    elif isinstance(value, tuple | list | Mapping):
        for part in value.values() if isinstance(value, Mapping) else value:
            yield from parts_of(part)
    elif dataclasses.is_dataclass(value):
        compared = (field.name for field in dataclasses.fields(value) if field.compare)
        yield from parts_of([getattr(value, name) for name in compared])
    elif hasattr(value, "__array__") and not isinstance(value, np.generic):
        array = np.asarray(value)
        yield from parts_of(array if array.dtype.kind in "biuf" else array.tolist())
    else:
        yield value if isinstance(value, Hashable) else repr(value)
