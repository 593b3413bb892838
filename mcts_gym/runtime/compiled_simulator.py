"""The simulator of compiled rules. Its methods say what `PythonSimulator`'s do too."""

import math
from typing import Any, NamedTuple

from mcts_gym.guidance.compiled import CompiledHeuristic, weight_in
from mcts_gym.jit import jitable
from mcts_gym.jit.bits import GOLDEN, combine, scramble, wrapping_add
from mcts_gym.jit.states import conform, load_state, store_state, words_of
from mcts_gym.model.protocol import UNCOUNTABLE, Action, State
from mcts_gym.model.simulator import STEPS
from mcts_gym.runtime.random_numbers import U32_BITS, SplitMix64, index_for


class NonFiniteRewardError(Exception):
    """Raised by compiled code, which cannot format a message; the details are in `fault`."""


@jitable
def key_of(words: Any, depth: int) -> int:
    """A sum of hashes, one for each place, so that none has to wait for the last."""
    digest, salt = scramble(depth), 0
    for word in words:
        salt = wrapping_add(salt, GOLDEN)
        digest = wrapping_add(digest, scramble(word ^ salt))
    return digest


@jitable
class CompiledSimulator(NamedTuple):
    rules: Any
    rng: SplitMix64  # The model's.
    search_rng: SplitMix64
    rollout_rng: SplitMix64
    root: State
    steps_left: int  # In the episode, from the root.
    has_hidden_randomness: bool  # Whether the model could draw numbers without `draws` showing it.
    meter: Any
    fault_state: Any
    fault: Any  # The action and its reward.
    evaluator: CompiledHeuristic
    rollout_policy: CompiledHeuristic
    prior: CompiledHeuristic

    def random(self) -> float:
        return self.search_rng.random()

    def rollout_u32(self) -> int:
        return self.rollout_rng.bits(U32_BITS)

    def seed_simulation(self, run: int) -> None:
        """Give the model the same random numbers as every other simulation with this `run`."""
        self.rng.jump_to(run, 0)

    def set_next_uniform(self, draw: float, spare: float) -> None:
        """Fix the first uniform number of the model's next call, for stratified sampling.

        `spare` is an independent one, for generators that serve two draws from one word.
        """
        self.rng.set_next_uniform(draw)

    def seed_rollout(self, run: int, depth: int) -> None:
        """Likewise for a rollout's choices, matched by depth."""
        self.rollout_rng.jump_to(run, depth)

    def has_drawn(self) -> bool:
        """Whether the model has drawn from its `rng` since `seed_simulation` was last called."""
        return self.rng.has_moved()

    def rng_state(self) -> Any:
        """A token that changes whenever the model uses chance."""
        return self.rng.position[0]

    def confirm_determinism(self) -> bool:
        """Before claiming a proof: False if a last look finds chance in steps that seemed certain.

        Compiled rules can hide it only in ways that their code shows.
        """
        return True

    def key(self, state: State, depth: int) -> Any:
        return key_of(words_of(state), depth)

    def alternate_key(self, key: Any, number: int) -> Any:
        """Another key for the same state and depth."""
        return combine(key, number)

    def store(self, column: Any, row: int, state: State) -> None:
        """With `key`, `load` and `holds`, all that kernels know of how a state is kept."""
        store_state(column, row, state)

    def load(self, column: Any, row: int) -> State:
        return load_state(column, row, self.root)

    def holds(self, column: Any, row: int, state: State) -> bool:
        return bool(load_state(column, row, self.root) == state)

    def sign(self, state: State) -> int:
        """+1 where the player to move maximises, -1 where they minimise."""
        return 1 if self.rules.player(state) == 0 else -1

    def action_count(self, state: State) -> int:
        return int(self.rules.action_count(state))

    def action_at(self, state: State, index: int) -> Action:
        return int(self.rules.action_at(state, index))

    def step(self, state: State, action: Action) -> tuple[State, float, bool]:
        after, reward, terminated = self.rules.step(state, int(action), self.rng)
        self.meter[STEPS] += 1
        return self.conformed(after), self.finite(reward, state, action), bool(terminated)

    def rollout_step(self, state: State, action: Action) -> tuple[State, float, bool]:
        """Like `step`, but the state returned lasts only until the next call."""
        return self.step(state, action)

    def outcome_count(self, state: State, action: Action) -> int:
        return int(self.rules.outcome_count(state, action))

    def outcome(self, state: State, action: Action, index: int) -> tuple[float, State, float, bool]:
        chance, after, reward, terminated = self.rules.outcome(state, action, index)
        reward = self.finite(reward, state, action)
        return float(chance), self.conformed(after), reward, bool(terminated)

    def state_index(self, state: State) -> int:
        return int(self.rules.state_index(state))

    def observe(self, state: State, features: Any) -> None:
        """Write the observation's numbers. Python has the environment to ask instead."""
        for at in range(len(features)):
            features[at] = 0
        self.rules.write_observation(state, features)

    def evaluate(self, state: State, depth: int) -> float:
        """The leaf value. Nothing follows the episode's last step, whatever the evaluator says."""
        if not self.evaluator.is_given() or depth >= self.steps_left:
            return 0.0
        return self.evaluator.value(self, state)

    def prior_weights(self, state: State) -> Any:
        """To be read with `weight`. With no prior, all are 0."""
        return self.prior.row_for(self, state) if self.prior.is_given() else 0

    def prior_weight(self, weights: Any, state: State, action: Action) -> float:
        return weight_in(self.prior, weights, action)

    def rollout_action(self, state: State, random_u32: int) -> tuple[int, Action]:
        """How many actions there are, and the rollout policy's choice."""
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
        """How many actions there are, and a uniform choice that the ticket fixes."""
        count, action = self.rules.count_and_draw(state, random_u32)
        return int(count), int(action)

    def conformed(self, state: State) -> State:
        """Return a state with the root's number types, so that equal states have equal keys."""
        return conform(state, self.root)

    def finite(self, reward: float, state: State, action: Action) -> float:
        if not abs(reward) < math.inf:  # Unlike `isfinite`, this compiles away for a constant.
            self.store(self.fault_state, 0, state)
            self.fault[0], self.fault[1] = action, reward
            raise NonFiniteRewardError
        return float(reward)


class DefaultRules:
    """What compiled code calls where a set of rules leaves an optional method out."""

    def action_at(self, state: State, index: int) -> int:
        return index

    def count_and_draw(self: Any, state: State, random_u32: int) -> tuple[int, int]:
        """How many actions are legal, and one of them. Rules may do both in one move generation."""
        count = int(self.action_count(state))
        return count, int(self.action_at(state, index_for(random_u32, count))) if count > 0 else 0

    def player(self, state: State) -> int:
        return 0

    def state_index(self, state: State) -> int:
        return -1

    def observe(self, state: State) -> Any:
        return state


class ContinuousDefaults(DefaultRules):
    def action_count(self, state: State) -> int:
        return UNCOUNTABLE
