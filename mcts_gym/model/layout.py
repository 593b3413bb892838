"""The form of a compiled model's states, and how they lie in a row of 64-bit words.

A state is a number, an array of numbers, or a tuple or NamedTuple of such things. Each number takes
a word, and each array as many as its bytes need.
"""

import functools
import math
import reprlib
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from mcts_gym.model.frozen_array import FrozenArray, frozen
from mcts_gym.model.protocol import State

MAX_STATE_BYTES = 65_536
MAX_PARTS = 1_000  # Numba takes no longer tuple.
WORD_BYTES = 8


@dataclass(frozen=True)
class Number:
    """The layout of one number. The other two layouts have the same methods."""

    kind: type  # int, float or np.uint64.
    words = 1

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.int64 if self.kind is int else self.kind)

    def conformed(self, value: State, name: str) -> State:
        """Return a value as the layout holds it, hashable and of these types, or raise."""
        if self.kind is float and isinstance(value, Real | np.bool_):
            return float(value)
        if not isinstance(value, Integral | np.bool_):
            hint = " Write 0.0 in the first state where a float belongs." * isinstance(value, Real)
            raise ValueError(f"{name} must be {self}, not {described(value)}.{hint}")
        limits = np.iinfo(self.dtype)
        if not limits.min <= int(value) <= limits.max:
            raise ValueError(
                f"{name} is {value}, but it must fit in 64 bits, as {self.dtype}. To use them all, "
                "write np.uint64 in the first state."
            )
        return self.kind(value)

    def write(self, value: State, row: np.ndarray) -> None:
        row.view(self.dtype)[0] = value

    def read(self, row: np.ndarray) -> State:
        return self.kind(row.view(self.dtype)[0])

    def __str__(self) -> str:
        return {int: "a whole number", float: "a float"}.get(self.kind, "an np.uint64")


@dataclass(frozen=True)
class Array:
    """The layout of an array."""

    dtype: np.dtype
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def words(self) -> int:
        return -(-self.size * self.dtype.itemsize // WORD_BYTES)

    def conformed(self, value: State, name: str) -> State:
        kinds = "biuf" if self.dtype.kind == "f" else "biu"
        is_array = isinstance(value, np.ndarray)
        if not (is_array and value.shape == self.shape and value.dtype.kind in kinds):
            raise ValueError(f"{name} must be {self}, not {described(value)}.")
        if value.dtype == self.dtype:
            is_frozen = type(value) is FrozenArray and isinstance(value.base, bytes)
            return value if is_frozen and value.flags.c_contiguous else frozen(value)
        converted = np.asarray(value).astype(self.dtype)
        if self.dtype.kind != "f" and not np.array_equal(converted, value):
            raise ValueError(f"{name} holds numbers that do not fit in {self.dtype}.")
        return frozen(converted)

    def write(self, value: State, row: np.ndarray) -> None:
        self.read(row)[...] = value

    def read(self, row: np.ndarray) -> State:
        """Return a view of the row."""
        return np.ndarray(self.shape, self.dtype, row.data)

    def __str__(self) -> str:
        return f"an array of {self.dtype} with shape {self.shape}"


@dataclass(frozen=True)
class Group:
    """The layout of a tuple or a NamedTuple, whose parts lie one after another."""

    parts: tuple["Layout", ...]
    kind: Any  # tuple, or a NamedTuple class.

    @functools.cached_property
    def starts(self) -> list[int]:
        """The first word of each part."""
        return np.cumsum([0, *(part.words for part in self.parts[:-1])]).tolist()

    @functools.cached_property
    def words(self) -> int:
        return sum(part.words for part in self.parts)

    @functools.cached_property
    def labels(self) -> list[str]:
        return _labels(self.kind, len(self.parts))

    def conformed(self, value: State, name: str) -> State:
        fields = getattr(self.kind, "_fields", None)
        if not (
            isinstance(value, tuple)
            and len(value) == len(self.parts)
            and (fields is None or getattr(value, "_fields", fields) == fields)
        ):
            raise ValueError(f"{name} must be {self}, not {described(value)}.")
        labelled = zip(self.parts, value, self.labels, strict=True)
        return self._made([part.conformed(each, name + label) for part, each, label in labelled])

    def write(self, value: State, row: np.ndarray) -> None:
        for part, each, start in zip(self.parts, value, self.starts, strict=True):
            part.write(each, row[start:])

    def read(self, row: np.ndarray) -> State:
        placed = zip(self.parts, self.starts, strict=True)
        return self._made([part.read(row[start:]) for part, start in placed])

    def _made(self, values: list[State]) -> State:
        return tuple.__new__(self.kind, values)

    def __str__(self) -> str:
        if self.kind is tuple:
            return f"({', '.join(map(str, self.parts))})"
        named = (f"{f}: {part}" for f, part in zip(self.kind._fields, self.parts, strict=True))
        return f"{self.kind.__name__}({', '.join(named)})"


Layout = Number | Array | Group


def layout_of(state: State) -> Layout:
    """Return a state's layout, without copying it. What cannot be a state is refused."""
    layout = _layout_of(state, "state")
    if layout.words * WORD_BYTES > MAX_STATE_BYTES:
        raise ValueError(
            f"This state takes {layout.words * WORD_BYTES:,} bytes, and the limit is "
            f"{MAX_STATE_BYTES:,}. Use a smaller dtype, or move what never changes into the rules."
        )
    return layout


def is_flat(state: State) -> bool:
    """Return whether a state is a number or a plain tuple of numbers."""
    return all(isinstance(part, Real) for part in (state if type(state) is tuple else (state,)))


def writable_copy(state: State) -> State:
    """Return a state with arrays of its own, which rules may write to."""
    if isinstance(state, tuple):
        return tuple.__new__(type(state), map(writable_copy, state))
    return np.array(state) if isinstance(state, np.ndarray) else state


def leaves(state: State) -> list[State]:
    """Return a state's numbers and arrays, in order."""
    return (
        [leaf for part in state for leaf in leaves(part)] if isinstance(state, tuple) else [state]
    )


def as_vector(state: State) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in leaves(state)], dtype=np.float32)


