"""Storing, loading and hashing states. `intrinsics` and `packing` say what these compile to.

The built-in rules' states are whole numbers or flat tuples of them, which stay in registers and are
stored one 64-bit word to a number. All other compiled states are packed into a row of words by a
`Layout`. A `tag` is an object whose class has that `layout`, so that the compiler knows it.
"""

import dataclasses
import enum
import hashlib
import zlib
from typing import Any, Protocol

import numpy as np

from mcts_gym.jit.bits import combine, signed
from mcts_gym.model.layout import Layout, as_vector
from mcts_gym.model.numbers import parts_of
from mcts_gym.model.protocol import State


class LayoutTag(Protocol):
    """An empty tuple that carries a layout in its class."""

    layout: Layout


def store_state(column: np.ndarray, row: int, state: State) -> None:
    column[row] = state


def load_state(column: np.ndarray, row: int, example: State) -> State:
    """Return the flat state in a row. `example` is any state, and tells the compiler the type."""
    return tuple(column[row].tolist()) if isinstance(example, tuple) else column.item(row, 0)


def conform(state: State, example: State) -> State:
    """Return a flat state with the number types of `example`."""
    return state


def words_of(state: State) -> tuple[int, ...]:
    return state if isinstance(state, tuple) else (state,)


def stable_hash(state: State) -> int:
    """Return a 64-bit hash that, unlike Python's of text, is the same in every process."""
    if dataclasses.is_dataclass(state):
        state = tuple(getattr(state, f.name) for f in dataclasses.fields(state) if f.compare)
    digest = 0
    for part in state if isinstance(state, tuple) else (state,):
        digest = combine(digest, _word_for(part))
    return digest


def _word_for(part: State) -> int:
    if isinstance(part, int):
        return signed(part)
    if isinstance(part, tuple) or dataclasses.is_dataclass(part):
        return stable_hash(part)
    if isinstance(part, frozenset):
        return signed(sum(map(stable_hash, part)))
    if isinstance(part, np.ndarray):
        digest = hashlib.blake2b(part.tobytes(), digest_size=8).digest()
        return signed(int.from_bytes(digest, "big"))
    if isinstance(part, bytes):
        return zlib.crc32(part)
    if isinstance(part, str | enum.Enum | np.dtype) or part is None:
        return zlib.crc32(repr(part).encode())
    return part.fingerprint() if hasattr(part, "fingerprint") else hash(part)


def unpack(tag: LayoutTag, row: np.ndarray) -> State:
    """Return the packed state in a row. Its arrays are views of the row."""
    return tag.layout.read(row)


def pack(tag: LayoutTag, state: State, row: np.ndarray) -> None:
    tag.layout.write(tag.layout.conformed(state, "next_state"), row)


def copy_row(tag: LayoutTag, source: np.ndarray, target: np.ndarray) -> None:
    target[:] = source


def write_numbers(value: State, features: np.ndarray, first: int) -> int:
    """Write as many of a value's numbers as fit, and return where all of them would end."""
    numbers = as_vector(value)
    features[first : first + len(numbers)] = numbers[: len(features[first:])]
    return first + len(numbers)


def numbers_in(value: object) -> np.ndarray:
    """Return all of a value's numbers as one vector."""
    if type(value) is np.ndarray and value.ndim == 1 and value.dtype.kind in "biuf":
        return value
    parts = [part if type(part) is np.ndarray else _as_numbers(part) for part in parts_of(value)]
    return np.concatenate(parts or [()], axis=None, dtype=np.float64)


def _as_numbers(part: Any) -> Any:
    """Return a part of a state as it is if it is numeric, and else a number that stands for it."""
    if isinstance(part, np.ndarray | float | np.number | np.bool_):
        return part
    if isinstance(part, int):
        return float(part if part.bit_length() < 64 else stable_hash(part))
    return stable_hash(part) % 2**16 if isinstance(part, str | bytes | enum.Enum | frozenset) else 0
