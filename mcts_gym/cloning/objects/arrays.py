"""Bulk data: arrays, tensors, buffers, and large tables that are read in one piece."""

import contextlib
import copy
import ctypes
import io
import pickle
import sys
import weakref
from collections.abc import Callable, Iterable, Iterator
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from mcts_gym.cloning.objects.immutable import Immutable
from mcts_gym.cloning.objects.kinds import Contents, Kind, Parts, ReclassifyError, Reducible

if TYPE_CHECKING:
    import torch

Region = tuple[np.ndarray, np.ndarray]  # Memory that no array owns, and its private counterpart.

_ALIGNMENT = 16
_MIN_PARTS = 512
_CONTAINERS = {dict, list, set, tuple, frozenset}
_PLAIN_PACKAGES = ("datetime", "decimal")


class NumberArray(Kind):
    """An array of numbers, whose form is its dtype, shape and bytes."""

    is_mutable = True

    def read(self, value: np.ndarray) -> Contents:
        if value.dtype.hasobject:
            raise ReclassifyError(OBJECT_ARRAY if value.dtype == object else _BY_PICKLE)
        return (value.dtype, value.shape, value.tobytes()), ()

    def write(
        self, value: np.ndarray, form: tuple[np.dtype, tuple[int, ...], bytes], parts: Parts
    ) -> None:
        dtype, shape, data = form
        if value.tobytes() != data and value.flags.writeable:
            value[...] = np.ndarray(shape, dtype, data)


class ObjectArray(Kind):
    """An array of objects, which are its parts."""

    is_mutable = True

    def read(self, value: np.ndarray) -> Contents:
        return value.shape, tuple(value.ravel().tolist())

    def write(self, value: np.ndarray, form: tuple[int, ...], parts: Parts) -> None:
        if value.flags.writeable:
            value[...] = np.fromiter(parts, object, len(parts)).reshape(form)


class Buffer(Kind):
    """A `bytearray` or an `array.array`."""

    is_mutable = True

    def read(self, value: bytearray) -> Contents:
        return bytes(value), ()

    def blank(self, value: bytearray) -> bytearray:
        return copy.copy(value)

    def write(self, value: Any, form: bytes, parts: Parts) -> None:
        value[:] = form if type(value) is bytearray else type(value)(value.typecode, form)


class Tensor(Kind):
    """A PyTorch tensor, whose one part is an array over its memory."""

    def read(self, value: "torch.Tensor") -> Contents:
        is_plain = value.is_cpu and value.layout is sys.modules["torch"].strided
        if not is_plain or value.numel() == 0 or value.is_quantized or value.element_size() > 8:
            raise ReclassifyError(_BY_PICKLE)
        size = value.element_size()
        interface = {
            "data": (value.data_ptr(), False),
            "shape": tuple(value.shape),
            "strides": tuple(size * stride for stride in value.stride()),
            "typestr": np.dtype(f"i{size}").str,
        }
        memory = np.asarray(SimpleNamespace(__array_interface__=interface, owner=value))
        return (str(value.dtype), value.requires_grad and value.is_leaf), (memory,)

    def build(self, value: "torch.Tensor", form: tuple[str, bool], parts: Parts) -> "torch.Tensor":
        tensor = sys.modules["torch"].from_numpy(parts[0]).view(value.dtype)
        return tensor.as_subclass(type(value)).requires_grad_(form[1])


ARRAY, OBJECT_ARRAY, BUFFER = NumberArray("array"), ObjectArray("object array"), Buffer("buffer")
TENSOR, _BY_PICKLE = Tensor("tensor"), Reducible("records")
RECORD = Immutable("record", lambda v: (np.asarray(v),), lambda _, parts: parts[0][()])
MEMORY_VIEW = Immutable("memoryview", lambda v: (np.asarray(v),), lambda _, p: memoryview(p[0]))


def address_of(array: np.ndarray) -> int:
    return int(array.__array_interface__["data"][0])


