"""Operations on states. These are the Python meanings; `jit.intrinsics` has the compiled ones.

A compiled state is a number or a flat tuple of numbers, stored as one 64-bit word for each.
"""

import dataclasses
import zlib
from typing import Any

from mcts_gym.core.bits import combine, signed


def store_state(column: Any, row: int, state: Any) -> None:
    column[row] = state


def load_state(column: Any, row: int, example: Any) -> Any:
    """The state in a row; `example` is any state, and tells the compiler the type."""
    return column[row]


def conform(state: Any, example: Any) -> Any:
    """`state` with the number types of `example`, so that equal states have equal words."""
    return state


def fingerprint(state: Any) -> int:
    """A 64-bit hash that, unlike Python's hash of text, is the same in every process."""
    if dataclasses.is_dataclass(state):
        state = tuple(getattr(state, f.name) for f in dataclasses.fields(state) if f.compare)
    if isinstance(state, tuple):
        digest = 0
        for part in state:
            digest = combine(digest, fingerprint(part))
        return digest
    if isinstance(state, frozenset):
        return signed(sum(combine(0, fingerprint(part)) for part in state))
    if isinstance(state, int):
        return signed(state)
    if isinstance(state, bytes):
        return zlib.crc32(state)
    if isinstance(state, str) or state is None:
        return zlib.crc32(repr(state).encode())
    return hash(state)
