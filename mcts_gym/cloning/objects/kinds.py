"""How each kind of object is taken apart and put together.

Every object reads as a *form*, which is hashable plain data, and *parts*, the objects that it
refers to. A mutable object can be written again in place. Any other is built from its parts.
"""

import collections
import copyreg
import itertools
import operator
from collections.abc import Iterator, MutableMapping
from types import CellType, MemberDescriptorType, ModuleType
from typing import Any

Parts = tuple[Any, ...]
Contents = tuple[Any, Parts]


class Kind:
    """With no subclass, an object that is not looked into.

    Attributes:
        is_rebuilt: It changes, but not in a way that can be undone, so restoring makes another.
        needs_contents: It looks into its parts, as a set does, so they must be complete first.
        simulator: The module of `simulators` that makes its counterpart.
        singletons: The ids of a library's own instances, which are constants.
    """

    is_mutable = is_rebuilt = needs_contents = False
    simulator: str | None = None
    singletons: frozenset[int] = frozenset()

    def __init__(self, tag: str) -> None:
        self.tag = tag

    def read(self, value: Any) -> Contents:
        return None, ()

    def blank(self, value: Any) -> Any:
        """A new mutable object, for `write` to fill."""
        raise NotImplementedError

    def write(self, value: Any, form: Any, parts: Parts) -> None:
        raise NotImplementedError

    def build(self, value: Any, form: Any, parts: Parts) -> Any:
        raise NotImplementedError

    def names(self, form: Any) -> tuple[str, ...]:
        """Of the first parts, which are attributes."""
        return ()


class Missing(Kind):
    """In place of a value that was left out. It protests when it is looked at."""


SHARED = Kind("shared")  # Code, and other things that nothing changes.
UNCOPYABLE = Kind("uncopyable")
EXTERNAL = Kind("external")  # Uncopyable, and reaching outside this thread's memory.
GRAPHICS, LOCK, OUTPUT = Kind("graphics"), Kind("lock"), Kind("output")


class ReclassifyError(Exception):
    """Raised by `read` where an object is not what its class suggested."""

    def __init__(self, kind: Kind) -> None:
        self.kind = kind


def identical(first: Parts, second: Parts) -> bool:
    return len(first) == len(second) and all(map(operator.is_, first, second))


class Collection(Kind):
    """Uses the built-in class's own methods, so that it also serves for subclasses."""

    is_mutable = True

    def __init__(self, base: Any) -> None:
        super().__init__(base.__name__)
        self.base, self.needs_contents = base, base is set
        self._add = base.update if base is set else base.extend

    def read(self, value: Any) -> Contents:
        return None, tuple(value if type(value) is self.base else self.base.__iter__(value))

    def blank(self, value: Any) -> Any:
        blank = self.base.__new__(type(value))
        if self.base is collections.deque:
            self.base.__init__(blank, (), value.maxlen)
        return blank

    def write(self, value: Any, form: Any, parts: Parts) -> None:
        self.base.clear(value)
        self._add(value, parts)


class Dictionary(Kind):
    """Keys and values alternate, so that a new entry leaves the others in their places."""

    is_mutable = needs_contents = True

    def __init__(self, base: Any) -> None:
        super().__init__(base.__name__)
        self.base = base

    def read(self, value: Any) -> Contents:
        return None, tuple(itertools.chain.from_iterable(self.base.items(value)))

    def blank(self, value: Any) -> Any:
        return self.base.__new__(type(value))

    def write(self, value: Any, form: Any, parts: Parts) -> None:
        self.base.clear(value)
        if type(value) is dict:
            value.update(zip(parts[::2], parts[1::2], strict=True))
        else:
            for key, item in zip(parts[::2], parts[1::2], strict=True):
                self.base.__setitem__(value, key, item)


class Attributes(Kind):
    """An object whose parts all have names. As it stands, a mapping that is its own attributes."""

    is_mutable = True

    def attributes(self, value: Any) -> MutableMapping[str, Any]:
        return value

    def owner(self, value: Any) -> str:
        """What its attributes are said to belong to."""
        return value.name

    def read(self, value: Any) -> Contents:
        attributes = self.attributes(value)
        return tuple(attributes), tuple(attributes.values())

    def write(self, value: Any, form: Any, parts: Parts) -> None:
        attributes = self.attributes(value)
        for name in attributes.keys() - form:
            del attributes[name]
        attributes.update(zip(form, parts, strict=True))

    def names(self, form: Any) -> tuple[str, ...]:
        return form


class Instance(Attributes):
    """Of a class written in Python. Its own ways of copying are passed over: many lose state."""

    def __init__(self, cls: type, base: Any = object) -> None:
        super().__init__(cls.__name__)
        self.cls, self._base = cls, base
        self._slots = {
            name: slot
            for each in cls.__mro__
            for name, slot in vars(each).items()
            if type(slot) is MemberDescriptorType and name not in ("__dict__", "__weakref__")
        }
        self.has_only_dict = not self._slots and cls.__dictoffset__ != 0

    def attributes(self, value: Any) -> MutableMapping[str, Any]:
        return vars(value) if self.has_only_dict else _Slots(value, self._slots)

    def owner(self, value: Any) -> str:
        return self.tag

    def blank(self, value: Any) -> Any:
        return self._base.__new__(self.cls)

    def write(self, value: Any, form: Any, parts: Parts) -> None:
        if type(value) is not self.cls:  # As in a state machine.
            object.__setattr__(value, "__class__", self.cls)
        super().write(value, form, parts)


