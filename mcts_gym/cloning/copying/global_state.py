"""State that an environment reaches through its code: globals, class attributes and defaults.

The rest of the program holds these objects too, and compares them by identity, so they are not
copied. A clone uses them where they lie, and what it changes is put back.
"""

import builtins
import enum
import sys
from collections.abc import Collection, Iterator, MutableMapping
from types import FunctionType, ModuleType
from typing import Any

from mcts_gym.cloning.objects.classify import (
    LIBRARIES,
    are_atoms,
    is_environment,
    is_native,
    register,
)
from mcts_gym.cloning.objects.kinds import Attributes
from mcts_gym.introspect.code import names_in, references_in
from mcts_gym.introspect.libraries import package_of

_FUNCTION_HOLDERS = ("__func__", "__wrapped__", "func", "fget", "fset")


class ModuleGlobals(MutableMapping[str, Any]):
    """Those of a module's globals that an environment's code names."""

    def __init__(self, namespace: dict[str, Any]) -> None:
        self.name, self._namespace = str(namespace.get("__name__")), namespace
        self.named: dict[str, None] = {}

    def __getitem__(self, name: str) -> Any:
        return self._namespace[name]

    def __setitem__(self, name: str, value: Any) -> None:
        self._namespace[name] = value

    def __delitem__(self, name: str) -> None:
        del self._namespace[name]

    def __iter__(self) -> Iterator[str]:
        return iter([name for name in self.named if name in self._namespace])

    def __len__(self) -> int:
        return len(self.named.keys() & self._namespace.keys())

    def live_values(self) -> Collection[Any]:
        return _Values(self._namespace, tuple(self.named))


