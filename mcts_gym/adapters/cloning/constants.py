"""Large tables, presumed constant so that snapshots can leave them out.

The presumption is checked: arrays are read-only, and containers are compared with how they began.
A table that does change is copied from then on, and the search starts again.
"""

import contextlib
import io
import itertools
import pickle
from collections.abc import Iterator
from typing import Any

import numpy as np

from mcts_gym.adapters.cloning.errors import CannotCloneError, ConstantChangedError

Slot = tuple[int, str]  # A layer's position and an attribute's name.

_LEAST_ARRAY_BYTES = 16_384
_LEAST_CONTAINER_BYTES = 1_024


class SharedArrays:
    """Read-only views of the source's large arrays, wherever they are held.

    Arrays that overlap are shared at any size, since copies of them would no longer overlap.

    Attributes:
        version: Changes when they are other arrays than before, which outdates old snapshots.
    """

    def __init__(self) -> None:
        self.views: list[np.ndarray] = []
        self.version = 0
        self._least_bytes = _LEAST_ARRAY_BYTES
        self._originals: list[np.ndarray] = []
        self._places: dict[int, int] = {}
        self._overlapping: dict[int, str] = {}
        self._is_collecting = False

    @contextlib.contextmanager
    def collecting(self, named: dict[str, Any]) -> Iterator[None]:
        """Only the source's arrays are shared: those that a simulation makes are its state."""
        arrays = [(name, value) for name, value in named.items() if type(value) is np.ndarray]
        self._overlapping = {
            id(view): f"{name} and {other_name}"
            for (name, view), (other_name, other) in itertools.permutations(arrays, 2)
            if view is not other and np.shares_memory(view, other)
        }
        before, self._originals, self.views, self._places = self._originals, [], [], {}
        self._is_collecting = True
        try:
            yield
        finally:
            self._is_collecting = False
        self.version += list(map(id, before)) != list(map(id, self._originals))

    def place_of(self, array: np.ndarray) -> int | None:
        is_shared = array.nbytes >= self._least_bytes or id(array) in self._overlapping
        if (
            self._is_collecting
            and is_shared
            and id(array) not in self._places
            and not array.dtype.hasobject
        ):
            view = array.view()
            view.flags.writeable = False
            self._places[id(array)] = self._places[id(view)] = len(self.views)
            self._originals.append(array)
            self.views.append(view)
        return self._places.get(id(array))

    def blame(self, error: Exception) -> None:
        """NumPy does not say which array was written to, so try the cheapest to copy first."""
        if "read-only" not in str(error) and "readonly" not in str(error):
            return
        if sizes := [each.nbytes for each in self._originals if id(each) not in self._overlapping]:
            self._least_bytes = min(sizes) + 1
            raise ConstantChangedError from error
        for names in self._overlapping.values():
            raise CannotCloneError(
                f"{names} share memory and are written to, and copies of them would drift apart",
                "Make the view a property, or give",
            ) from error


class Constants:
    """Attributes that are large containers of plain data."""

    def __init__(self) -> None:
        self.version = 0
        self._copied: set[Slot] = set()
        self._containers: dict[Slot, tuple[Any, bytes]] = {}

    def stand_in(self, slot: Slot, value: Any) -> Any:
        """What the clone should hold for a value, or None if it belongs in the snapshots."""
        if slot in self._copied or not isinstance(value, dict | list | tuple | set):
            return None
        contents = _contents(value)
        if len(contents) < _LEAST_CONTAINER_BYTES:
            self._give_up(slot)
            return None
        if slot not in self._containers or self._containers[slot][1] != contents:
            private = pickle.loads(pickle.dumps(value))
            self._containers[slot] = private, _contents(private)
            self.version += 1
        return self._containers[slot][0]

    def verify(self) -> None:
        changed = [slot for slot, (now, then) in self._containers.items() if _contents(now) != then]
        for slot in changed:
            self._give_up(slot)
        if changed:
            raise ConstantChangedError

    def _give_up(self, slot: Slot) -> None:
        self._copied.add(slot)
        self.version += self._containers.pop(slot, None) is not None


class _PlainDataPickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        home = getattr(value, "__module__", None) if callable(value) else type(value).__module__
        is_large = type(value) is np.ndarray and value.nbytes >= _LEAST_ARRAY_BYTES
        if is_large or not str(home).startswith("numpy") or str(home).startswith("numpy.random"):
            raise pickle.PicklingError
        return NotImplemented


def _contents(container: Any) -> bytes:
    """Equal for equal plain data; empty if it holds what others may refer to, such as objects."""
    file = io.BytesIO()
    pickler = _PlainDataPickler(file, protocol=4)
    pickler.fast = True  # No memo, whose entries depend on which objects are identical.
    try:
        pickler.dump(container)
    except (pickle.PicklingError, ValueError, RecursionError):
        return b""
    return file.getvalue()
