"""State that an environment reaches through its code: globals, class attributes and defaults.

The rest of the program holds these objects too, and compares them by identity, so they are not
copied. A clone uses them in place, and what it changes is put back.
"""

import builtins
import enum
import os
import sys
from collections.abc import Iterable, Iterator, Mapping
from types import BuiltinFunctionType, FunctionType, ModuleType
from typing import Any

from mcts_gym.cloning.copying.native_code import NativeCode, find_native_code
from mcts_gym.cloning.objects.classify import LIBRARIES, is_environment, is_native, register
from mcts_gym.cloning.objects.kinds import Attributes, NamespaceView
from mcts_gym.introspect.code import attributes_assigned_in, identifiers_in, names_in, references_in
from mcts_gym.introspect.libraries import package_of
from mcts_gym.introspect.objects import are_atoms

Namespace = dict[str, Any]
Code = type | FunctionType

_FUNCTION_HOLDERS = ("__func__", "__wrapped__", "func", "fget", "fset")


class ModuleGlobals(NamespaceView):
    """Those of a module's globals that an environment's code names."""

    def __init__(self, namespace: Namespace) -> None:
        super().__init__(namespace)
        self.name, self.named = str(namespace.get("__name__")), dict[str, None]()

    def __iter__(self) -> Iterator[str]:
        return iter([name for name in self.named if name in self._namespace])

    def __len__(self) -> int:
        return len(self.named.keys() & self._namespace.keys())

    def live_values(self) -> Iterable[object]:
        return _LiveValues(self._namespace, tuple(self.named))


class _LiveValues:
    """The present values of some names, for a `ChangeDetector` to read again and again."""

    def __init__(self, namespace: Mapping[str, object], names: tuple[str, ...]) -> None:
        self._namespace, self._names = namespace, names

    def __iter__(self) -> Iterator[object]:
        return map(self._namespace.get, self._names)

    def __len__(self) -> int:
        return len(self._names)


class ClassData(NamespaceView):
    """A class's attributes other than its methods, with any that it gains."""

    def __init__(self, cls: type) -> None:
        super().__init__(cls.__dict__)  # type: ignore[arg-type]  # Writes go through the class.
        self.name, self.cls = f"{cls.__name__} (the class)", cls
        self._methods = {name for name, v in vars(cls).items() if hasattr(type(v), "__get__")}

    def __setitem__(self, name: str, value: object) -> None:
        if self._namespace.get(name, self) is not value:  # Each assignment empties Python's caches.
            setattr(self.cls, name, value)

    def __delitem__(self, name: str) -> None:
        delattr(self.cls, name)

    def __iter__(self) -> Iterator[str]:
        names = [name for name in self._namespace if name not in self._methods]
        return (name for name in names if not name.startswith(("__", "_abc_")))

    def live_values(self) -> Iterable[object]:
        return self._namespace.values()


for _each in (ModuleGlobals, ClassData):
    register(_each, Attributes("namespace"))


