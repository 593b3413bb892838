"""The `Simulator` of users' compiled rules.

Kernels see a state as a row of words, and any action as a whole number. So they know nothing of
arrays, floats or NamedTuples as states and actions.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mcts_gym.jit import jitable, jitable_like_rules
from mcts_gym.jit.bits import combine, shift_right
from mcts_gym.jit.states import LayoutTag, copy_row, pack, unpack, write_numbers
from mcts_gym.model.histories import ROOT, UNNUMBERED
from mcts_gym.model.protocol import UNCOUNTABLE, Action, Outcome, State
from mcts_gym.model.rules import Rules, check_result
from mcts_gym.model.simulator import STEPS, Key
from mcts_gym.runtime.compiled_simulator import CompiledSimulator, key_of
from mcts_gym.runtime.generator import CompiledGenerator
from mcts_gym.runtime.random_numbers import SplitMix64

METHODS = (
    *("", "player", "action_count", "action_at", "count_and_draw"),
    *("step", "outcome_count", "outcome", "state_index", "observe", "determinize"),
)
NO_CALL, PLAYER, COUNT, ACTION_AT, PICK = range(5)
STEP, OUTCOME_COUNT, OUTCOME, INDEX, OBSERVE, DETERMINIZE = range(5, len(METHODS))

HISTORY_WORDS = 2  # After a hidden state come hashes of its history and of its legal actions.
GIVEN_ACTION = -1  # The continuous action that `action_from` has last made.


Answer = TypeVar("Answer")


class PackedState(NamedTuple):
    """A state, wherever it lies. One that a step returns lasts only until the next step."""

    row: np.ndarray


@dataclass(slots=True)
class RulesCall:
    """The call of the rules that is under way, so that Python can repeat it if it fails."""

    method: int = NO_CALL
    action: int = 0
    index: int = 0  # Or a random number, or the size of an observation.
    rng_position: int = 0


@jitable_like_rules
class ListedActions(NamedTuple):
    """Actions that are whole numbers already."""

    def decoded(self, action: int) -> Action:
        return action


@jitable_like_rules
class BoxActions(NamedTuple):
    """Continuous actions. Each whole number stands for a uniformly drawn point of the box."""

    low: np.ndarray
    high: np.ndarray
    is_single_precision: bool
    normalised: np.ndarray  # The entries, from 0 to 1, of the point that GIVEN_ACTION stands for.
    entries: np.ndarray  # Of the latest action,
    latest: np.ndarray  # and the same in the box's shape.

    def decoded(self, action: int) -> Action:
        key = combine(0, action)
        for at in range(len(self.low)):
            drawn = shift_right(combine(key, at), 11) * 2.0**-53
            fraction = self.normalised[at] if action == GIVEN_ACTION else drawn
            entry = min(self.low[at] + (self.high[at] - self.low[at]) * fraction, self.high[at])
            self.entries[at] = np.float32(entry) if self.is_single_precision else entry
        return self.latest


@jitable
class Absent(NamedTuple):
    """Stands for a part of `PackedRules` that this kind of problem has no use for."""


@jitable
class PlayerReturns(NamedTuple):
    """What a `MaxNSimulator` keeps of the players' rewards."""

    rewards: np.ndarray  # Of the latest step.
    totals: np.ndarray
    weights: np.ndarray  # The discount on the next step's rewards, and that of one step.
    root_player: int
    is_zero_sum: bool  # Then the rules give only player 0's reward.


@jitable
class Particles(NamedTuple):
    """The states that a `PackedHistorySimulator` starts from."""

    rows: np.ndarray
    seen: np.ndarray  # The latest step's observation,
    reward: np.ndarray  # its reward,
    words: np.ndarray  # and the bits of both.


