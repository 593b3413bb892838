"""The data in an object, to see whether it has changed and to put it back."""

import collections
import copy
import itertools
from collections.abc import Iterator
from enum import Enum
from types import MemberDescriptorType, ModuleType
from typing import Any

import numpy as np

SCALARS = (int, float, str, bytes, type(None), complex, range, np.generic, Enum)
_CONTAINERS = (list, dict, set, collections.deque, bytearray)
_MOST_VALUES = 500
_LARGEST_COPIED = 100_000


def is_immutable(value: Any) -> bool:
    """Whether it cannot change, and equals whatever has the same contents."""
    if isinstance(value, tuple | frozenset):
        return all(map(is_immutable, value))
    return isinstance(value, SCALARS)


def attributes_of(value: Any) -> dict[str, Any]:
    slots = {
        name: getattr(value, name, None)
        for owner in type(value).__mro__
        if "__slots__" in vars(owner)
        for name, member in vars(owner).items()
        if isinstance(member, MemberDescriptorType)
    }
    return {**getattr(value, "__dict__", {}), **slots}


def parts_of(value: Any, most: int) -> list[Any]:
    if isinstance(value, dict):
        parts: Any = itertools.chain.from_iterable(value.items())
    elif isinstance(value, (tuple, frozenset, *_CONTAINERS)):
        parts = value
    else:
        parts = attributes_of(value).values()
    return list(itertools.islice(parts, most))


def leaf_values(value: Any, leaving_out: Any) -> list[Any]:
    """Its numbers and texts, nearest first. None is left out, so filling a blank adds to it."""
    return [
        each.tobytes() if isinstance(each, np.ndarray) else repr(each)
        for each in _walk(value, leaving_out)
        if isinstance(each, (*SCALARS, np.ndarray)) and each is not None
    ]


class Snapshot:
    """A shallow copy of each container and object in a value, as far as that is quick."""

    def __init__(self, value: Any, leaving_out: Any = None) -> None:
        copies = ((each, _contents(each)) for each in _walk(value, leaving_out))
        self._copies = [(each, contents) for each, contents in copies if contents is not None]

    def has_changed(self) -> bool:
        return not all(_holds(target, contents) for target, contents in self._copies)

    def restore(self) -> None:
        for target, contents in self._copies:
            if not _holds(target, contents):
                _refill(target, contents)


def same(left: Any, right: Any) -> bool:
    try:
        return left is right or bool(left == right)
    except (ValueError, RuntimeError):  # Arrays and tensors compare by element.
        return False


def _walk(value: Any, leaving_out: Any) -> Iterator[Any]:
    """Breadth first. Code is not data, so it is passed over."""
    queue, seen = [value], {id(leaving_out)}
    for each in queue:
        if isinstance(each, SCALARS):
            yield each
        elif id(each) not in seen and not isinstance(each, ModuleType) and not callable(each):
            seen.add(id(each))
            yield each
            queue += parts_of(each, max(_MOST_VALUES - len(queue), 0))


def _contents(value: Any) -> Any:
    if isinstance(value, (*SCALARS, tuple, frozenset)):
        return None
    if isinstance(value, np.ndarray):
        return value.copy() if value.flags.writeable and value.size <= _LARGEST_COPIED else None
    if isinstance(value, _CONTAINERS):
        return copy.copy(value) if len(value) <= _LARGEST_COPIED else None
    return attributes_of(value)


def _holds(target: Any, contents: Any) -> bool:
    if isinstance(target, np.ndarray):
        return bool(target.tobytes() == contents.tobytes())
    return same(target if isinstance(target, _CONTAINERS) else attributes_of(target), contents)


def _refill(target: Any, contents: Any) -> None:
    if isinstance(target, np.ndarray):
        target[...] = contents
    elif isinstance(target, dict | set):
        target.clear()
        target.update(contents)
    elif isinstance(target, list | collections.deque | bytearray):
        target.clear()
        target.extend(contents)
    else:
        for name, value in contents.items():
            object.__setattr__(target, name, value)
