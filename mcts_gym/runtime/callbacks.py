"""Running a kernel as machine code on a Python model, whose simulator it calls back.

The kernel works on the same tables as it would in Python. States, actions and keys stay Python's
objects, and reach it as references.
"""

import array
import collections
import dataclasses
import functools
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from mcts_gym.jit import Function, jitable
from mcts_gym.jit.loading import compiler, types_of
from mcts_gym.jit.references import Reference, call, keep_only
from mcts_gym.model.numbers import MAX_NUMBERS
from mcts_gym.model.protocol import Action, Outcome, State, Stretch
from mcts_gym.model.simulator import Column, Key, PriorWeights
from mcts_gym.runtime.index import DictIndex
from mcts_gym.runtime.python_simulator import PythonSimulator
from mcts_gym.runtime.tables import as_record

_NUMBERS = (int, float, np.number, np.bool_, type(None))

# Those of a `PythonSimulator`'s methods that are called as they are.
Methods = collections.namedtuple(
    "Methods",
    "sign action_count action_at uniform_action step roll_ahead key alternate_key as_outcome "
    "write_numbers random rollout_u32 seed_simulation seed_rollout set_next_uniform has_drawn "
    "rng_state may_have_drawn evaluate prior_weights prior_weight rollout_action",
)


@jitable
class CallbackSimulator(NamedTuple):
    """Calls a `PythonSimulator` from compiled code. `Simulator` says what each method does."""

    root: State
    steps_left: int
    meter: np.ndarray
    is_game: bool
    has_evaluator: bool
    python: Methods
    step_in_rollout: Function  # Its results have a list of their own, so that they can go at once.
    decode_action: Function
    floats: np.ndarray  # Both sides can read and write these.
    first_floats: Function  # Returns Python's view of so many of them.

    def keep_only(self, state: State) -> None:
        """Empty the list that the state is in: that of rollouts' steps, or that of all else."""
        keep_only(state)

    def sign(self, state: State) -> int:
        return int(call(self.python.sign, state)) if self.is_game else 1

    def action_count(self, state: State) -> int:
        return int(call(self.python.action_count, state))

    def action_at(self, state: State, index: int) -> Action:
        return call(self.python.action_at, state, index)

    def uniform_action(self, state: State, random_u32: int) -> tuple[int, Action]:
        chosen = call(self.python.uniform_action, state, random_u32)
        return int(chosen[0]), chosen[1]

    def action_from(self, state: State, normalised: Sequence[float]) -> Action:
        return self.call_with_floats(self.decode_action, state, normalised)

    def step(self, state: State, action: Action) -> Outcome:
        outcome = call(self.python.step, state, action)
        return outcome[0], float(outcome[1]), bool(outcome[2])

    def rollout_step(self, state: State, action: Action) -> Outcome:
        outcome = call(self.step_in_rollout, state, action)
        keep_only(outcome)
        return outcome[0], float(outcome[1]), bool(outcome[2])

    def roll_ahead(self, state: State, count: int, discount: float) -> Stretch:
        played = call(self.python.roll_ahead, state, count, discount)
        return float(played[0]), float(played[1]), int(played[2]), played[3], bool(played[4])

    def key(self, state: State, depth: int) -> Key:
        return call(self.python.key, state, depth)

    def alternate_key(self, key: Key, number: int) -> Key:
        return call(self.python.alternate_key, key, number)

    def store(self, column: Column[State], row: int, state: State) -> None:
        column[row] = state

    def load(self, column: Column[State], row: int) -> State:
        return column[row]

    def holds(self, column: Column[State], row: int, state: State) -> bool:
        return bool(column[row] == state)

    def as_outcome(self, column: Column[State], row: int, state: State) -> State:
        return call(self.python.as_outcome, column, row, state)

    def write_numbers(self, state: State, numbers: np.ndarray) -> None:
        self.call_with_floats(self.python.write_numbers, state, numbers)

    def call_with_floats(self, function: Function, state: State, floats: Any) -> Any:
        count = min(len(floats), len(self.floats))
        for at in range(count):
            self.floats[at] = floats[at]
        result = call(function, state, call(self.first_floats, count))
        for at in range(count):
            floats[at] = self.floats[at]
        return result

    def random(self) -> float:
        return float(call(self.python.random))

    def rollout_u32(self) -> int:
        return int(call(self.python.rollout_u32))

    def seed_simulation(self, run: int) -> None:
        call(self.python.seed_simulation, run)

    def seed_rollout(self, run: int, depth: int) -> None:
        call(self.python.seed_rollout, run, depth)

    def set_next_uniform(self, uniform: float, spare: float) -> None:
        call(self.python.set_next_uniform, uniform, spare)

    def has_drawn(self) -> bool:
        return bool(call(self.python.has_drawn))

    def rng_state(self) -> int:
        return int(call(self.python.rng_state))

    def may_have_drawn(self, rng_before: int) -> bool:
        return bool(call(self.python.may_have_drawn, rng_before))

    def evaluate(self, state: State, depth: int) -> float:
        return float(call(self.python.evaluate, state, depth)) if self.has_evaluator else 0.0

    def prior_weights(self, state: State) -> PriorWeights:
        return call(self.python.prior_weights, state)

    def prior_weight(self, weights: PriorWeights, state: State, action: Action) -> float:
        return float(call(self.python.prior_weight, weights, state, action))

    def rollout_action(self, state: State, random_u32: int) -> tuple[int, Action]:
        chosen = call(self.python.rollout_action, state, random_u32)
        return int(chosen[0]), chosen[1]


