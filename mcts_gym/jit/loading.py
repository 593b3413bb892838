"""Reaching the compiler, which is loaded only when a search first needs it."""

import functools
from collections.abc import Hashable
from typing import Any

import numpy as np

from mcts_gym.jit.clock import not_thinking


@functools.cache
def compiler() -> Any:
    with not_thinking():  # Numba is slow to load, and a search may already be under way.
        from mcts_gym.jit import compiler

    return compiler


def types_of(value: object) -> Hashable:
    """Return what is equal for two values only if Numba gives them the same type."""
    if isinstance(value, np.ndarray):
        return value.dtype.char, value.ndim, value.flags.c_contiguous, value.flags.writeable
    return type(value).__name__, tuple(map(types_of, value)) if isinstance(value, tuple) else ()
