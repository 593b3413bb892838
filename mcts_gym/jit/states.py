"""Operations on states. These are the Python meanings; `jit.intrinsics` has the compiled ones.

Built-in rules keep a state that is a whole number or a flat tuple of them in registers, and store
one 64-bit word for each. `packed` handles all other compiled states.
"""

import dataclasses
import enum
import hashlib
import zlib
from typing import Any

import numpy as np

from mcts_gym.jit.bits import combine, signed
from mcts_gym.model.layout import as_vector
from mcts_gym.model.protocol import State


def store_state(column: Any, row: int, state: Any) -> None:
    column[row] = state


def load_state(column: Any, row: int, example: Any) -> Any:
    """The state in a row; `example` is any state, and tells the compiler the type."""
    return tuple(column[row].tolist()) if isinstance(example, tuple) else column.item(row, 0)


def conform(state: Any, example: Any) -> Any:
    """`state` with the number types of `example`, so that equal states have equal words."""
    return state


def words_of(state: Any) -> tuple[int, ...]:
    return state if isinstance(state, tuple) else (state,)


def stable_hash(state: Any) -> int:
    """A 64-bit hash that, unlike Python's hash of text, is the same in every process."""
    if dataclasses.is_dataclass(state):
        state = tuple(getattr(state, f.name) for f in dataclasses.fields(state) if f.compare)
    digest = 0
    for part in state if isinstance(state, tuple) else (state,):
        digest = combine(digest, _word_for(part))
    return digest


def _word_for(part: Any) -> int:
    if isinstance(part, int):
        return signed(part)
    if isinstance(part, tuple) or dataclasses.is_dataclass(part):
        return stable_hash(part)
    if isinstance(part, frozenset):
        return signed(sum(map(stable_hash, part)))
    if isinstance(part, np.ndarray):
        return signed(
            int.from_bytes(hashlib.blake2b(part.tobytes(), digest_size=8).digest(), "big")
        )
    if isinstance(part, bytes):
        return zlib.crc32(part)
    if isinstance(part, str | enum.Enum | np.dtype) or part is None:
        return zlib.crc32(repr(part).encode())
    return part.fingerprint() if hasattr(part, "fingerprint") else hash(part)


def unpack(tag: Any, row: np.ndarray) -> State:
    """The state in a row. Its arrays are views of the row."""
    return tag.layout.read(row)


def pack(tag: Any, state: State, row: np.ndarray) -> None:
    tag.layout.write(tag.layout.conformed(state, "next_state"), row)


def copy_row(tag: Any, source: np.ndarray, target: np.ndarray) -> None:
    target[:] = source


def write_numbers(value: Any, features: np.ndarray, first: int) -> int:
    """Write those of a number, array, list or tuple that fit, and return where they would end."""
    numbers = as_vector(value)
    features[first : first + len(numbers)] = numbers[: len(features[first:])]
    return first + len(numbers)