@jitable
class PackedRules(NamedTuple):
    """Calls a user's rules on copies of packed states, so that they cannot harm stored ones."""

    rules: Rules
    tag: LayoutTag
    actions: ListedActions | BoxActions
    generator: CompiledGenerator  # From the stream that `step` is given.
    asked: np.ndarray  # The state of the latest step or outcome,
    given: np.ndarray  # the copy that the latest call was given,
    result: np.ndarray  # and the state that they returned.
    call: RulesCall
    particles: Particles | Absent = Absent()
    returns: PlayerReturns | Absent = Absent()

    def begin(self, method: int, state: PackedState) -> None:
        self.call.method = method
        copy_row(self.tag, state.row, self.given)

    def end(self, answer: Answer) -> Answer:
        self.call.method = NO_CALL
        return answer

    def player(self, state: PackedState) -> int:
        self.begin(PLAYER, state)
        player = self.end(self.rules.player(unpack(self.tag, self.given)))
        if self.is_player(player) or self.action_count(state) == 0:
            return int(player)
        self.begin(PLAYER, state)
        raise ValueError(
            "It must return a number below the player_count, which is 2 unless CompiledModel is "
            "given another"
        )

    def is_player(self, player: int) -> bool:
        return player < 2

    def action_count(self, state: PackedState) -> int:
        self.begin(COUNT, state)
        return self.end(checked_count(self.rules.action_count(unpack(self.tag, self.given))))

    def action_at(self, state: PackedState, index: int) -> int:
        self.begin(ACTION_AT, state)
        self.call.index = index
        return self.end(self.rules.action_at(unpack(self.tag, self.given), int(index)))

    def count_and_draw(self, state: PackedState, random_u32: int) -> tuple[int, int]:
        self.begin(PICK, state)
        self.call.index = random_u32
        count, action = self.rules.count_and_draw(unpack(self.tag, self.given), random_u32)
        return self.end((checked_count(count), action))

    def step(
        self, state: PackedState, action: int, rng: SplitMix64
    ) -> tuple[PackedState, float, bool]:
        self.begin(STEP, state)
        copy_row(self.tag, state.row, self.asked)
        self.call.action, self.call.rng_position = action, rng.position[0]
        given, decoded = unpack(self.tag, self.given), self.actions.decoded(action)
        reward, ends = step_into(self.result, self.tag, self.rules, given, decoded, self.generator)
        return self.end((PackedState(self.result), reward, ends))

    def outcome_count(self, state: PackedState, action: int) -> int:
        self.begin(OUTCOME_COUNT, state)
        self.call.action = action
        return self.end(self.rules.outcome_count(unpack(self.tag, self.given), action))

    def outcome(
        self, state: PackedState, action: int, index: int
    ) -> tuple[float, PackedState, float, bool]:
        self.begin(OUTCOME, state)
        copy_row(self.tag, state.row, self.asked)
        self.call.action, self.call.index = action, index
        given = unpack(self.tag, self.given)
        probability, reward, ends = outcome_into(
            self.result, self.tag, self.rules, given, action, index
        )
        return self.end((probability, PackedState(self.result), reward, ends))

    def state_index(self, state: PackedState) -> int:
        self.begin(INDEX, state)
        return self.end(self.rules.state_index(unpack(self.tag, self.given)))

    def observe(self, state: PackedState, features: np.ndarray) -> int:
        self.begin(OBSERVE, state)
        self.call.index = len(features)
        return self.end(observe_into(features, self.rules, unpack(self.tag, self.given)))


@jitable
def checked_count(count: int) -> int:
    if not 0 <= count <= UNCOUNTABLE:
        raise ValueError("The number of actions must be from 0 to 2**31 - 1")
    return int(count)


# These three hold the arrays that the rules allocate, and so must be able to free them.


@jitable_like_rules
def step_into(
    row: np.ndarray,
    tag: LayoutTag,
    rules: Rules,
    state: State,
    action: Action,
    rng: CompiledGenerator,
) -> tuple[float, bool]:
    result = rules.step(state, action, rng)
    check_result(tag, "step", result)
    after, reward, terminated = result
    pack(tag, after, row)
    return float(reward), bool(terminated)


