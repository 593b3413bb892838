"""The places in a clone that steps change. Each reads and writes itself, as a form and parts."""

import itertools
import operator
from collections.abc import Callable, Collection, Mapping
from typing import Any, Protocol

import numpy as np

from mcts_gym.cloning.objects.arrays import words_of
from mcts_gym.cloning.objects.graph import ObjectNode
from mcts_gym.cloning.objects.kinds import Attributes, Contents, Parts
from mcts_gym.cloning.placeholders import COUNTERS, Unread, UnreadDict
from mcts_gym.introspect.objects import ATOMS, identical

_HIDEABLE = COUNTERS | {Unread, UnreadDict}


class Cell(Protocol):
    """A place that steps change, and that each snapshot therefore saves."""

    def read(self) -> Contents: ...

    def write(self, form: Any, parts: Parts) -> None: ...


class UntrackedChangeError(Exception):
    """Something has changed that no cell holds."""


class AttributeCell:
    """Some attributes of one object. The form lists those that it does not have just now."""

    def __init__(self, node: ObjectNode, names: Collection[str]) -> None:
        assert isinstance(node.kind, Attributes)
        self._attributes, self._names = node.kind.attributes(node.value), tuple(sorted(names))
        self._get = _getter(self._names)

    def read(self) -> Contents:
        try:
            return (), self._get(self._attributes)
        except KeyError:
            absent = tuple(name for name in self._names if name not in self._attributes)
            return absent, tuple(map(self._attributes.get, self._names))

    def write(self, form: tuple[str, ...], parts: Parts) -> None:
        self._attributes.update(zip(self._names, parts))  # noqa: B905 (a keyword slows it)
        for name in form:
            del self._attributes[name]


class GuardedCell(AttributeCell):
    """An object's changing attributes. Each read also checks that the others are constant.

    Args:
        constant: The attributes that must still be as they were.
        unread: Counters that are not saved, with the placeholders that are put back in them.
        others: Attributes that another cell saves.
    """

    def __init__(
        self,
        node: ObjectNode,
        names: Collection[str],
        constant: Mapping[str, object],
        unread: Mapping[str, Unread],
        others: Collection[str],
        changes_class: bool,
    ) -> None:
        super().__init__(node, names)
        self._constant, self._get_constant = tuple(constant.values()), _getter(tuple(constant))
        self._unread, self._value = unread, node.value
        self._class = None if changes_class else type(node.value)
        self._allowed = {*names, *constant, *unread, *others}

    def is_unchanged(self) -> bool:
        """Check the constant attributes by identity, which `read` has no time for."""
        if self._class not in (None, type(self._value)):
            return False
        attributes = self._attributes
        try:
            are_same = identical(self._get_constant(attributes), self._constant)
            return are_same and self._allowed >= attributes.keys()
        except KeyError:
            return False

    def read(self) -> Contents:
        attributes = self._attributes
        try:
            are_equal = self._get_constant(attributes) == self._constant
            if are_equal and len(attributes) == len(self._allowed):
                if self._unread:
                    self._hide_unread()
                return (), self._get(attributes)
        except Exception:  # One is missing, or has become an array or the like.
            pass
        if not self.is_unchanged():
            raise UntrackedChangeError
        self._hide_unread()
        return super().read()

    def write(self, form: tuple[str, ...], parts: Parts) -> None:
        AttributeCell.write(self, form, parts)
        if self._unread:
            self._attributes.update(self._unread)

    def _hide_unread(self) -> None:
        attributes = self._attributes
        for name, placeholder in self._unread.items():
            if type(attributes.get(name)) not in _HIDEABLE:
                placeholder._on_use()  # It is None now, say, which `is` could tell apart.
            attributes[name] = placeholder


def _getter(names: tuple[str, ...]) -> Callable[[Mapping[str, object]], Parts]:
    if len(names) > 1:
        return operator.itemgetter(*names)
    return (lambda attributes: (attributes[names[0]],)) if names else lambda _: ()


