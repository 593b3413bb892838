"""Copying an environment's attributes, except for what must not be copied.

Code is shared. Windows are dropped. References to the environment lead to its clone. Every random
generator becomes the planner's: a copy of the real one would let the planner foresee the future.
"""

import copy
import enum
import functools
import io
import logging
import pickle
import random
from types import CellType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.spaces import Discrete, Space

from mcts_gym.adapters.cloning.constants import SharedArrays
from mcts_gym.core.compiled_model import CompiledModel

_SHARED = (type, FunctionType, ModuleType, enum.Enum, logging.Logger, EnvSpec, CompiledModel)
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random, np.random.BitGenerator)
_GRAPHICS_PACKAGES = {"OpenGL", "glfw", "matplotlib", "pyglet", "tkinter"}
_GRAPHICS_CLASSES = {
    "pygame": {"Clock", "Font", "Sound", "Surface", "Window"},
    "gymnasium": {"MujocoRenderer"},
}


class _BorrowedRandom(random.Random):
    """Python's generator, drawing from NumPy's."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng, self.gauss_next = rng, None

    def __new__(cls, rng: np.random.Generator) -> "_BorrowedRandom":
        return super().__new__(cls)

    def __reduce__(self) -> tuple[Any, ...]:
        return _BorrowedRandom, (self._rng,)

    def random(self) -> float:
        return self._rng.random()

    def gauss(self, mu: float = 0.0, sigma: float = 1.0) -> float:
        return self._rng.normal(mu, sigma)


class _QuickContains:
    """Environments assert this at each step, and `Discrete`'s own takes a third of CartPole's."""

    def __init__(self, space: Discrete) -> None:
        self._space, self._members = space, range(space.start, space.start + space.n)

    def __call__(self, x: Any) -> bool:
        return x in self._members if type(x) is int else Discrete.contains(self._space, x)


class Copier:
    """Pickles within one process, so it can pass objects by their place in a list."""

    def __init__(
        self, counterparts: list[tuple[Any, Any]], arrays: SharedArrays, copies_generators: bool
    ) -> None:
        self.copies_generators, self._arrays = copies_generators, arrays
        self._templates: dict[tuple[Any, int], FunctionType] = {}
        self._objects: list[Any] = [None] * (len(_GENERATORS) + 1)  # The last is for graphics.
        self._places: dict[int, int] = {}
        self._originals: list[Any] = []  # Kept alive, so that their ids stay theirs.
        for original, clone in counterparts:
            self.pair(original, clone)
        self._layers = {id(original): clone for original, clone in counterparts}
        self.use(np.random.default_rng(0))

    def pair(self, original: Any, stand_in: Any) -> None:
        self._places[id(original)] = self._places[id(stand_in)] = len(self._objects)
        self._objects.append(stand_in)
        self._originals.append(original)

    def use(self, rng: np.random.Generator) -> None:
        legacy = np.random.RandomState(rng.bit_generator)
        self._objects[:4] = rng, legacy, _BorrowedRandom(rng), rng.bit_generator
        for each in self._objects:
            if isinstance(each, Space):
                _lend(each, rng)

    def place_of(self, value: Any) -> int | None:
        """Where the stand-in for a value is kept; None if the value is to be copied."""
        if (place := self._places.get(id(value))) is not None:
            return place
        kind: Any = type(value)
        if kind is np.ndarray:
            return None if (place := self._arrays.place_of(value)) is None else ~place
        if kind is FunctionType and _closes_over_state(value):
            return None
        treatment = _treatment(kind)
        if self.copies_generators and (treatment == "space" or isinstance(value, _GENERATORS)):
            return None
        if treatment == "share":
            self.pair(value, self._rebound(value) if isinstance(value, FunctionType) else value)
        elif treatment == "space":
            space = copy.deepcopy(value)
            if type(space) is Discrete:
                vars(space)["contains"] = _QuickContains(space)
            self.pair(value, _lend(space, self._objects[0]))
        else:
            return treatment if isinstance(treatment, int) else None
        return len(self._objects) - 1

    def at(self, place: int) -> Any:
        return self._objects[place] if place >= 0 else self._arrays.views[~place]

    def dump(self, value: Any) -> bytes:
        file = io.BytesIO()
        _Pickler(file, self).dump(value)
        return file.getvalue()

    def load(self, data: bytes) -> Any:
        return _Unpickler(data, self).load()

    def template_of(self, function: FunctionType) -> FunctionType:
        """A shared function with the same code, from which to make copies of a closure."""
        key = function.__code__, id(function.__globals__)
        if key not in self._templates:
            cells = tuple(CellType() for _ in function.__closure__ or ())
            template = self._templates[key] = _function_like(
                self._rebound(function), cells, None, None
            )
            self.pair(template, template)
        return self._templates[key]

    def _rebound(self, function: FunctionType) -> FunctionType:
        """A function that names the environment as a global, made to name the clone."""
        named = {name: function.__globals__.get(name) for name in function.__code__.co_names}
        swaps = {name: self._layers[id(v)] for name, v in named.items() if id(v) in self._layers}
        if not swaps:
            return function
        template = SimpleNamespace(
            __code__=function.__code__, __globals__=function.__globals__ | swaps
        )
        parts = (function.__closure__, function.__defaults__, function.__kwdefaults__)
        return _function_like(template, *parts)


def _stand_in(place: int) -> Any:
    """Only a name in the pickle: the unpickler puts `Copier.at` in its stead."""
    raise pickle.UnpicklingError("A snapshot can be read only by the clone that made it.")


class _Pickler(pickle.Pickler):
    def __init__(self, file: io.BytesIO, copier: Copier) -> None:
        super().__init__(file, protocol=4)
        self._copier = copier

    def reducer_override(self, value: Any) -> Any:
        place = None if value is _stand_in else self._copier.place_of(value)
        if place is not None:
            return _stand_in, (place,)
        if type(value) is FunctionType and value is not _stand_in:
            parts = (value.__closure__, value.__defaults__, value.__kwdefaults__)
            return _function_like, (self._copier.template_of(value), *parts)
        if type(value) is CellType:  # Filled afterwards, since it may lead back to its function.
            return _empty_cell, (), [_contents(value)], None, None, _fill_cell
        if type(value).__name__ == "Generator" and not isinstance(value, _GENERATORS):
            raise pickle.PicklingError("its copy would foresee its draws; use np_random instead")
        return NotImplemented


class _Unpickler(pickle.Unpickler):
    def __init__(self, data: bytes, copier: Copier) -> None:
        super().__init__(io.BytesIO(data))
        self._copier = copier

    def find_class(self, module: str, name: str) -> Any:
        return self._copier.at if name == _stand_in.__name__ else super().find_class(module, name)


def _function_like(template: Any, closure: Any, defaults: Any, keyword_defaults: Any) -> Any:
    function = FunctionType(template.__code__, template.__globals__, None, defaults, closure)
    function.__kwdefaults__ = keyword_defaults
    return function


def _empty_cell() -> CellType:
    return CellType()


def _fill_cell(cell: CellType, contents: list[Any]) -> None:
    cell.cell_contents = contents[0]


def _closes_over_state(function: FunctionType) -> bool:
    """Such a function is copied with what it holds; any other is shared."""
    return any(not isinstance(_contents(cell), _SHARED) for cell in function.__closure__ or ())


@functools.cache
def _treatment(kind: type) -> int | str:
    for place, generator in enumerate(_GENERATORS):
        if issubclass(kind, generator):
            return place
    package = str(kind.__module__).split(".")[0]
    if package in _GRAPHICS_PACKAGES or kind.__name__ in _GRAPHICS_CLASSES.get(package, ()):
        return len(_GENERATORS)
    if issubclass(kind, _SHARED) or kind.__name__ == "MjModel":
        return "share"
    return "space" if issubclass(kind, Space) else "copy"


def _lend(space: Any, rng: np.random.Generator) -> Any:
    space._np_random = rng
    parts = getattr(space, "spaces", ())
    for part in parts.values() if isinstance(parts, dict) else parts:
        _lend(part, rng)
    return space


def _contents(cell: CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # Not yet assigned.
        return None
