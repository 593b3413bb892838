"""What a model's methods can reach, through attributes, closures, globals and modules."""

import contextlib
import functools
import io
import os
import random
import sys
from collections.abc import Iterator, Mapping
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from mcts_gym.introspect.code import references_in
from mcts_gym.introspect.generators import AnyGenerator, global_generators, is_generator, state_of
from mcts_gym.introspect.libraries import LIBRARIES, package_of
from mcts_gym.introspect.objects import SCALARS, parts_of

_HIDDEN_SOURCES = {"secrets", "uuid", "ctypes"}
# Called with no argument, these take their seed from the operating system.
_SELF_SEEDING = {"default_rng", "RandomState", "SeedSequence", "PCG64", "Random", "SystemRandom"}
_MOST_OBJECTS, _MOST_PARTS = 5_000, 200


class Dependencies:
    """The generators and attributes that some objects' methods may use.

    They are found from the names in the code, so there may be more than are ever used.

    Attributes:
        generators: The random generators, other than the global ones.
        reads: The names of the attributes that are read. A counter that is only added to is not.
        uses_global_generator: Whether NumPy's or Python's is among what is reached.
        has_hidden_randomness: Whether numbers can come from where no generator shows it: from the
            operating system, an iterator, a C library, or Numba's own generators.
    """

    def __init__(self, starts: list[object], methods: tuple[str, ...]) -> None:
        self.generators: list[AnyGenerator] = []
        self.reads = {*methods, "__call__", "__getattr__"}
        self.uses_global_generator = self.has_hidden_randomness = self._has_numba = False
        self._classes: list[Mapping[str, object]] = []
        queue, seen = list(starts), set[int]()
        for each in queue:
            if id(each) not in seen and len(seen) < _MOST_OBJECTS:
                seen.add(id(each))
                queue += [part for part in self._visit(each) if not isinstance(part, SCALARS)]
        self.has_hidden_randomness |= self._has_numba and self.uses_global_generator

    def rng_state(self) -> list[object]:
        """Return a value that changes whenever one of the `generators` is drawn from."""
        return [state_of(generator) for generator in self.generators]

    def _visit(self, value: Any) -> list[object]:
        """Take note of a value, and return what it leads to."""
        if isinstance(value, io.IOBase) or package_of(type(value)) == "logging":
            return []
        if _is_global_generator(value):
            self.uses_global_generator = True
        elif _is_hidden_source(value):
            self.has_hidden_randomness = True
        elif is_generator(value):
            self.generators.append(value)
        elif isinstance(value, FunctionType | type) and package_of(value) not in LIBRARIES:
            return self._in_class(value) if isinstance(value, type) else self._in_function(value)
        elif package_of(type(value)) == "numba" and hasattr(value, "py_func"):
            self._has_numba = True
            return [value.py_func]
        elif not isinstance(value, FunctionType | type | ModuleType):
            return _in_object(value)
        return []

    def _in_function(self, function: FunctionType) -> list[object]:
        mentions, variables = references_in(function.__code__), _enclosed(function)
        self.has_hidden_randomness |= bool(mentions.called_bare & _SELF_SEEDING)
        new_reads = mentions.attributes - self.reads
        self.reads |= new_reads
        found = [members.get(name) for members in self._classes for name in new_reads]
        found += [function.__defaults__, function.__kwdefaults__]
        found += map(sys.modules.get, mentions.imports)
        for name, *attributes in mentions.paths:
            found.append(variables.get(name, function.__globals__.get(name)))
            while attributes and isinstance(found[-1], ModuleType):
                found[-1] = vars(found[-1]).get(attributes.pop(0))  # `getattr` might import.
        return found

    def _in_class(self, owner: type) -> list[object]:
        self._classes.append(members := vars(owner))
        return [*owner.__bases__, *map(members.get, self.reads)]


def _in_object(value: Any) -> list[object]:
    if isinstance(value, MethodType | staticmethod | classmethod):
        return [value.__func__, getattr(value, "__self__", None)]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, property):
        return [value.fget]
    bound_to = getattr(value, "__self__", None) if callable(value) else None
    return [type(value), bound_to, *parts_of(value, _MOST_PARTS)]


def _enclosed(function: FunctionType) -> dict[str, object]:
    variables = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # It is not assigned yet.
            variables[name] = cell.cell_contents
    return variables


def _is_global_generator(value: object) -> bool:
    return any(value is each for each in (np.random, random, *global_generators()[:2]))


def _is_hidden_source(value: object) -> bool:
    owner = value if isinstance(value, FunctionType | ModuleType) else type(value)
    return (
        value is os.urandom
        or isinstance(value, random.SystemRandom | Iterator)
        or package_of(owner) in _HIDDEN_SOURCES
    )