def holds_floats(state: State) -> bool:
    return any(np.asarray(leaf).dtype.kind == "f" for leaf in leaves(state))


def float_places(state: State) -> tuple[np.ndarray, np.ndarray]:
    """Return where a state's floats lie in its row, read as float64s and as float32s."""
    places: dict[str, list[int]] = {"float64": [], "float32": []}
    start = 0
    for leaf in leaves(state):
        dtype = leaf.dtype if isinstance(leaf, np.ndarray) else np.dtype(type(leaf))
        first = start * WORD_BYTES // dtype.itemsize
        places.get(dtype.name, []).extend(range(first, first + np.size(leaf)))
        start += layout_of(leaf).words
    return np.array(places["float64"], np.int64), np.array(places["float32"], np.int64)


def described(value: State) -> str:
    """Describe a value briefly, for an error message."""
    if isinstance(value, np.ndarray):
        return str(Array(value.dtype, value.shape))
    if isinstance(value, tuple) and len(value) <= 8:
        return f"({', '.join(map(described, value))})"
    return reprlib.repr(value.item() if isinstance(value, np.generic) else value)


def _layout_of(value: State, name: str) -> Layout:
    if isinstance(value, np.uint64):  # Such as a bitboard, which needs its top bit and its shifts.
        return Number(np.uint64)
    if isinstance(value, Real | np.bool_):
        return Number(int if isinstance(value, Integral | np.bool_) else float)
    if isinstance(value, np.ndarray) and value.ndim > 0 and value.size > 0:
        if value.dtype.kind in "biu" or value.dtype.name in ("float32", "float64"):
            return Array(np.dtype(value.dtype.name), value.shape)
    elif isinstance(value, tuple) and len(value) > MAX_PARTS:
        raise ValueError(f"{name} has over {MAX_PARTS:,} parts. Put the numbers in an array.")
    elif (
        type(value) is tuple or (isinstance(value, tuple) and hasattr(value, "_fields"))
    ) and value:
        labelled = zip(value, _labels(type(value), len(value)), strict=True)
        return Group(tuple(_layout_of(part, name + label) for part, label in labelled), type(value))
    raise ValueError(
        "A compiled model's state is a number, a NumPy array of numbers, or a tuple or NamedTuple "
        f"of those; but {name} is {described(value)}."
    )


def _labels(kind: Any, count: int) -> list[str]:
    if kind is tuple:
        return [f"[{at}]" for at in range(count)]
    return [f".{field}" for field in kind._fields]
