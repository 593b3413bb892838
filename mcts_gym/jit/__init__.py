"""One source, compiled or not: the only package that knows how Numba is driven.

Code marked ``@jitable`` is ordinary Python and runs as such. Marking imports and compiles nothing;
`compiler` loads Numba when a compiled search first needs it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

Marked = TypeVar("Marked", bound=Callable[..., Any])


class Mark(NamedTuple):
    target: Any
    is_checked: bool = False
    exception: tuple[type, Callable[..., Any]] | None = None  # See `unless_given`.


class CompileError(TypeError):
    """A model's rules could not be compiled.

    Attributes:
        method: The name of the method at fault, where the message points at no line.
    """

    method: str | None = None


unregistered: list[Mark] = []
# Called when a kernel is not in the cache and must be compiled.
compile_listeners: list[Callable[[], None]] = []


def jitable(target: Marked) -> Marked:
    """Let compiled code call a function, or the methods of a NamedTuple.

    The code may not allocate: it is compiled without reference counting, which would otherwise
    cost more than the search itself.
    """
    unregistered.append(Mark(target))
    return target


def jitable_like_rules(target: Marked) -> Marked:
    """`jitable`, but compiled as users' rules are: it may allocate, and its indices are checked."""
    unregistered.append(Mark(target, is_checked=True))
    return target


def unless_given(kind: type, instead: Callable[..., Any]) -> Callable[[Marked], Marked]:
    """`jitable_like_rules`, with another function for a first argument of one kind.

    The kind is `Number` or `NoneType`. With an `if`, both results would need the same type.
    """

    def mark(function: Any) -> Any:
        @functools.wraps(function)
        def either(first: Any, *others: Any) -> Any:
            return (instead if isinstance(first, kind) else function)(first, *others)

        unregistered.append(Mark(either, True, (kind, instead)))
        return either

    return mark
