"""How each kind of object is taken apart and put together.

Every object reads as a *form*, which is hashable plain data, and *parts*, the objects that it
refers to. A mutable object can be written again in place. Any other is built from its parts.
"""

import collections
import copyreg
import itertools
from collections.abc import Callable, MutableMapping
from types import CellType, ModuleType
from typing import Any

from mcts_gym.introspect.objects import AttributeView, slots_of

Parts = tuple[Any, ...]
Contents = tuple[Any, Parts]


class Kind:
    """How objects of one sort are read and written. This base class does not look into them."""

    is_mutable = is_generator = False
    is_rebuilt = False  # It changes in a way that cannot be undone, so restoring makes another.
    needs_contents = False  # It looks into its parts, as a set does, so they must be filled first.
    simulator: str | None = None  # The module of `simulators` that makes its counterpart.
    singletons: frozenset[int] = frozenset()  # The ids of a library's own constant instances.

    def __init__(self, tag: str) -> None:
        self.tag = tag

    def read(self, value: Any) -> Contents:
        return None, ()

    def blank(self, value: Any) -> Any:
        """Return a new, empty object like a mutable one, for `write` to fill."""
        raise NotImplementedError

    def write(self, value: Any, form: Any, parts: Parts) -> None:
        raise NotImplementedError

    def build(self, value: Any, form: Any, parts: Parts) -> Any:
        """Return an object like an immutable one, with other parts."""
        raise NotImplementedError

    def names(self, form: Any) -> tuple[str, ...]:
        """Return the names of the first parts, which are attributes."""
        return ()


SHARED = Kind("shared")  # Code, and whatever else never changes.
UNCOPYABLE = Kind("uncopyable")
EXTERNAL = Kind("external")  # Uncopyable, and reaching outside this thread's memory.
UNREAD = Kind("unknown")  # A placeholder for an omitted value. Looking at it interrupts the step.
GRAPHICS, LOCK, OUTPUT = Kind("graphics"), Kind("lock"), Kind("output")


class ReclassifyError(Exception):
    """Raised by `read` where an object is not of the kind that its class suggested."""

    def __init__(self, kind: Kind) -> None:
        self.kind = kind


class Collection(Kind):
    """A list, set or deque. It uses the built-in's methods, so it serves subclasses too."""

    is_mutable = True

    def __init__(self, base: Any) -> None:
        super().__init__(base.__name__)
        self.base, self.needs_contents = base, base is set
        self._add: Callable[..., None] = base.update if base is set else base.extend

    def read(self, value: Any) -> Contents:
        return None, tuple(value if type(value) is self.base else self.base.__iter__(value))

    def blank(self, value: Any) -> object:
        blank = self.base.__new__(type(value))
        if self.base is collections.deque:
            self.base.__init__(blank, (), value.maxlen)
        return blank

    def write(self, value: object, form: None, parts: Parts) -> None:
        self.base.clear(value)
        self._add(value, parts)


class Dictionary(Kind):
    """A dict, whose keys and values alternate, so a new entry leaves the others in place."""

    is_mutable = needs_contents = True

    def __init__(self, base: Any) -> None:
        super().__init__(base.__name__)
        self.base = base

    def read(self, value: object) -> Contents:
        return None, tuple(itertools.chain.from_iterable(self.base.items(value)))

    def blank(self, value: object) -> object:
        return self.base.__new__(type(value))

    def write(self, value: object, form: None, parts: Parts) -> None:
        self.base.clear(value)
        if type(value) is dict:
            value.update(zip(parts[::2], parts[1::2], strict=True))
        else:
            for key, item in zip(parts[::2], parts[1::2], strict=True):
                self.base.__setitem__(value, key, item)


class NamespaceView(MutableMapping[str, Any]):
    """A live view of some of a namespace's entries. A subclass's `__iter__` says which."""

    def __init__(self, namespace: MutableMapping[str, Any]) -> None:
        self._namespace = namespace

    def __getitem__(self, name: str) -> object:
        return self._namespace[name]

    def __setitem__(self, name: str, value: object) -> None:
        self._namespace[name] = value

    def __delitem__(self, name: str) -> None:
        del self._namespace[name]

    def __len__(self) -> int:
        return sum(1 for _ in self)


