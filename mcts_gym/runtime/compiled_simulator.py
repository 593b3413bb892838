"""The `Simulator` of compiled rules, which Numba inlines into a kernel."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from mcts_gym.guidance.compiled import CompiledHeuristic, weight_in
from mcts_gym.jit import jitable
from mcts_gym.jit.bits import GOLDEN, combine, scramble, wrapping_add
from mcts_gym.jit.states import conform, load_state, store_state, words_of, write_numbers
from mcts_gym.model.protocol import UNCOUNTABLE, Action, Outcome, State, Stretch, Transition
from mcts_gym.model.rules import Rules
from mcts_gym.model.simulator import STEPS, Key
from mcts_gym.runtime.random_numbers import U32_BITS, SplitMix64, index_for


class NonFiniteRewardError(Exception):
    """Raised by compiled code, which cannot format a message; the details are in `fault`."""


@jitable
def key_of(words: Iterable[int], depth: int) -> int:
    """Hash a state's words as a sum, one term for each, so that no term waits for another."""
    digest, salt = scramble(depth), 0
    for word in words:
        salt = wrapping_add(salt, GOLDEN)
        digest = wrapping_add(digest, scramble(word ^ salt))
    return digest


@jitable
class CompiledSimulator(NamedTuple):
    """Calls the built-in rules, on flat states. `Simulator` says what each method does."""

    rules: Rules
    rng: SplitMix64  # The model's.
    search_rng: SplitMix64
    rollout_rng: SplitMix64
    root: State
    steps_left: int
    has_hidden_randomness: bool
    meter: np.ndarray
    fault_state: np.ndarray  # Where a reward was not finite: the state,
    fault: np.ndarray  # and the action and its reward.
    evaluator: CompiledHeuristic
    rollout_policy: CompiledHeuristic
    prior: CompiledHeuristic

    def random(self) -> float:
        return self.search_rng.random()

    def rollout_u32(self) -> int:
        return self.rollout_rng.bits(U32_BITS)

    def seed_simulation(self, run: int) -> None:
        self.rng.jump_to(run, 0)

    def set_next_uniform(self, uniform: float, spare: float) -> None:
        self.rng.set_next_uniform(uniform)

    def seed_rollout(self, run: int, depth: int) -> None:
        self.rollout_rng.jump_to(run, depth)

    def has_drawn(self) -> bool:
        return self.rng.has_moved()

    def rng_state(self) -> int:
        return self.rng.position[0]

    def may_have_drawn(self, rng_before: int) -> bool:
        return self.has_hidden_randomness or self.rng_state() != rng_before

    def keep_only(self, state: State) -> None:
        pass

    def confirm_determinism(self) -> bool:
        return True  # Compiled rules can hide randomness only in ways that their code shows.

    def key(self, state: State, depth: int) -> Key:
        return key_of(words_of(state), depth)

    def alternate_key(self, key: Key, number: int) -> Key:
        return combine(key, number)

    def store(self, column: Any, row: int, state: State) -> None:
        store_state(column, row, state)

    def load(self, column: Any, row: int) -> State:
        return load_state(column, row, self.root)

    def holds(self, column: Any, row: int, state: State) -> bool:
        return bool(load_state(column, row, self.root) == state)

    def as_outcome(self, column: Any, row: int, state: State) -> State:
        return state

    def write_numbers(self, state: State, numbers: np.ndarray) -> None:
        write_numbers(state, numbers, 0)

    def sign(self, state: State) -> int:
        return 1 if self.rules.player(state) == 0 else -1

    def action_count(self, state: State) -> int:
        return int(self.rules.action_count(state))

    def action_at(self, state: State, index: int) -> Action:
        return int(self.rules.action_at(state, index))

    def step(self, state: State, action: Action) -> Outcome:
        after, reward, terminated = self.rules.step(state, int(action), self.rng)
        self.meter[STEPS] += 1
        return self.conformed(after), self.finite(reward, state, action), bool(terminated)

    def rollout_step(self, state: State, action: Action) -> Outcome:
        return self.step(state, action)

    def play_ahead(self, state: State, steps: np.ndarray, discount: float) -> Stretch:
        return 0.0, 1.0, 0, state, False

    def roll_ahead(self, state: State, count: int, discount: float) -> Stretch:
        return 0.0, 1.0, 0, state, False

    def outcome_count(self, state: State, action: Action) -> int:
        return int(self.rules.outcome_count(state, action))

    def outcome(self, state: State, action: Action, index: int) -> Transition:
        probability, after, reward, terminated = self.rules.outcome(state, action, index)
        reward = self.finite(reward, state, action)
        return float(probability), self.conformed(after), reward, bool(terminated)

    def state_index(self, state: State) -> int:
        return int(self.rules.state_index(state))

    def observe(self, state: State, features: np.ndarray) -> None:
        for at in range(len(features)):
            features[at] = 0
        self.rules.write_observation(state, features)

    def evaluate(self, state: State, depth: int) -> float:
        if not self.evaluator.is_given() or depth >= self.steps_left:
            return 0.0
        return self.evaluator.value(self, state)

    def prior_weights(self, state: State) -> int:
        return self.prior.row_for(self, state) if self.prior.is_given() else 0

    def prior_weight(self, weights: int, state: State, action: Action) -> float:
        return weight_in(self.prior, weights, action)

    def rollout_action(self, state: State, random_u32: int) -> tuple[int, Action]:
        policy = self.rollout_policy
        if policy.is_given():
            count, row, total = self.action_count(state), policy.row_for(self, state), 0.0
            for index in range(count):
                total += weight_in(policy, row, self.action_at(state, index))
            left = random_u32 * 2.0**-U32_BITS * total
            for index in range(count):
                left -= weight_in(policy, row, self.action_at(state, index))
                if left < 0:
                    return count, self.action_at(state, index)
        return self.uniform_action(state, random_u32)

    def uniform_action(self, state: State, random_u32: int) -> tuple[int, Action]:
        count, action = self.rules.count_and_draw(state, random_u32)
        return int(count), int(action)

    def conformed(self, state: State) -> State:
        """Return a state with the root's number types, so that equal states have equal keys."""
        return conform(state, self.root)

    def finite(self, reward: float, state: State, action: Action) -> float:
        """Return a reward, or note the step and raise if it is not finite."""
        if not abs(reward) < math.inf:  # Unlike `isfinite`, this compiles away for a constant.
            self.store(self.fault_state, 0, state)
            self.fault[0], self.fault[1] = action, reward
            raise NonFiniteRewardError
        return float(reward)


class DefaultRules:
    """What compiled code calls where a set of rules leaves an optional method out."""

    def action_at(self, state: State, index: int) -> int:
        return index

    def count_and_draw(self: Rules, state: State, random_u32: int) -> tuple[int, int]:
        """Return the number of actions and one of them, which rules may find in one pass."""
        count = int(self.action_count(state))
        return count, int(self.action_at(state, index_for(random_u32, count))) if count > 0 else 0

    def player(self, state: State) -> int:
        return 0

    def determinize(self, state: State, rng: object) -> State:
        return state

    def state_index(self, state: State) -> int:
        return -1

    def observe(self, state: State) -> State:
        return state


class ContinuousDefaults(DefaultRules):
    """The defaults for rules whose actions are points of a box."""

    def action_count(self, state: State) -> int:
        return UNCOUNTABLE