class _Slots(MutableMapping[str, Any]):
    def __init__(self, value: Any, slots: dict[str, Any]) -> None:
        self._value, self._slots = value, slots
        self._others = vars(value) if type(value).__dictoffset__ else {}

    def __getitem__(self, name: str) -> Any:
        try:
            return self._slots[name].__get__(self._value)
        except (KeyError, AttributeError):
            return self._others[name]

    def __setitem__(self, name: str, part: Any) -> None:
        if name in self._slots:
            self._slots[name].__set__(self._value, part)
        else:
            self._others[name] = part

    def __delitem__(self, name: str) -> None:
        self[name]
        if name in self._slots:
            self._slots[name].__delete__(self._value)
        else:
            del self._others[name]

    def __iter__(self) -> Iterator[str]:
        return iter([name for name in (*self._slots, *self._others) if name in self])

    def __len__(self) -> int:
        return sum(1 for _ in self)


class Scalar(Kind):
    """The number or the text that a subclass of one is."""

    def __init__(self, base: Any) -> None:
        super().__init__(base.__name__)
        self.base = base

    def read(self, value: Any) -> Contents:
        return self.base.__getnewargs__(value), ()

    def blank(self, value: Any) -> Any:
        return self.base.__new__(type(value), *self.read(value)[0])

    def write(self, value: Any, form: Any, parts: Parts) -> None:
        pass


class BuiltInSubclass(Kind):
    """A subclass of a built-in: its attributes, and then its items."""

    is_mutable = True

    def __init__(self, cls: type, items: Kind) -> None:
        super().__init__(cls.__name__)
        self._instance, self._items = Instance(cls), items
        self.needs_contents = items.needs_contents

    def read(self, value: Any) -> Contents:
        names, parts = ((), ()) if _is_own_dict(value) else self._instance.read(value)
        form, items = self._items.read(value)
        return (names, form), parts + items

    def blank(self, value: Any) -> Any:
        blank = self._items.blank(value)
        if _is_own_dict(value):
            object.__setattr__(blank, "__dict__", blank)
        return blank

    def write(self, value: Any, form: Any, parts: Parts) -> None:
        names, own_form = form
        self._instance.write(value, names, parts[: len(names)])
        self._items.write(value, own_form, parts[len(names) :])

    def names(self, form: Any) -> tuple[str, ...]:
        return form[0]


def _is_own_dict(value: Any) -> bool:
    """The usual way to read a dictionary's items as attributes."""
    return bool(type(value).__dictoffset__) and vars(value) is value


class ClosureCell(Kind):
    is_mutable = True

    def read(self, value: CellType) -> Contents:
        try:
            held = value.cell_contents
        except ValueError:  # Not yet assigned.
            return None, ()
        if issubclass(type(held), type | ModuleType):
            raise ReclassifyError(SHARED)
        return None, (held,)

    def blank(self, value: Any) -> Any:
        return CellType()

    def write(self, value: CellType, form: Any, parts: Parts) -> None:
        value.cell_contents = parts[0] if parts else None
        if not parts:
            del value.cell_contents


class Reducible(Kind):
    """An object with state in native code, or its own `__reduce__`: it is read as pickle would.

    Attributes:
        is_generator: It is a random generator, whose copy would know the future.
    """

    is_rebuilt = needs_contents = True
    is_generator = False

    def read(self, value: Any) -> Contents:
        try:
            reducer = copyreg.dispatch_table.get(type(value))
            steps: Any = reducer(value) if reducer else value.__reduce_ex__(4)
        except Exception:  # Objects refuse in many ways.
            raise ReclassifyError(UNCOPYABLE) from None
        if isinstance(steps, str):  # The name of a constant.
            raise ReclassifyError(SHARED)
        make, arguments, state, items, pairs, setter = (*steps, None, None, None, None)[:6]
        return None, (make, arguments, state, tuple(items or ()), tuple(pairs or ()), setter)

    def finish(self, made: Any, form: Any, *rest: Any) -> None:
        """What follows ``make(*arguments)``; apart from it, since state may lead back here."""
        state, items, pairs, setter = rest
        for item in items:
            made.append(item)
        for key, item in pairs:
            made[key] = item
        if state is None:
            return
        if setter := setter or getattr(type(made), "__setstate__", None):
            setter(made, state)
            return
        attributes, slots = state if type(state) is tuple else (state, {})
        if attributes:
            vars(made).update(attributes)
        for name, part in slots.items():
            object.__setattr__(made, name, part)


class SelfReading(Kind):
    """An object with `read` and `write` methods of its own, such as a simulator's settings."""

    is_mutable = True

    def read(self, value: Any) -> Contents:
        return value.read()

    def write(self, value: Any, form: Any, parts: Parts) -> None:
        value.write(form, parts)
