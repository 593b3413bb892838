"""What runs a kernel, and makes its tables."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from mcts_gym.guidance.heuristics import Heuristics
from mcts_gym.model.description import ModelDescription
from mcts_gym.model.protocol import State
from mcts_gym.model.simulator import Simulator
from mcts_gym.runtime.budget import UNLIMITED
from mcts_gym.runtime.index import DictIndex, Index, add_all
from mcts_gym.runtime.python_simulator import PythonSimulator
from mcts_gym.runtime.tables import Columns, Record, as_record, kinds_in


class Engine(ABC):
    """Kernels may write states and actions otherwise than the model does. An engine translates.

    Attributes:
        root: The state that is planned from, as the model writes it.
        most_states: The most rows that a table of states may have.
    """

    sim: Simulator
    root: State
    heuristics: Heuristics
    description: ModelDescription
    compiled: bool
    most_states: int = UNLIMITED

    @abstractmethod
    def run(self, kernel: Callable[..., Any], *arguments: Any) -> Any: ...

    @abstractmethod
    def column(self, kind: Any, rows: int) -> Any:
        """A column of zeros."""

    @abstractmethod
    def state_in(self, column: Any, row: int) -> State: ...

    @abstractmethod
    def _empty_index(self, capacity: int) -> Index: ...

    def kernel_state(self, state: State) -> State:
        """One of the model's states, as an argument for a kernel."""
        return state

    def model_action(self, action: Any) -> Any:
        """A kernel's action, as the model's user would write it."""
        return int(action) if self.compiled else action

    def as_column(self, values: np.ndarray) -> Any:
        """Return an array in the form that kernels index fastest: as it is, or as a list."""
        return values if self.compiled else values.tolist()

    def record(self, start: Record) -> Record:
        """A dataclass of numbers, in the form in which kernels can change it."""
        return as_record(start) if self.compiled else start

    def table(self, layout: type[Columns], rows: int) -> Columns:
        return layout(*(self.column(kind, rows) for kind in kinds_in(layout).values()))

    def with_room(self, holder: Any, name: str, rows: int) -> Any:
        """Return a NamedTuple of tables with one of them copied into a table of `rows` rows.

        If that table has a `key` column, the `lookup` is rebuilt for the `used.nodes` keys.
        """
        old = getattr(holder, name)
        new = self.table(type(old), rows)
        for old_column, new_column in zip(old, new, strict=True):
            new_column[: len(old_column)] = old_column
        if hasattr(new, "key"):
            holder = holder._replace(lookup=self.index(new.key, holder.used.nodes))
        return holder._replace(**{name: new})

    def index(self, keys: Any, count: int = 0) -> Index:
        """An index with room for the whole column of keys, holding the first `count`."""
        index = self._empty_index(len(keys))
        # Even for none, so that it compiles before any clock runs.
        self.run(add_all, index, keys, int(count))
        return index


class PythonEngine(Engine):
    compiled = False

    def __init__(
        self,
        description: ModelDescription,
        root: State,
        rng: np.random.Generator,
        heuristics: Heuristics,
        steps_left: int = UNLIMITED,
    ) -> None:
        self.root, self.heuristics, self.description = root, heuristics, description
        self.sim = PythonSimulator(description, root, rng, heuristics, steps_left)

    def run(self, kernel: Callable[..., Any], *arguments: Any) -> Any:
        return kernel(*arguments)

    def column(self, kind: Any, rows: int) -> Any:
        return [0] * rows

    def state_in(self, column: Any, row: int) -> State:
        return column[row]

    def _empty_index(self, capacity: int) -> Index:
        return DictIndex()
