"""What runs a kernel and makes its tables, and the engine that does so for a Python model."""

import array
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from mcts_gym.guidance.heuristics import Heuristics
from mcts_gym.jit import Function
from mcts_gym.model.description import ModelDescription
from mcts_gym.model.protocol import Action, State
from mcts_gym.model.simulator import Column, Key, Simulator
from mcts_gym.runtime.budget import UNLIMITED
from mcts_gym.runtime.callbacks import CallbackRunner
from mcts_gym.runtime.index import DictIndex, Index, add_all
from mcts_gym.runtime.python_games import python_simulator
from mcts_gym.runtime.python_simulator import PythonSimulator
from mcts_gym.runtime.tables import ColumnKind, Columns, Record, as_record, kinds_in, typed_column

_MOST_ROWS = 2**28


class Engine(ABC):
    """Runs kernels on one model, and translates the states and actions that they work with.

    Attributes:
        root: The state that is planned from, as the model writes it.
        compiled: Whether the model's rules are compiled into kernels.
        is_worth_compiling: Whether `run_with_callbacks` is to compile for a Python model.
        most_states: The most rows that a table of states may have.
    """

    sim: Simulator
    root: State
    heuristics: Heuristics
    description: ModelDescription
    compiled: bool
    most_states: int = UNLIMITED
    is_worth_compiling = False

    @abstractmethod
    def run(self, kernel: Function, *arguments: object) -> Any:
        """Call a kernel."""

    def run_with_callbacks(self, kernel: Function, *arguments: object) -> None:
        """Do as `run` does, but compile the kernel even for a Python model, which it calls back.

        All that the model returns stays in memory until the kernel calls `Simulator.keep_only`.
        """
        self.run(kernel, *arguments)

    @abstractmethod
    def column(self, kind: ColumnKind, rows: int) -> Any:
        """Return a column of zeros, of one of the kinds in `tables`."""

    @abstractmethod
    def state_in(self, column: Column[State], row: int) -> State:
        """Return a stored state as the model writes it."""

    @abstractmethod
    def _empty_index(self, capacity: int) -> Index: ...

    def remember_steps(self) -> None:  # noqa: B027 (compiled steps are quicker to play again)
        """Keep the outcomes of deterministic steps, for a search that will repeat them."""

    def kernel_state(self, state: State) -> State:
        """Return one of the model's states in the form that a kernel takes."""
        return state

    def model_action(self, action: Action) -> Action:
        """Return a kernel's action as the model's user would write it."""
        return int(action) if self.compiled else action

    def as_column(self, values: np.ndarray) -> Any:
        """Return an array in the form that kernels index fastest: as it is, or as Python's own."""
        return values if self.compiled else array.array(values.dtype.char, values.tobytes())

    def record(self, start: Record) -> Record:
        """Return a dataclass of numbers in the form in which kernels can change it."""
        return as_record(start) if self.compiled else start

    def table(self, layout: type[Columns], rows: int) -> Columns:
        """Return a table of zeros, whose layout is a NamedTuple class of columns."""
        if rows > _MOST_ROWS:
            raise ValueError(
                f"This search needs a table of {rows:,} rows, and the limit is {_MOST_ROWS:,}. "
                "If a state has that many actions, use UCT, which samples them."
            )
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
            holder = holder._replace(lookup=self._larger_index(holder, new.key))
        return holder._replace(**{name: new})

    def index(self, keys: Column[Key], count: int = 0) -> Index:
        """Return an index with room for a whole column of keys, holding the first `count`."""
        index = self._empty_index(len(keys))
        if count:
            self.run(add_all, index, keys, int(count))
        return index

    def _larger_index(self, holder: Any, keys: Column[Key]) -> Index:
        return self.index(keys, holder.used.nodes)


class PythonEngine(Engine):
    """Runs kernels for any model: as plain Python, or as machine code that calls it back."""

    compiled = False
    sim: PythonSimulator

    def __init__(
        self,
        description: ModelDescription,
        root: State,
        rng: np.random.Generator,
        heuristics: Heuristics,
        steps_left: int = UNLIMITED,
    ) -> None:
        self.root, self.heuristics, self.description = root, heuristics, description
        self.sim = python_simulator(description, root, rng, heuristics, steps_left)
        self._callbacks = CallbackRunner()

    def run(self, kernel: Function, *arguments: object) -> Any:
        return kernel(*arguments)

    def run_with_callbacks(self, kernel: Function, *arguments: object) -> None:
        (self._callbacks.run if self.is_worth_compiling else self.run)(kernel, *arguments)

    def remember_steps(self) -> None:
        self.sim.remember_steps()

    def column(self, kind: ColumnKind, rows: int) -> Any:
        return typed_column(kind, rows)

    def state_in(self, column: Column[State], row: int) -> State:
        return column[row]

    def _empty_index(self, capacity: int) -> Index:
        return DictIndex()

    def _larger_index(self, holder: Any, keys: Column[Key]) -> Index:
        return DictIndex(holder.lookup)  # A copy need not hash the states again.
