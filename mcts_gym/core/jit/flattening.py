"""The compiled meaning of `packed.rows.write_numbers`, by the type of what is written."""

from typing import Any

from numba import types
from numba.extending import overload

from mcts_gym.core.jit.options import CHECKED_OPTIONS
from mcts_gym.core.packed.rows import write_numbers


@overload(write_numbers, jit_options=CHECKED_OPTIONS, strict=False)
def _write_numbers(value: Any, features: Any, first: Any) -> Any:
    if isinstance(value, types.Array):
        return _write_array
    if isinstance(value, types.List | types.UniTuple | types.NamedUniTuple):
        return _write_alike
    if isinstance(value, types.BaseTuple):
        return _write_mixed
    return _write_number if isinstance(value, types.Number | types.Boolean) else None


def _write_number(value: Any, features: Any, first: int) -> int:
    if first < len(features):
        features[first] = value
    return first + 1


def _write_array(value: Any, features: Any, first: int) -> int:
    for number in value.flat:
        first = write_numbers(number, features, first)
    return first


def _write_alike(value: Any, features: Any, first: int) -> int:
    for part in value:
        first = write_numbers(part, features, first)
    return first


def _write_mixed(value: Any, features: Any, first: int) -> int:
    return write_numbers(value[1:], features, write_numbers(value[0], features, first))
