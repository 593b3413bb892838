"""Compiling with Numba. No other package imports it.

Code marked ``@jitable`` is ordinary Python and runs as such. Marking imports and compiles nothing:
`compiler` loads Numba when a compiled search first needs it.
"""

import functools
from collections.abc import Callable
from types import FunctionType
from typing import Any, NamedTuple, TypeVar

Function = Callable[..., Any]
Marked = TypeVar("Marked", bound=Function)


class Mark(NamedTuple):
    """How a function or class is to be compiled."""

    is_checked: bool = False  # See `jitable_like_rules`.
    special_case: tuple[type, Function] | None = None  # See `overloaded_for`.


class CompileError(TypeError):
    """A model's rules could not be compiled.

    Attributes:
        method: The name of the method at fault, where the message points at no line.
    """

    method: str | None = None


marks: dict[Function, Mark] = {}

# Each of these is called when a kernel is not in the cache and must be compiled.
compile_listeners: list[Callable[[], None]] = []


def announce_compiling() -> None:
    for listener in list(compile_listeners):
        listener()


def jitable(target: Marked) -> Marked:
    """Let compiled code call a function, or the methods of a NamedTuple.

    The code may not allocate: it is compiled without reference counting, which would otherwise
    cost more than the search itself.
    """
    marks[target] = Mark()
    return target


def jitable_like_rules(target: Marked) -> Marked:
    """Mark code as `jitable`, but as users' rules are: it may allocate, and indices are checked."""
    marks[target] = Mark(is_checked=True)
    return target


def overloaded_for(kind: type, instead: Function) -> Callable[[Marked], Marked]:
    """Mark a function as `jitable_like_rules`, and call `instead` for a first argument of `kind`.

    The kind is `Number` or `NoneType`. With an `if`, both results would need the same type.
    """

    def mark(function: Any) -> Any:
        @functools.wraps(function)
        def either(first: object, *others: object) -> object:
            return (instead if isinstance(first, kind) else function)(first, *others)

        marks[either] = Mark(is_checked=True, special_case=(kind, instead))
        return either

    return mark


def methods_of(owner: type) -> dict[str, FunctionType]:
    """Return the methods of a NamedTuple class that compiled code can call."""
    return {
        name: member
        for base in reversed(owner.__mro__)
        for name, member in vars(base).items()
        if isinstance(member, FunctionType)
        and not name.startswith("__")
        and name not in ("_asdict", "_replace")
    }