class GlobalState:
    """Finds that state, in the code of the environment's package and of the user's files.

    Attributes:
        roots: Namespaces, and functions that hold state, with their names.
        library_calls: Dotted names that the code takes from other packages.
        names: Every global and attribute that the code names, and its strings that could be one.
        assigned: The attributes that it assigns to.
        aliasing_modules: Those that hold one of the system's calls under a name of their own.
        caches: Methods under `functools.lru_cache`.
    """

    def __init__(self) -> None:
        self.roots: list[tuple[object, str]] = []
        self.library_calls: set[str] = set()
        self.caches: list[Any] = []
        self.names: set[str] = set()
        self.assigned: set[str] = set()
        self.aliasing_modules: set[str] = set()
        self._used_packages: set[str] = set()
        self._native_code = 0, NativeCode()
        self._scanned: dict[int, object] = {}
        self._globals: dict[int, ModuleGlobals] = {}
        self._packages: set[str] = set()
        self._importers: dict[str, list[FunctionType]] = {}  # Of modules that are not yet loaded.
        self._discoveries = 0

    def scan(self, *codes: Code) -> bool:
        """Read classes and functions, and return whether they lead to state not known before."""
        before = self._discoveries + len(self.roots)
        for module in self._importers.keys() & sys.modules.keys():
            for function in self._importers.pop(module):
                self._scanned.pop(self._key(function), None)
                codes += (function,)
        pending = [code for code in codes if self._key(code) not in self._scanned]
        environments = [each for each in pending if isinstance(each, type) and is_environment(each)]
        self._packages.update(package_of(base) for each in environments for base in each.__mro__)
        for code in pending:
            if self._key(code) in self._scanned:
                continue
            self._scanned[self._key(code)] = getattr(code, "__code__", code)
            self._used_packages.add(package_of(code))
            if isinstance(code, type):
                pending += [*code.__mro__[1:], *self._scan_class(code)]
            elif self._is_followed(code.__globals__):
                pending += self._scan_function(code)
        return self._discoveries + len(self.roots) > before

    def add_function(self, function: object) -> None:
        """Track the closure and the defaults of a function that is not part of the copy."""
        self.roots.append((function, getattr(function, "__qualname__", "a hook")))

    def native_code(self) -> NativeCode:
        """Return the native code that the scanned code may reach."""
        if self._native_code[0] != len(self._scanned):
            found = find_native_code(self._used_packages, self.names, self.library_calls)
            self._native_code = len(self._scanned), found
        return self._native_code[1]

    def _key(self, code: Code) -> int:
        return id(code if isinstance(code, type) else code.__code__)

    def _is_followed(self, namespace: Namespace) -> bool:
        """Return whether a module is the user's, or belongs with the environment."""
        name = str(namespace.get("__name__"))
        package = name.partition(".")[0]
        if package in LIBRARIES:
            return name.startswith("gymnasium.envs.") and name != "gymnasium.envs.registration"
        return package in self._packages or "-packages" not in str(namespace.get("__file__"))

    def _scan_class(self, cls: type) -> Iterator[Code]:
        if is_native(cls) or issubclass(cls, enum.Enum):
            return
        home = getattr(sys.modules.get(cls.__module__), "__dict__", {"__name__": cls.__module__})
        if self._is_followed(home):
            self.roots.append((data := ClassData(cls), data.name))
            for name, member in vars(cls).items():
                if name == "__init__" and is_environment(cls) and type(member) is FunctionType:
                    used = set(self._used_packages)
                    list(self._scan_function(member))  # Its constants matter, but it is never run.
                    self._used_packages = used
                elif hasattr(type(member), "__get__"):
                    yield from self._functions_in(member)

    def _functions_in(self, member: Any) -> Iterator[FunctionType]:
        if type(member) is not FunctionType:
            if hasattr(member, "cache_clear"):
                self.caches.append(member)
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

    def _scan_function(self, function: FunctionType) -> Iterator[Code]:
        references, names = references_in(function.__code__), names_in(function.__code__)
        self.names.update(names, identifiers_in(function.__code__))
        self.assigned |= attributes_assigned_in(function.__code__)
        self._used_packages.update(module.partition(".")[0] for module in references.imports)
        for dotted in references.global_paths:
            yield from self._scan_name(function.__globals__, dotted)
        for module in sorted(references.imports):
            if module not in sys.modules:
                self._importers.setdefault(module, []).append(function)
            elif self._is_followed(namespace := vars(sys.modules[module])):
                for name in namespace.keys() & names:
                    yield from self._scan_name(namespace, [name])

    def _scan_name(self, namespace: Namespace, dotted: list[str]) -> Iterator[Code]:
        """Track what a dotted name refers to, and yield any code that it leads to."""
        name, *rest = dotted
        value: Any = namespace.get(name)
        if type(value) in (ModuleType, FunctionType, BuiltinFunctionType):
            self._used_packages.add(package_of(value))
        if type(value) is BuiltinFunctionType and value.__module__ == os.name:
            self.aliasing_modules.add(str(namespace.get("__name__")))
        if issubclass(type(value), ModuleType) and rest:
            if self._is_followed(vars(value)):
                yield from self._scan_name(vars(value), rest)
            else:
                self.library_calls.add(".".join([vars(value)["__name__"], *rest]))
        elif issubclass(type(value), type):
            yield value
        elif _may_be_state(namespace, name):
            if id(namespace) not in self._globals:
                view = self._globals[id(namespace)] = ModuleGlobals(namespace)
                self.roots.append((view, view.name))
            self._discoveries += name not in self._globals[id(namespace)].named
            self._globals[id(namespace)].named[name] = None
            if type(value) is FunctionType:
                yield value


def _may_be_state(namespace: Namespace, name: str) -> bool:
    if name not in namespace:
        return not hasattr(builtins, name)
    value = namespace[name]
    is_library_function = type(value) is FunctionType and package_of(value) in LIBRARIES
    return not is_library_function and not issubclass(type(value), ModuleType)