class _Values(Collection[Any]):
    def __init__(self, namespace: dict[str, Any], names: tuple[str, ...]) -> None:
        self._namespace, self._names = namespace, names

    def __iter__(self) -> Iterator[Any]:
        return map(self._namespace.get, self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __contains__(self, value: object) -> bool:
        return any(value is each for each in self)


class ClassData(MutableMapping[str, Any]):
    """A class's attributes other than its methods, with any that it gains."""

    def __init__(self, cls: type) -> None:
        self.name, self._cls = f"{cls.__name__} (the class)", cls
        self._methods = {name for name, v in vars(cls).items() if hasattr(type(v), "__get__")}

    def __getitem__(self, name: str) -> Any:
        return vars(self._cls)[name]

    def __setitem__(self, name: str, value: Any) -> None:
        if vars(self._cls).get(name, self) is not value:  # Any assignment empties Python's caches.
            setattr(self._cls, name, value)

    def __delitem__(self, name: str) -> None:
        delattr(self._cls, name)

    def __iter__(self) -> Iterator[str]:
        names = [name for name in vars(self._cls) if name not in self._methods]
        return (name for name in names if not name.startswith(("__", "_abc_")))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def live_values(self) -> Collection[Any]:
        return vars(self._cls).values()


for _each in (ModuleGlobals, ClassData):
    register(_each, Attributes("namespace"))


class GlobalState:
    """Follows the code of an environment's own package and of the user's own files.

    Attributes:
        roots: Namespaces, and functions that hold state, with their names.
        library_calls: Dotted names that the code takes from other packages.
        caches: Methods under `functools.lru_cache`.
        clears_caches: Whether any of the code calls ``cache_clear``.
    """

    def __init__(self) -> None:
        self.roots: list[tuple[Any, str]] = []
        self.library_calls: set[str] = set()
        self.caches: list[Any] = []
        self.clears_caches = False
        self._scanned: dict[int, Any] = {}
        self._globals: dict[int, ModuleGlobals] = {}
        self._packages: set[str] = set()
        self._discoveries = 0

    def scan(self, *things: Any) -> bool:
        """Take in classes and functions. Returns whether they lead to state not known before."""
        before = self._discoveries + len(self.roots)
        pending = [thing for thing in things if self._key(thing) not in self._scanned]
        environments = [each for each in pending if isinstance(each, type) and is_environment(each)]
        self._packages.update(package_of(base) for each in environments for base in each.__mro__)
        for thing in pending:
            if self._key(thing) in self._scanned:
                continue
            self._scanned[self._key(thing)] = getattr(thing, "__code__", thing)
            if isinstance(thing, type):
                pending += [*thing.__mro__[1:], *self._scan_class(thing)]
            elif self._is_followed(thing.__globals__):
                pending += self._scan_function(thing)
        return self._discoveries + len(self.roots) > before

    def add_function(self, function: Any) -> None:
        """Take in a function that is called on the clone without being part of it."""
        self.roots.append((function, getattr(function, "__qualname__", "a hook")))

    def _key(self, thing: Any) -> int:
        return id(thing if isinstance(thing, type) else thing.__code__)

    def _is_followed(self, namespace: dict[str, Any]) -> bool:
        name = str(namespace.get("__name__"))
        package, is_installed = (
            name.partition(".")[0],
            "-packages" in str(namespace.get("__file__")),
        )
        if package in LIBRARIES:
            return name.startswith("gymnasium.envs.") and name != "gymnasium.envs.registration"
        return package in self._packages or not is_installed

    def _scan_class(self, cls: type) -> Iterator[Any]:
        if is_native(cls) or issubclass(cls, enum.Enum):
            return
        home = getattr(sys.modules.get(cls.__module__), "__dict__", {"__name__": cls.__module__})
        if self._is_followed(home):
            self.roots.append((data := ClassData(cls), data.name))
            for name, member in vars(cls).items():
                if name == "__init__" and is_environment(cls) and type(member) is FunctionType:
                    list(self._scan_function(member))  # Its constants matter, but it is never run.
                elif hasattr(type(member), "__get__"):
                    yield from self._functions_in(member)

    def _functions_in(self, member: Any) -> Iterator[FunctionType]:
        if type(member) is not FunctionType:
            self.caches += [member] * hasattr(member, "cache_clear")
            held = (getattr(member, name, None) for name in _FUNCTION_HOLDERS)
            yield from (each for inner in held if inner for each in self._functions_in(inner))
            return
        cells = set(member.__code__.co_freevars) - {"__class__"}
        options = (*(member.__defaults__ or ()), *(member.__kwdefaults__ or {}).values())
        if (cells or not are_atoms(options)) and self._is_followed(member.__globals__):
            self.add_function(member)
        yield member
        if hasattr(member, "__wrapped__"):
            yield from self._functions_in(member.__wrapped__)

    def _scan_function(self, function: FunctionType) -> Iterator[Any]:
        references, names = references_in(function.__code__), names_in(function.__code__)
        self.clears_caches |= "cache_clear" in names
        for dotted in references.global_paths:
            yield from self._scan_name(function.__globals__, dotted)
        for module in sorted(references.imports):
            if module in sys.modules and self._is_followed(namespace := vars(sys.modules[module])):
                for name in namespace.keys() & names:
                    yield from self._scan_name(namespace, [name])

    def _scan_name(self, namespace: dict[str, Any], dotted: list[str]) -> Iterator[Any]:
        name, *rest = dotted
        value = namespace.get(name)
        if issubclass(type(value), ModuleType) and rest:
            if self._is_followed(vars(value)):
                yield from self._scan_name(vars(value), rest)
            else:
                self.library_calls.add(".".join([vars(value)["__name__"], *rest]))
        elif issubclass(type(value), type):
            yield value
        elif _may_be_state(namespace, name):
            if id(namespace) not in self._globals:
                watched = self._globals[id(namespace)] = ModuleGlobals(namespace)
                self.roots.append((watched, watched.name))
            self._discoveries += name not in self._globals[id(namespace)].named
            self._globals[id(namespace)].named[name] = None
            if type(value) is FunctionType:
                yield value


def _may_be_state(namespace: dict[str, Any], name: str) -> bool:
    if name not in namespace:
        return not hasattr(builtins, name)
    value = namespace[name]
    is_library_function = type(value) is FunctionType and package_of(value) in LIBRARIES
    return not is_library_function and not issubclass(type(value), ModuleType)
