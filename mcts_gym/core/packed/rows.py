"""Moving states in and out of rows of words.

These are the Python meanings; `jit.packing` has the compiled ones. A `form` is an object whose
class has the `layout`, which is how the compiler comes to know it.
"""

from numbers import Real
from typing import Any

import numpy as np

from mcts_gym.core.model import State
from mcts_gym.core.packed.layout import as_vector, described

RESULTS = {
    "step": ("next_state", "reward", "terminated"),
    "outcome": ("probability", "next_state", "reward", "terminated"),
}


def unpack(form: Any, row: np.ndarray) -> State:
    """The state in a row. Its arrays are views of the row."""
    return form.layout.read(row)


def pack(form: Any, state: State, row: np.ndarray) -> None:
    form.layout.write(form.layout.conformed(state, "next_state"), row)


def copy_row(form: Any, source: np.ndarray, target: np.ndarray) -> None:
    target[:] = source


def write_numbers(value: Any, features: np.ndarray, first: int) -> int:
    """Write those of a number, array, list or tuple that fit, and return where they would end."""
    numbers = as_vector(value)
    features[first : first + len(numbers)] = numbers[: len(features[first:])]
    return first + len(numbers)


def check_result(form: Any, method: str, result: Any) -> None:
    names = RESULTS[method]
    if not (isinstance(result, tuple | list) and len(result) == len(names)) or not all(
        name == "next_state" or isinstance(part, Real | np.bool_)
        for name, part in zip(names, result, strict=True)
    ):
        raise TypeError(wrong_result(method, described(result)))


def wrong_result(method: str, found: str) -> str:
    names = ", ".join(RESULTS[method])
    return f"It must return ({names}), with a number for all but the state, not {found}."