class ClassCell:
    """The class of an object that changes it, as a state machine may."""

    def __init__(self, node: ObjectNode) -> None:
        self._value = node.value

    def read(self) -> Contents:
        return None, (type(self._value),)

    def write(self, form: None, parts: Parts) -> None:
        object.__setattr__(self._value, "__class__", parts[0])


class WholeCell:
    """A small container or array. Snapshots in which it is as it began share that one reading."""

    def __init__(self, node: ObjectNode) -> None:
        self._value, self._kind, self._first = node.value, node.kind, (node.form, node.parts)
        self.hashes = node.kind.needs_contents

    def read(self) -> Contents:
        contents = self._kind.read(self._value)
        is_same = contents[0] == self._first[0] and identical(contents[1], self._first[1])
        return self._first if is_same else contents

    def write(self, form: object, parts: Parts) -> None:
        self._kind.write(self._value, form, parts)


class ArrayCell(WholeCell):
    """A small array of numbers, which is quicker to read than other containers."""

    def read(self) -> Contents:
        dtype, shape, first = self._first[0]
        data = self._value.tobytes()
        return self._first if data == first else ((dtype, shape, data), ())


class LogCell:
    """A long list that only grows, or changes at its very end. Only that end is saved."""

    def __init__(self, node: ObjectNode) -> None:
        self.role, self._value, self._past = node.role, node.value, node.parts[:-1]
        self._start = len(self._past)

    def is_unchanged(self) -> bool:
        return len(self._value) >= self._start and all(map(operator.is_, self._value, self._past))

    def read(self) -> Contents:
        if len(self._value) < self._start:
            raise UntrackedChangeError
        return None, tuple(self._value[self._start :])

    def write(self, form: None, parts: Parts) -> None:
        if len(self._value) < self._start:
            raise UntrackedChangeError
        self._value[self._start :] = parts


class LongCell:
    """A long container, saved as the places where it differs from how it began, and its new end."""

    def __init__(self, node: ObjectNode) -> None:
        self._value, self._kind, self._first = node.value, node.kind, node.parts
        self.hashes = node.kind.needs_contents

    def read(self) -> Contents:
        (form, parts), first = self._kind.read(self._value), self._first
        moved = itertools.compress(itertools.count(), map(operator.is_not, parts, first))
        places = tuple([at for at in moved if not _are_equal_atoms(parts[at], first[at])])
        kept = min(len(parts), len(first))
        return (form, kept, places), (*(parts[at] for at in places), *parts[kept:])

    def write(self, form: tuple[object, int, tuple[int, ...]], parts: Parts) -> None:
        own_form, kept, places = form
        whole = [*self._first[:kept], *parts[len(places) :]]
        for at, part in zip(places, parts, strict=False):
            whole[at] = part
        self._kind.write(self._value, own_form, tuple(whole))


def _are_equal_atoms(first: object, second: object) -> bool:
    return type(first) is type(second) and type(first) in ATOMS and first == second


class LongArrayCell:
    """A large contiguous array, saved as the places where it differs from how it began."""

    def __init__(self, node: ObjectNode) -> None:
        array = node.value
        self._words = words_of(array)
        self._first_words = self._words.copy()
        self._objects = array.ravel("K") if array.dtype.hasobject else None
        self._first_objects = array.ravel("K").copy() if array.dtype.hasobject else None

    def read(self) -> Contents:
        places = self._places()
        if self._objects is None:
            return (places.tobytes(), self._words[places].tobytes()), ()
        return (places.tobytes(), b""), tuple(self._objects[places].tolist())

    def write(self, form: tuple[bytes, bytes], parts: Parts) -> None:
        places = np.frombuffer(form[0], np.intp)
        if self._objects is None or self._first_objects is None:
            self._words[:] = self._first_words
            self._words[places] = np.frombuffer(form[1], self._words.dtype)
        else:
            changed = self._places()
            self._objects[changed] = self._first_objects[changed]
            self._objects[places] = np.fromiter(parts, object, len(parts))

    def _places(self) -> np.ndarray:
        return (self._words != self._first_words).nonzero()[0]