def copy_arrays(
    arrays: list[np.ndarray],
    regions: Callable[[], Iterable[Region]],
    treatment: Callable[[list[np.ndarray]], str],
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each array with its copy. Copies of arrays that share memory share it too.

    Args:
        arrays: The copy of an array of objects is left for the caller to fill.
        regions: Memory that has a counterpart already, such as a simulator's.
        treatment: For a group that overlaps: "copy" it, "keep" it, or make "read-only" views.
    """
    counterparts = None
    for group in _group_overlapping(arrays):
        first, wanted = group[0], treatment(group)
        if wanted == "keep":
            yield from zip(group, group, strict=True)
            continue
        if counterparts is None and _is_foreign(first):
            counterparts = [(*_bounds(real), private) for real, private in regions() if real.size]
        at = address_of(first) if counterparts else 0
        if found := [(low, ours) for low, high, ours in counterparts or () if low <= at < high]:
            yield from ((each, _rebased(each, *found[0])) for each in group)
        elif wanted == "read-only":
            yield from ((each, _flagged(each.view(), writeable=False)) for each in group)
        elif len(group) == 1:
            yield first, _flagged(first.copy("K"), first.flags.writeable or first.dtype.hasobject)
        else:
            start, memory = _copy_span(group)
            yield from ((each, _rebased(each, start, memory)) for each in group)


def words_of(array: np.ndarray) -> np.ndarray:
    """Return a contiguous array's memory as integers: for one of objects, their addresses."""
    memory = _memory_at(address_of(array), array.nbytes)
    return memory.view(np.uintp) if array.nbytes % np.uintp().itemsize == 0 else memory


def _group_overlapping(arrays: list[np.ndarray]) -> list[list[np.ndarray]]:
    if all(each.base is None for each in arrays):
        return [[each] for each in arrays]
    groups, end = [[each] for each in arrays if not each.size], 0
    spans = [(_bounds(each), each) for each in arrays if each.size]
    for (low, high), each in sorted(spans, key=lambda span: span[0]):
        if low >= end:
            groups.append([])
        groups[-1].append(each)
        end = max(end, high)
    return groups


def _bounds(array: np.ndarray) -> tuple[int, int]:
    reaches = [(size - 1) * stride for size, stride in zip(array.shape, array.strides, strict=True)]
    start = address_of(array)
    low = start + sum(reach for reach in reaches if reach < 0)
    return low, start + sum(reach for reach in reaches if reach > 0) + array.itemsize


def _is_foreign(array: object) -> bool:
    """Return whether an array's memory belongs to something other than NumPy."""
    while isinstance(array, np.ndarray):
        array = array.base
    return array is not None


def _copy_span(group: list[np.ndarray]) -> tuple[int, np.ndarray]:
    """Copy the memory that a group covers, and return its first address and the copy."""
    lows, highs = zip(*map(_bounds, group), strict=True)
    low, size = min(lows), max(highs) - min(lows)
    if group[0].dtype.hasobject:
        return low, np.empty(size // group[0].itemsize, object)
    padding = low % _ALIGNMENT
    memory = np.zeros(padding + size, np.uint8)
    memory[padding:] = _memory_at(low, size)
    return low - padding, memory


def _rebased(array: np.ndarray, start: int, memory: np.ndarray) -> np.ndarray:
    """Return the same view, of `memory` in place of the memory that begins at `start`."""
    offset = address_of(array) - start
    if array.dtype.hasobject:
        return as_strided(memory[offset // array.itemsize :], array.shape, array.strides)
    view = np.ndarray(array.shape, array.dtype, memory, offset, array.strides)
    return _flagged(view.view(type(array)), array.flags.writeable)


def _flagged(array: np.ndarray, writeable: bool) -> np.ndarray:
    if not writeable:
        array.flags.writeable = False
    return array


def _memory_at(address: int, size: int) -> np.ndarray:
    return np.frombuffer(memoryview((ctypes.c_char * size).from_address(address)), np.uint8)


class Packed(Reducible):
    """Built-in containers of numbers and text, which pickle reads a hundred times faster."""

    def read(self, value: object) -> Contents:
        return None, (pickle.loads, (_pack(value)[0],), None, (), (), None)


PACKED = Packed("packed data")


def as_packed(value: object, parts: Parts) -> Parts | None:
    """Return the parts of a large container of plain containers as `PACKED`, or else None."""
    if len(parts) < _MIN_PARTS or not {type(value), type(parts[-1])} <= _CONTAINERS:
        return None
    packed = PACKED.read(value)[1]
    return packed if packed[1][0] else None


class PackedCopy:
    """A copy of packed data, which is made again only if either of the two has changed."""

    def __init__(self) -> None:
        self.value: object = None
        self.inner: dict[int, tuple[object, object]] = {}  # By id: a container, and its copy.
        self._data = self._own_data = b""

    def sync_with(self, source: object, data: bytes) -> None:
        if data == self._data and _pack(self.value)[0] == self._own_data:
            return
        self._data, pickler = _pack(source)
        unpickler = pickle.Unpickler(io.BytesIO(self._data))
        self.value = unpickler.load()
        self._own_data, copies = _pack(self.value)[0], unpickler.memo.copy()
        found = pickler.memo.copy().items()
        self.inner = {at: (each, copies[n]) for at, (n, each) in found if type(each) in _CONTAINERS}


class _PlainPickler(pickle.Pickler):
    """A pickler that refuses anything but plain data."""

    def reducer_override(self, value: object) -> Any:
        is_code = callable(value) and str(value.__module__).startswith(("numpy", *_PLAIN_PACKAGES))
        is_number = isinstance(value, np.number | np.bool_ | np.dtype)
        if is_code or is_number or type(value).__module__ in _PLAIN_PACKAGES:
            return NotImplemented
        raise pickle.PicklingError


def _pack(value: object) -> tuple[bytes, pickle.Pickler]:
    """Pickle plain data. The bytes are empty if it holds anything else."""
    file = io.BytesIO()
    pickler = _PlainPickler(file, protocol=4)
    with contextlib.suppress(pickle.PicklingError, RecursionError, AttributeError):
        pickler.dump(value)
        return file.getvalue(), pickler
    return b"", pickler


class PandasManager(Reducible):
    """A frame's blocks. Frames may share memory until one is written to, which pickle forgets."""

    def read(self, value: Any) -> Contents:
        references = (getattr(block, "refs", None) for block in value.blocks)
        return any(each and each.has_reference() for each in references), super().read(value)[1]

    def finish(self, made: Any, is_shared: object, *rest: object) -> None:
        super().finish(made, is_shared, *rest)
        if is_shared:  # While a shallow copy lives, a write goes to memory of the frame's own.
            weakref.finalize(made, id, made.copy(deep=False))