class Attributes(Kind):
    """An object whose parts all have names. This base class reads a named mapping."""

    is_mutable = True

    def attributes(self, value: Any) -> MutableMapping[str, Any]:
        return value

    def owner(self, value: Any) -> str:
        """Return the name under which its attributes' roles are recorded."""
        return value.name

    def read(self, value: object) -> Contents:
        attributes = self.attributes(value)
        if isinstance(attributes, NamespaceView):  # It is slow to list, so that is done once.
            names = tuple(iter(attributes))
            return names, tuple(map(attributes.__getitem__, names))
        return tuple(attributes), tuple(attributes.values())

    def write(self, value: object, form: tuple[str, ...], parts: Parts) -> None:
        attributes = self.attributes(value)
        for name in attributes.keys() - form:
            del attributes[name]
        attributes.update(zip(form, parts, strict=True))

    def names(self, form: tuple[str, ...]) -> tuple[str, ...]:
        return form


class Instance(Attributes):
    """An instance of a Python class. Its own copying methods are unused: many lose state."""

    def __init__(self, cls: type, base: Any = object) -> None:
        super().__init__(cls.__name__)
        self.cls, self._base = cls, base
        self._slots = slots_of(cls.__mro__)
        self.has_only_dict = not self._slots and cls.__dictoffset__ != 0

    def attributes(self, value: object) -> MutableMapping[str, Any]:
        return vars(value) if self.has_only_dict else AttributeView(value, self._slots)

    def owner(self, value: object) -> str:
        return self.tag

    def blank(self, value: object) -> object:
        return self._base.__new__(self.cls)

    def write(self, value: object, form: tuple[str, ...], parts: Parts) -> None:
        if type(value) is not self.cls:  # As in a state machine.
            object.__setattr__(value, "__class__", self.cls)
        super().write(value, form, parts)


class Scalar(Kind):
    """The number or the text inside an instance of a subclass of one."""

    def __init__(self, base: Any) -> None:
        super().__init__(base.__name__)
        self.base = base

    def read(self, value: object) -> Contents:
        return self.base.__getnewargs__(value), ()

    def blank(self, value: object) -> object:
        return self.base.__new__(type(value), *self.read(value)[0])

    def write(self, value: object, form: object, parts: Parts) -> None:
        pass


class BuiltInSubclass(Kind):
    """A subclass of a built-in, read as its attributes and then its items."""

    is_mutable = True

    def __init__(self, cls: type, items: Kind) -> None:
        super().__init__(cls.__name__)
        self._instance, self._items = Instance(cls), items
        self.needs_contents = items.needs_contents

    def read(self, value: object) -> Contents:
        names, parts = ((), ()) if _is_own_dict(value) else self._instance.read(value)
        form, items = self._items.read(value)
        return (names, form), parts + items

    def blank(self, value: object) -> object:
        blank = self._items.blank(value)
        if _is_own_dict(value):
            object.__setattr__(blank, "__dict__", blank)
        return blank

    def write(self, value: object, form: tuple[tuple[str, ...], object], parts: Parts) -> None:
        names, own_form = form
        self._instance.write(value, names, parts[: len(names)])
        self._items.write(value, own_form, parts[len(names) :])

    def names(self, form: tuple[tuple[str, ...], object]) -> tuple[str, ...]:
        return form[0]


def _is_own_dict(value: object) -> bool:
    """Return whether a dict is its own `__dict__`, so that its items read as attributes."""
    return bool(type(value).__dictoffset__) and vars(value) is value


class ClosureCell(Kind):
    """A variable that a function encloses."""

    is_mutable = True

    def read(self, value: CellType) -> Contents:
        try:
            held = value.cell_contents
        except ValueError:  # Not yet assigned.
            return None, ()
        if issubclass(type(held), type | ModuleType):
            raise ReclassifyError(SHARED)
        return None, (held,)

    def blank(self, value: CellType) -> CellType:
        return CellType()

    def write(self, value: CellType, form: None, parts: Parts) -> None:
        value.cell_contents = parts[0] if parts else None
        if not parts:
            del value.cell_contents


class Reducible(Kind):
    """An object with native state, or with its own `__reduce__`. It is read as pickle would."""

    is_rebuilt = needs_contents = True

    def read(self, value: object) -> Contents:
        try:
            reducer = copyreg.dispatch_table.get(type(value))
            steps: Any = reducer(value) if reducer else value.__reduce_ex__(4)
        except Exception:  # Objects refuse in many ways.
            raise ReclassifyError(UNCOPYABLE) from None
        if isinstance(steps, str):  # The name of a constant.
            raise ReclassifyError(SHARED)
        make, arguments, state, items, pairs, setter = (*steps, None, None, None, None)[:6]
        return None, (make, arguments, state, tuple(items or ()), tuple(pairs or ()), setter)

    def finish(self, made: Any, form: object, *rest: Any) -> None:
        """Give a new object its state. That may lead back to it, so it is made first."""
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

    def write(self, value: Any, form: object, parts: Parts) -> None:
        value.write(form, parts)
