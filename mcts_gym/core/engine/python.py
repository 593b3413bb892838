"""Kernels as plain Python, for any model."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mcts_gym.core.budget import UNLIMITED
from mcts_gym.core.engine.base import Engine
from mcts_gym.core.guide import Guide
from mcts_gym.core.index import DictIndex, Index
from mcts_gym.core.model import State
from mcts_gym.core.python_simulator import PythonSimulator


class PythonEngine(Engine):
    compiled = False

    def __init__(
        self,
        model: Any,
        root: State,
        rng: np.random.Generator,
        guide: Guide,
        steps_left: int = UNLIMITED,
    ) -> None:
        self.root, self.guide, self.model = root, guide, model
        self.sim = PythonSimulator(model, root, rng, guide, steps_left)

    def run(self, kernel: Callable[..., Any], *arguments: Any) -> Any:
        return kernel(*arguments)

    def column(self, kind: Any, rows: int) -> Any:
        return [0] * rows

    def state_in(self, column: Any, row: int) -> State:
        return column[row]

    def _empty_index(self, capacity: int) -> Index:
        return DictIndex()
