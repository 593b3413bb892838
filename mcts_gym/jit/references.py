"""Python's own objects in compiled code. `c_api` says what the operations on them compile to."""

from typing import Any

from mcts_gym.jit import Function


class Reference:
    """Hands any object to a kernel, which then runs with the GIL.

    The kernel can `call` it, index it, assign to its items, compare it with ``==`` and apply `len`,
    `int`, `float` and `bool`. An exception passes through the kernel to its caller.

    Attributes:
        results: Compiled code counts no references, so this list keeps alive all that comes of the
            object, and of those results in turn, until `keep_only`.
    """

    __slots__ = ("results", "value")

    def __init__(self, value: object, results: list[object]) -> None:
        self.value, self.results = value, results


def call(function: Function, *arguments: object) -> Any:
    """Call a Python function. Compiled code can pass it references and numbers."""
    return function(*arguments)


def keep_only(reference: object) -> None:
    """Let go of all else in a reference's list of `results`, which must not be used again."""
