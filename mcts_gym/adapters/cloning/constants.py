"""Large tables, presumed constant so that snapshots can leave them out.

The presumption is checked: arrays are read-only, and containers are compared with how they began.
A table that does change is copied from then on, and the search starts again.
"""

import io
import pickle
from typing import Any

import numpy as np

Slot = tuple[int, str]  # A layer's position and an attribute's name.

_LEAST_ARRAY_BYTES = 16_384
_LEAST_CONTAINER_BYTES = 1_024


class ConstantChangedError(RuntimeError):
    def __init__(self) -> None:
        super().__init__("A table that seemed constant has changed. Plan again: it is now copied.")


class Constants:
    def __init__(self) -> None:
        self._copied: set[Slot] = set()
        self._arrays: dict[Slot, int] = {}
        self._containers: dict[Slot, tuple[Any, bytes]] = {}

    def stand_in(self, slot: Slot, value: Any) -> Any:
        """What the clone should hold for a value, or None if it belongs in the snapshots."""
        if slot in self._copied:
            return None
        if type(value) is np.ndarray:
            if value.nbytes < _LEAST_ARRAY_BYTES or value.dtype.hasobject:
                return None
            view, self._arrays[slot] = value.view(), value.nbytes
            view.flags.writeable = False
            return view
        contents = _contents(value) if isinstance(value, dict | list | tuple | set) else b""
        if len(contents) < _LEAST_CONTAINER_BYTES:
            self._give_up(slot)
            return None
        if slot not in self._containers or self._containers[slot][1] != contents:
            private = pickle.loads(pickle.dumps(value))
            self._containers[slot] = private, _contents(private)
        return self._containers[slot][0]

    def verify(self) -> None:
        changed = [slot for slot, (now, then) in self._containers.items() if _contents(now) != then]
        for slot in changed:
            self._give_up(slot)
        if changed:
            raise ConstantChangedError

    def blame_array(self, error: Exception) -> None:
        """NumPy does not say which array was written to, so try the cheapest to copy first."""
        if self._arrays and ("read-only" in str(error) or "readonly" in str(error)):
            self._give_up(min(self._arrays, key=self._arrays.__getitem__))
            raise ConstantChangedError from error

    def _give_up(self, slot: Slot) -> None:
        self._copied.add(slot)
        self._arrays.pop(slot, None)
        self._containers.pop(slot, None)


class _PlainDataPickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        home = getattr(value, "__module__", None) if callable(value) else type(value).__module__
        if not str(home).startswith("numpy") or str(home).startswith("numpy.random"):
            raise pickle.PicklingError
        return NotImplemented


def _contents(container: Any) -> bytes:
    """Equal for equal plain data. Empty if it holds objects, to which others may refer."""
    file = io.BytesIO()
    pickler = _PlainDataPickler(file, protocol=4)
    pickler.fast = True  # No memo, whose entries depend on which objects are identical.
    try:
        pickler.dump(container)
    except (pickle.PicklingError, ValueError, RecursionError):
        return b""
    return file.getvalue()
