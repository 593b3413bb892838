"""What a clone needs of a native simulator."""

import functools
import importlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, TypeVar

from mcts_gym.cloning.generators import CloneGenerators
from mcts_gym.cloning.objects.arrays import Region
from mcts_gym.cloning.objects.classify import CLASSIFIERS, is_environment
from mcts_gym.cloning.objects.graph import ObjectNode
from mcts_gym.cloning.objects.kinds import Contents, Kind, Parts

Private = TypeVar("Private")
# By the package that is simulated. Each module is imported only when that is met.
_MODULES = {"mujoco": "mujoco", "ale_py": "atari", "Box2D": "box2d", "pybullet_utils": "bullet"}


class UnsupportedError(Exception):
    """This world has something that cannot be carried over. The message completes "X.name ..."."""


class SimulatorPool:
    """Keeps private simulators and tables from one copy to the next: they are slow to make."""

    def __init__(self, generators: CloneGenerators) -> None:
        self.generators = generators
        self._kept: dict[int, tuple[Any, Any]] = {}
        self._used: dict[int, tuple[Any, Any]] = {}

    def private(self, source: Any, make: Callable[[], Private]) -> Private:
        """Made once for each source. Its `value`, the source's counterpart, leads to it too."""
        known = self._used.get(id(source)) or self._kept.get(id(source))
        private: Any = known[1] if known else make()
        self._used |= {id(source): (source, private), id(private.value): (private.value, private)}
        return private

    def release_unused(self) -> None:
        """Let go of those that the latest copy did not use."""
        self._kept, self._used = self._used, {}


class NativeSimulator(ABC):
    """All that one library holds for an environment, made to be as the source is now.

    Attributes:
        library: Its name, for messages.
        is_exact: Whether a restored state continues bit for bit.
        settings: Objects with `read` and `write`, for what steps seldom change.
        held: Python objects that the native side refers to.
    """

    library: ClassVar[str]
    is_exact: ClassVar[bool] = True

    def __init__(self, parts: list[ObjectNode], pool: SimulatorPool) -> None:
        self.settings: list[Any] = []
        self.held: list[Any] = []

    @staticmethod
    @abstractmethod
    def classify(cls: type) -> Kind | None:
        """The kind of one of the library's classes, if the usual rules do not serve."""

    @abstractmethod
    def counterpart(self, part: Any) -> Any:
        """What the clone holds in place of one of the library's objects; None if there is none."""

    @abstractmethod
    def read(self) -> Contents:
        """The private simulator's state, as a form with no parts."""

    @abstractmethod
    def write(self, form: Any, parts: Parts) -> None: ...

    def memory(self) -> Iterable[Region]:
        """The arrays that an environment might keep a view of."""
        return ()

    def connect(self, resolve: Callable[[Any], Any]) -> None:  # noqa: B027
        """Called last, with a function from each of `held` to its copy."""


def part_of(simulator: str, kind: Kind | None = None) -> Kind:
    kind = kind or Kind(f"{simulator} object")
    kind.simulator = simulator
    return kind


def environment_of(node: ObjectNode) -> Any:
    """The innermost environment that holds it, or None."""
    return next((n.value for n in node.ancestry() if is_environment(type(n.value))), None)


def simulator_class(name: str) -> type[NativeSimulator]:
    return importlib.import_module(f"{__name__}.{name}").SIMULATOR


def _classify(name: str, cls: type) -> Kind | None:
    return simulator_class(name).classify(cls)


for _package, _name in _MODULES.items():
    CLASSIFIERS[_package] = functools.partial(_classify, _name)
