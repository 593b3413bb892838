"""The policies that Auto's episodes can follow. Each writes its action as normalised entries."""

import functools
from typing import Any, NamedTuple

import numpy as np

from mcts_gym.guidance.observation_policy import ObservationPolicy
from mcts_gym.jit import Function, jitable
from mcts_gym.jit.references import call
from mcts_gym.model.protocol import UNCOUNTABLE, Action, State
from mcts_gym.model.simulator import Column, ContinuousSimulator, Key, Simulator
from mcts_gym.planners.learning.action_value import ActionValue, TDLearner, best_level
from mcts_gym.planners.learning.episodes import ALL_LEGAL
from mcts_gym.planners.learning.inputs import Scaling
from mcts_gym.runtime.compiled_engine import compiled_for
from mcts_gym.runtime.index import MISSING, Index

# The kinds of policy. The last two need states that later steps do not overwrite.
LINEAR, ACTION_VALUE, GIVEN, GRAPH, ONE_STEP = range(5)
MAX_SLOTS = 62  # The bits of `Episodes.legal`.


@jitable
class Slots(NamedTuple):
    """Gives each listed action a slot, which is the same in every state. There may be none."""

    size: int
    python_slot: Any = None  # For `PythonSlots`, since a NamedTuple's subclass can add no field.

    def of(self, action: Action) -> int:
        return action % self.size if self.size else 0

    def legal(self, sim: Simulator, state: State, count: int) -> int:
        if self.size in (0, count):
            return ALL_LEGAL
        legal = 0
        for index in range(count):
            legal |= 1 << self.of(sim.action_at(state, index))
        return legal

    def index_of(self, sim: Simulator, state: State, count: int, slot: int) -> int:
        """Return the position, among a state's legal actions, of the one in a slot."""
        index = slot % count
        for _ in range(count):
            if self.of(sim.action_at(state, index)) == slot:
                break
            index = (index + 1) % count
        return index


@jitable
class PythonSlots(Slots):
    """The slots of a Python model, whose actions can be any objects."""

    def of(self, action: Action) -> int:
        return int(call(self.python_slot, action)) if self.size else 0


def slot_among(size: int, numbers: dict[Action, int], action: Action) -> int:
    """Return a Python action's slot. Those that are not whole numbers are numbered as met."""
    if type(action) is not int and not isinstance(action, int | np.integer):
        action = numbers.setdefault(action, len(numbers))
    return int(action) % size


@jitable
class LearntPolicies(NamedTuple):
    """The linear policy and the action value's greedy one."""

    scaling: Scaling
    value: ActionValue
    has_slots: bool
    inputs: np.ndarray
    scores: np.ndarray

    def choose(
        self,
        kind: int,
        weights: np.ndarray,
        numbers: np.ndarray,
        depth: int,
        legal: int,
        entries: np.ndarray,
    ) -> int:
        """Return the chosen slot or, if there are none, write the action's entries."""
        inputs, value, scores = self.inputs, self.value, self.scores
        self.scaling.write(numbers, depth, inputs)
        if kind == LINEAR:
            for output in range(len(scores)):
                scores[output] = 0.0
                for at in range(len(inputs)):
                    scores[output] += weights[output, at] * inputs[at]
            for entry in range(len(entries)):
                entries[entry] = min(max(0.5 + scores[entry], 0.0), 1.0)
            return best_level(scores, 0, len(scores), legal) if self.has_slots else 0
        value.evaluate(inputs)
        level = 0
        for entry in range(len(entries)):
            level = best_level(value.outputs, 1 + entry * value.levels, value.levels, legal)
            entries[entry] = level / max(value.levels - 1, 1)
        return level


class CompiledCalls:
    """Lets Python call the learnt policies as machine code, which they need no model for."""

    def __init__(self, policies: LearntPolicies) -> None:
        self.choose = functools.partial(_compiled_choice(), policies)


@functools.cache
def _compiled_choice() -> Function:
    """Compile `choose`, whose arguments have the same types whatever the problem."""
    vector = np.zeros(1)
    value = TDLearner(3, 1, 0, np.random.default_rng(0)).value
    policies = LearntPolicies(Scaling(vector, vector, 1.0, 1.0), value, False, vector, vector)
    examples = policies, LINEAR, np.zeros((1, 1)), vector, 0, ALL_LEGAL, vector
    return compiled_for(LearntPolicies.choose, *examples)


@jitable
class GraphPolicy(NamedTuple):
    """The best action in each state that a GraphSearch has sampled."""

    lookup: Index
    keys: Column[Key]
    actions: Column[Action]
    is_sampled: np.ndarray

    def choose(self, sim: Simulator, state: State, count: int, entries: np.ndarray) -> None:
        """Write the action, if the graph has one for this state."""
        node = self.lookup.find(self.keys, sim.key(state, 0))
        if node != MISSING and self.is_sampled[node]:
            for index in range(count):
                if sim.action_at(state, index) == self.actions[node]:
                    entries[0] = (index + 0.5) / count


@jitable
class NoPolicy(NamedTuple):
    """Stands for the user's policy where none is given."""

    def choose(self, sim: Simulator, state: State, count: int, entries: np.ndarray) -> Action:
        return sim.action_at(state, 0)


@jitable
class GivenPolicy(NamedTuple):
    """The user's policy, which only a Python model's simulator can call."""

    action_in: Function  # `given_action`, for this policy.

    def choose(self, sim: Any, state: State, count: int, entries: np.ndarray) -> Action:
        return sim.call_with_floats(self.action_in, state, entries)


def given_action(
    policy: ObservationPolicy, sim: ContinuousSimulator, state: State, entries: np.ndarray
) -> Action:
    """Return the policy's own action, and write the entries that come nearest to it."""
    action, count = policy(state), sim.action_count(state)
    if count < UNCOUNTABLE:
        legal = [sim.action_at(state, index) for index in range(count)]
        if action not in legal:
            raise ValueError(
                f"The policy chose {action!r} in state {state!r}, where the legal actions "
                f"are {legal}."
            )
        entries[0] = (legal.index(action) + 0.5) / count
        return legal[legal.index(action)]
    low, high = (np.ravel(sim.action_from(state, [end] * len(entries))) for end in (0.0, 1.0))
    entries[:] = 0.5
    if low.dtype.kind in "fiu" and np.size(action) == len(low) == len(entries):
        np.divide(np.ravel(action) - low, high - low, out=entries, where=high > low)
    np.clip(entries, 0, 1, out=entries)
    return action


class Policies(NamedTuple):
    """All that an episode's policy may need. The graph cannot leave the process that made it."""

    scaling: Scaling
    value: ActionValue
    slots: int
    action_size: int
    action_numbers: dict[Action, int]
    given: ObservationPolicy | None
    graph: GraphPolicy | None

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle only the weights that have been learnt, which are a small part of all."""
        weights, updates = self.value.weights, self.value.updates
        rows = np.flatnonzero((updates[:, 0] > 0) | (np.arange(len(weights)) < self.scaling.size))
        value = self.value._replace(weights=weights[rows], updates=updates[:0])
        fields = tuple(self._replace(value=value, graph=None))
        return _with_all_weights, (fields, rows, len(weights))


def _with_all_weights(fields: tuple[Any, ...], rows: np.ndarray, row_count: int) -> Policies:
    policies = Policies._make(fields)
    weights = np.zeros((row_count, policies.value.weights.shape[1]))
    weights[rows] = policies.value.weights
    return policies._replace(value=policies.value._replace(weights=weights))
