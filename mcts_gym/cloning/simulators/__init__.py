"""Private counterparts of simulators that keep their state outside Python, one to a module."""

import functools
import importlib

from mcts_gym.cloning.objects.classify import CLASSIFIERS
from mcts_gym.cloning.objects.kinds import Kind
from mcts_gym.cloning.simulators.base import Simulator

# By the package that is simulated. Each module is imported only when that is met.
_MODULES = {"mujoco": "mujoco", "ale_py": "atari", "Box2D": "box2d", "pybullet_utils": "bullet"}


def simulator_class(name: str) -> type[Simulator]:
    return importlib.import_module(f"{__name__}.{name}").SIMULATOR


def _classify(name: str, cls: type) -> Kind | None:
    return simulator_class(name).classify(cls)


for _package, _name in _MODULES.items():
    CLASSIFIERS[_package] = functools.partial(_classify, _name)
