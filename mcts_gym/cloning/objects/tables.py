"""Large tables: plain data that is read in one piece, and pandas' frames."""

import contextlib
import io
import pickle
import weakref
from typing import Any

import numpy as np

from mcts_gym.cloning.objects.kinds import Contents, Parts, Recipe

_LEAST_PARTS = 512
_CONTAINERS = (dict, list, set, tuple, frozenset)
_PLAIN_PACKAGES = ("datetime", "decimal")


class Packed(Recipe):
    """Built-in containers of numbers and text. Pickle reads them a hundred times faster."""

    def read(self, value: Any) -> Contents:
        return None, (pickle.loads, (_pack(value)[0],), None, (), (), None)


PACKED = Packed("packed data")


def as_packed(value: Any, parts: Parts) -> Parts | None:
    """Its parts as one of that kind, if it is a large container of containers."""
    if (
        len(parts) < _LEAST_PARTS
        or type(value) not in _CONTAINERS
        or type(parts[-1]) not in _CONTAINERS
    ):
        return None
    packed = PACKED.read(value)[1]
    return packed if packed[1][0] else None


class PackedCopy:
    """A copy of packed data, which is made again only if either of the two has changed.

    Attributes:
        inner: By id, each container in the source, with its copy.
    """

    def __init__(self) -> None:
        self.value: Any = None
        self.inner: dict[int, tuple[Any, Any]] = {}
        self._data = self._own_data = b""

    def adopt(self, source: Any, data: bytes) -> None:
        if data == self._data and _pack(self.value)[0] == self._own_data:
            return
        self._data, pickler = _pack(source)
        unpickler = pickle.Unpickler(io.BytesIO(self._data))
        self.value = unpickler.load()
        self._own_data, copies = _pack(self.value)[0], unpickler.memo.copy()
        found = pickler.memo.copy().items()
        self.inner = {at: (each, copies[n]) for at, (n, each) in found if type(each) in _CONTAINERS}


class _PlainPickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        is_code = callable(value) and str(value.__module__).startswith(("numpy", *_PLAIN_PACKAGES))
        is_number = isinstance(value, np.number | np.bool_ | np.dtype)
        if is_code or is_number or type(value).__module__ in _PLAIN_PACKAGES:
            return NotImplemented
        raise pickle.PicklingError


def _pack(value: Any) -> tuple[bytes, Any]:
    """No bytes if it holds anything else."""
    file = io.BytesIO()
    pickler = _PlainPickler(file, protocol=4)
    with contextlib.suppress(pickle.PicklingError, RecursionError, AttributeError):
        pickler.dump(value)
        return file.getvalue(), pickler
    return b"", pickler


class PandasManager(Recipe):
    """A frame's blocks. Frames may share memory until one is written to, which pickle forgets."""

    def read(self, value: Any) -> Contents:
        references = (getattr(block, "refs", None) for block in value.blocks)
        return any(each and each.has_reference() for each in references), super().read(value)[1]

    def finish(self, made: Any, is_shared: Any, *rest: Any) -> None:
        super().finish(made, is_shared, *rest)
        if is_shared:  # While a shallow copy lives, a write goes to memory of the frame's own.
            weakref.finalize(made, id, made.copy(deep=False))