@jitable_like_rules
def outcome_into(
    row: np.ndarray, tag: LayoutTag, rules: Rules, state: State, action: int, index: int
) -> tuple[float, float, bool]:
    result = rules.outcome(state, action, index)
    check_result(tag, "outcome", result)
    probability, after, reward, terminated = result
    pack(tag, after, row)
    return float(probability), float(reward), bool(terminated)


@jitable_like_rules
def observe_into(features: np.ndarray, rules: Rules, state: State) -> int:
    count = write_numbers(rules.observe(state), features, 0)
    if count != len(features):
        raise ValueError("It must always return as many numbers as the network takes.")
    return count


@jitable
class PackedSimulator(CompiledSimulator):
    """A `CompiledSimulator` whose rules are `PackedRules`."""

    def key(self, state: PackedState, depth: int) -> Key:
        return key_of(state.row, depth)

    def action_from(self, state: PackedState, normalised: Sequence[float]) -> int:
        given_action = self.rules.actions.normalised
        for at in range(len(given_action)):
            given_action[at] = normalised[at]
        return GIVEN_ACTION

    def observe(self, state: PackedState, features: np.ndarray) -> None:
        self.rules.observe(state, features)

    def store(self, column: Any, row: int, state: PackedState) -> None:
        copy_row(self.rules.tag, state.row, column[row])

    def load(self, column: Any, row: int) -> PackedState:
        return PackedState(column[row])

    def write_numbers(self, state: PackedState, numbers: np.ndarray) -> None:
        write_numbers(unpack(self.rules.tag, state.row), numbers, 0)

    def conformed(self, state: PackedState) -> PackedState:
        return state

    def holds(self, column: Any, row: int, state: PackedState) -> bool:
        for place in range(len(state.row)):  # noqa: SIM110 (Numba has no generators here)
            if column[row, place] != state.row[place]:
                return False
        return True


@jitable
class PackedHistorySimulator(PackedSimulator):
    """Does for compiled rules what a `HistoryModel` does for any model."""

    def rollout_step(self, state: PackedState, action: Action) -> Outcome:
        rows = self.rules.particles.rows
        if state.row[-2] == ROOT and len(rows) > 1:
            state = PackedState(rows[int(self.rng.random() * len(rows))])
        after, reward, terminated = self.rules.step(state, int(action), self.rng)
        self.meter[STEPS] += 1
        after.row[-2] = UNNUMBERED
        return after, self.finite(reward, state, action), bool(terminated)

    def step(self, state: PackedState, action: Action) -> Outcome:
        history = combine(state.row[-2], action)
        after, reward, terminated = self.rollout_step(state, action)
        if not terminated:
            self.rules.particles.reward[0] = reward
            self.number(after, history)
        return after, reward, terminated

    def number(self, state: PackedState, history: int) -> None:
        """Mark a state with a hash of what it shows and allows, after an earlier history."""
        particles, count, legal = self.rules.particles, self.action_count(state), 0
        self.rules.observe(state, particles.seen)
        for index in range(count if count < UNCOUNTABLE else 0):
            legal = combine(legal, self.action_at(state, index))
        state.row[-2], state.row[-1] = combine(key_of(particles.words, history), legal), legal

    def key(self, state: PackedState, depth: int) -> Key:
        return combine(state.row[-2], depth)

    def store(self, column: Any, row: int, state: PackedState) -> None:
        copy_row(self.rules.tag, state.row, column[row])
        column[row, -2], column[row, -1] = state.row[-2], state.row[-1]

    def holds(self, column: Any, row: int, state: PackedState) -> bool:
        return bool(column[row, -2] == state.row[-2])

    def as_outcome(self, column: Any, row: int, state: PackedState) -> PackedState:
        if column[row, -1] == state.row[-1]:
            state.row[-2] = column[row, -2]
        return state

    def write_numbers(self, state: PackedState, numbers: np.ndarray) -> None:
        seen = self.rules.particles.seen
        self.rules.observe(state, seen)
        for at in range(min(len(seen), len(numbers))):
            numbers[at] = seen[at]