@jitable
class CallbackIndex(NamedTuple):
    """Calls a `DictIndex` from compiled code."""

    find_key: Function
    nodes: dict[Key, int]

    def find(self, keys: Column[Key], key: Key) -> int:
        return int(call(self.find_key, keys, key))

    def add(self, keys: Column[Key], node: int) -> None:
        self.nodes[keys[node]] = node


class _Argument(NamedTuple):
    """A kernel's argument, in both forms."""

    given: object
    converted: object
    types: Hashable
    records: list[tuple[Any, np.void]]  # Each dataclass in it, with the copy that the kernel has.


class CallbackRunner:
    """Runs kernels as machine code, on the simulator and the tables of one Python search."""

    def __init__(self) -> None:
        self._results: list[object] = []
        self._rollout_results: list[object] = []  # Let go of at every step.
        self._rows: list[object] = []  # Of arrays of objects. They last until the kernel returns.
        self._last_arguments: dict[int, _Argument] = {}

    def run(self, kernel: Function, *arguments: object) -> None:
        """Call a kernel. An argument that it had in the last call is not converted again."""
        known = self._last_arguments
        converted = [known.get(id(each)) or self._argument(each) for each in arguments]
        self._last_arguments = {id(each.given): each for each in converted}
        values = tuple(each.converted for each in converted)
        code = compiler().calling_python(kernel, values, tuple(each.types for each in converted))
        if code is None:
            return kernel(*arguments)
        records = [pair for each in converted for pair in each.records]
        for own, copy in records:
            for name in copy.dtype.names or ():
                copy[name] = getattr(own, name)
        try:
            code(*values)
        finally:
            for results in (self._results, self._rollout_results, self._rows):
                results.clear()
            for own, copy in records:
                for name, value in zip(copy.dtype.names or (), copy.item(), strict=True):
                    setattr(own, name, value)

    def _argument(self, given: object) -> _Argument:
        records: list[tuple[Any, np.void]] = []
        converted = self._converted(given, records)
        return _Argument(given, converted, types_of(converted), records)

    def _converted(self, value: Any, records: list[tuple[Any, np.void]]) -> object:
        if type(value) is array.array:
            return np.frombuffer(value, value.typecode)
        if isinstance(value, _NUMBERS):
            return value
        if type(value) is np.ndarray:
            return Reference(value, self._rows) if value.dtype.hasobject else value
        if isinstance(value, tuple):
            return cast(Any, value)._make([self._converted(part, records) for part in value])
        if isinstance(value, PythonSimulator):
            return self._simulator(value)
        if type(value) is DictIndex:
            return CallbackIndex(self._reference(value.find), self._reference(value))
        if dataclasses.is_dataclass(value):
            records.append((value, cast(np.void, as_record(value))))
            return records[-1][1]
        return self._reference(value)

    def _reference(self, value: object, results: list[object] | None = None) -> Any:
        return Reference(value, self._results if results is None else results)

    def _simulator(self, sim: PythonSimulator) -> CallbackSimulator:
        reference, floats = self._reference, np.zeros(max(MAX_NUMBERS, sim.action_size))
        return CallbackSimulator(
            root=reference(sim.root),
            steps_left=int(sim.steps_left),
            meter=np.frombuffer(sim.meter, np.int64),
            is_game=sim.is_game,
            has_evaluator=sim.has_evaluator,
            python=Methods._make(reference(getattr(sim, name)) for name in Methods._fields),
            step_in_rollout=reference(sim.rollout_step, self._rollout_results),
            decode_action=reference(lambda state, floats: sim.action_from(state, floats.tolist())),
            floats=floats,
            first_floats=reference(functools.cache(lambda count: floats[:count])),
        )
