"""Private counterparts of simulators that keep their state outside Python, one to a module."""

import functools
import importlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable
from typing import Any, ClassVar, Protocol, TypeVar

from mcts_gym.cloning.generators import CloneGenerators
from mcts_gym.cloning.objects.arrays import Region
from mcts_gym.cloning.objects.classify import CLASSIFIERS, is_environment
from mcts_gym.cloning.objects.graph import ObjectNode
from mcts_gym.cloning.objects.kinds import Contents, Kind, Parts

Private = TypeVar("Private")
Recipe = tuple[Callable[..., object], tuple[object, ...]]  # A function, and its arguments.
# The module for each simulator's package. It is imported only when that package is met.
_MODULES = {"mujoco": "mujoco", "ale_py": "atari", "Box2D": "box2d", "pybullet_utils": "bullet"}


class UnsupportedError(Exception):
    """A simulator has something that cannot be copied. The message follows the object's path."""


class SimulatorPool:
    """Keeps private simulators and tables from one copy to the next: they are slow to make.

    Attributes:
        names: Those in the environment's code, which show what it may read of a simulator,
        assigned: and the attributes among them that it assigns to.
    """

    def __init__(self, generators: CloneGenerators) -> None:
        self.generators, self.names, self.assigned = generators, set[str](), set[str]()
        self._kept: dict[int, tuple[object, object]] = {}
        self._used: dict[int, tuple[object, object]] = {}

    def private(self, source: object, make: Callable[[], Private]) -> Private:
        """Return a source's private simulator, which is made once.

        A copy of a copy has that simulator's `value` as its source, and gets the same simulator.
        """
        known = self._used.get(id(source)) or self._kept.get(id(source))
        private: Any = known[1] if known else make()
        self._used |= {id(source): (source, private), id(private.value): (private.value, private)}
        return private

    def release_unused(self) -> None:
        """Let go of those that the latest copy did not use."""
        self._kept, self._used = self._used, {}


class Restorable(Protocol):
    """One private simulator, whose state can be saved as hashable plain data."""

    def save(self) -> Hashable: ...

    def load(self, saved: Any, /) -> None: ...


class NativeSimulator(ABC):
    """Saves and restores what one library holds for a copy. It starts in its source's state."""

    library: ClassVar[str]  # Its name in messages.
    is_exact: ClassVar[bool] = True  # A restored state continues bit for bit.
    saves_floats: ClassVar[bool] = False  # The bytes that it saves are those of float64s.

    def __init__(self, parts: list[ObjectNode], pool: SimulatorPool) -> None:
        self.instances: list[Restorable] = []
        self.settings: list[Any] = []  # `SelfReading` objects, which steps seldom change.
        self.held: list[object] = []  # Python objects that the native side refers to.
        self._privates: dict[int, Any] = {}  # By the id of the library's object in the source.

    @staticmethod
    @abstractmethod
    def classify(cls: type) -> Kind | None:
        """Return the kind of one of the library's classes, if the usual rules do not serve."""

    def counterpart(self, part: object) -> object:
        """Return what the copy holds in place of one of the library's objects, or None."""
        return self._privates[id(part)].value

    def read(self) -> Contents:
        return tuple([each.save() for each in self.instances]), ()

    def write(self, form: Parts, parts: Parts) -> None:
        for each, saved in zip(self.instances, form, strict=True):
            each.load(saved)

    def recipe(self, part: object) -> Recipe | None:
        """Return how another process makes an object like one of the source's, in any state."""
        return None

    def memory(self) -> Iterable[Region]:
        """Return the arrays that an environment might keep a view of."""
        return ()

    def connect(self, resolve: Callable[[object], object]) -> None:  # noqa: B027
        """Finish the copy, given a function from each of `held` to its counterpart."""

    def _synced(self, source: object, pool: SimulatorPool, make: Any, *args: object) -> Any:
        """Return the pool's ``make(source, *args)``, set to the source's present state."""
        private = self._privates[id(source)] = pool.private(source, lambda: make(source, *args))
        private.sync_with(source)
        return private


def part_of(simulator: str, kind: Kind | None = None) -> Kind:
    """Return a kind for objects whose counterparts a module of this package makes."""
    kind = kind or Kind(f"{simulator} object")
    kind.simulator = simulator
    return kind


def environment_of(node: ObjectNode) -> Any:
    """Return the innermost environment that holds an object, or None."""
    return next((n.value for n in node.ancestry() if is_environment(type(n.value))), None)


def simulator_class(name: str) -> type[NativeSimulator]:
    return importlib.import_module(f"{__name__}.{name}").SIMULATOR


def _classify(name: str, cls: type) -> Kind | None:
    return simulator_class(name).classify(cls)


for _package, _name in _MODULES.items():
    CLASSIFIERS[_package] = functools.partial(_classify, _name)
