"""The `Simulator` of any model, which calls the model's own Python methods."""

import array
import functools
import math
import operator
import random
from collections.abc import Callable, Iterable, Sequence
from typing import Any, cast

import numpy as np

from mcts_gym.arguments import as_generator
from mcts_gym.guidance.heuristics import Heuristics, RolloutPolicy
from mcts_gym.guidance.table import Table
from mcts_gym.introspect.generators import rng_state
from mcts_gym.jit.states import numbers_in
from mcts_gym.model.checker import CheckedModel
from mcts_gym.model.description import ModelDescription
from mcts_gym.model.histories import History, on_hidden_part
from mcts_gym.model.numbers import MAX_NUMBERS, visible_part
from mcts_gym.model.protocol import (
    UNCOUNTABLE,
    Action,
    Outcome,
    State,
    Stretch,
    Transition,
    as_sequence,
    listed_actions,
    not_finite,
    unknown_probabilities,
)
from mcts_gym.model.simulator import METER_CELLS, STEP_LIMIT, STEPS, Column, Key, PriorWeights
from mcts_gym.runtime.budget import UNLIMITED, stop_for_memory
from mcts_gym.runtime.continuous_actions import NormalisedActions
from mcts_gym.runtime.pcg import seekable_generator
from mcts_gym.runtime.random_numbers import U32_BITS, index_for, is_deterministic
from mcts_gym.runtime.remembered_steps import RememberedSteps

_SEQUENCES = frozenset({list, tuple, range})
_ROLLOUT_ROWS = 64  # Drawn at a time, since the episode may end long before the horizon.


class PythonSimulator:
    """Calls a model's own methods. `Simulator` says what each method here does."""

    def __init__(
        self,
        description: ModelDescription,
        root: State,
        rng: np.random.Generator,
        heuristics: Heuristics,
        steps_left: int,
    ) -> None:
        self.root, self.steps_left = root, steps_left
        self.meter = array.array("q", [0]) * METER_CELLS
        self.meter[STEP_LIMIT] = UNLIMITED
        self._description, self._model = description, cast(Any, description.model)
        self._heuristics = heuristics
        if isinstance(root, History):  # A user's functions take the states of the user's model.
            self._heuristics = Heuristics._make(
                on_hidden_part(each) if callable(each) else each for each in heuristics
            )
        self._sample_action = description.sample_action
        self._policy = self._heuristics.rollout_policy
        self._seed_generators(rng)

        self._sample: Callable[..., Outcome] = self._model.sample
        self._has_memory_limit = description.has_memory_limit
        # A rollout's states may be overwritten only if no heuristic could keep or hash them.
        is_guided = heuristics.rollout_policy is not None or heuristics.evaluator is not None
        self._sample_in_rollout: Callable[..., Outcome] = self._model.sample
        if description.sample_in_playout and not is_guided:
            self._sample_in_rollout = description.sample_in_playout
        self._play_steps = None if is_guided else description.play_steps
        self._checked: CheckedModel | None = None
        self._next_check = UNLIMITED
        if not description.is_trusted:
            self._checked = CheckedModel(description, root, self._rng, self.meter)
            self._next_check = 0

        self._listed_state = object()  # The last state whose actions were listed,
        self._listed: Sequence[Action] = ()  # and those actions.
        self._outcomes: list[Transition] = []
        self._last_rng_state: object = None
        self._rng_changes = 0
        self.is_game, self.has_evaluator = description.is_game, heuristics.evaluator is not None

    def _seed_generators(self, rng: np.random.Generator) -> None:
        # Python's generator is several times faster than NumPy's for single numbers.
        self.random = random.Random(int(rng.integers(2**63))).random
        generator = self._generator = seekable_generator(int(rng.integers(2**63)))
        self._rng, self.has_drawn = generator.rng, generator.has_moved
        self.seed_simulation, self.set_next_uniform = generator.jump_to, generator.set_next_uniform
        self._rollout_seed = int(rng.integers(2**63))
        self._rollout_rng = random.Random(self._rollout_seed)
        self.rollout_u32 = functools.partial(self._rollout_rng.getrandbits, U32_BITS)
        self._rollout_numbers, self._skipped = seekable_generator(self._rollout_seed), 0
        # With the model's generator, common random numbers would repeat each new action.
        self._action_rng = as_generator(int(rng.integers(2**63))) if self._sample_action else rng

    def remember_steps(self) -> None:
        if self._description.shows_all_draws:
            self._sample = RememberedSteps(self._model.sample, self._generator).sample

    @property
    def has_hidden_randomness(self) -> bool:
        checked = self._checked
        return bool(checked and (checked.has_varied or checked.dependencies.has_hidden_randomness))

    def confirm_determinism(self) -> bool:
        return self._checked is None or self._checked.confirm_determinism()

    def seed_rollout(self, run: int, depth: int) -> None:
        if self._play_steps:
            self._rollout_numbers.jump_to(run)
            self._skipped = depth
        else:
            self._rollout_rng.seed(self._rollout_seed + run)
            self._rollout_rng.getrandbits(U32_BITS * depth)

    def rng_state(self) -> int:
        state = rng_state(self._rng), self._checked and self._checked.dependencies.rng_state()
        self._rng_changes += state != self._last_rng_state
        self._last_rng_state = state
        return self._rng_changes

    def may_have_drawn(self, rng_before: int) -> bool:
        return self.has_hidden_randomness or self.rng_state() != rng_before

    def keep_only(self, state: State) -> None:
        pass

    def call_with_floats(self, function: Callable[..., Any], state: State, floats: Any) -> Any:
        return function(state, floats)

    @property
    def action_size(self) -> int:
        return self._normalised.size if self._sample_action else 1

    def key(self, state: State, depth: int) -> Key:
        return state, depth

    def alternate_key(self, key: Key, number: int) -> Key:
        return *key, number

    store: Any = staticmethod(operator.setitem)
    load: Any = staticmethod(operator.getitem)

    def holds(self, column: Column[State], row: int, state: State) -> bool:
        return bool(column[row] == state)

    def as_outcome(self, column: Column[State], row: int, state: History) -> History:
        stored, listed = column[row], self._model.legal_actions
        is_alike = self._sample_action or listed(stored) == listed(state)
        return History(state.hidden, stored.number, state.root) if is_alike else state

    def write_numbers(self, state: State, numbers: np.ndarray) -> None:
        found = getattr(state, "observation", None)
        if type(found) is np.ndarray and found.shape == numbers.shape and found.dtype.kind == "f":
            numbers[:] = found  # The usual case.
            return
        found = numbers_in(visible_part(state))
        if len(found) > MAX_NUMBERS:  # Such as a picture, of which every part should count.
            found = found[:: -(-len(found) // MAX_NUMBERS) | 1]
        numbers[: len(found)] = found[: len(numbers)]

    def sign(self, state: State) -> int:
        return 1 - 2 * self._description.player_of(state)

    def action_count(self, state: State) -> int:
        if self._sample_action:
            return UNCOUNTABLE
        if state is not self._listed_state:
            actions = self._model.legal_actions(state)
            self._listed = actions if type(actions) in _SEQUENCES else as_sequence(actions, state)
            self._listed_state = state
        return len(self._listed)

    def action_at(self, state: State, index: int) -> Action:
        if self._sample_action:
            return self._sample_action(state, self._action_rng)
        if state is not self._listed_state:
            self.action_count(state)
        return self._listed[index]

    def step(self, state: State, action: Action) -> Outcome:
        if self.meter[STEPS] >= self._next_check:
            return self._checked_step(state, action)
        after, reward, terminated = self._sample(state, action, self._rng)
        self.meter[STEPS] += 1
        if self._has_memory_limit and self._model.is_full:
            stop_for_memory(self.meter)
        if not math.isfinite(reward):
            raise not_finite("reward", reward, state, action)
        return after, float(reward), terminated

    def rollout_step(self, state: State, action: Action) -> Outcome:
        if self.meter[STEPS] >= self._next_check:
            return self._checked_step(state, action)
        after, reward, terminated = self._sample_in_rollout(state, action, self._rng)
        self.meter[STEPS] += 1
        if not math.isfinite(reward):
            raise not_finite("reward", reward, state, action)
        return after, float(reward), terminated

    def play_ahead(self, state: State, steps: np.ndarray, discount: float) -> Stretch:
        steps = steps[: self.meter[STEP_LIMIT] - self.meter[STEPS]]
        if self._play_steps is None or len(steps) == 0:
            return 0.0, 1.0, 0, state, False
        played = self._play_steps(state, steps, discount, self._rng)
        self.meter[STEPS] += played[2]
        if not math.isfinite(played[0]):
            raise not_finite("reward on the way", played[0], played[3])
        return played

    def roll_ahead(self, state: State, count: int, discount: float) -> Stretch:
        total, weight, taken, has_ended = 0.0, 1.0, 0, False
        while self._play_steps and taken < count and not has_ended:
            rows = min(count - taken, _ROLLOUT_ROWS)
            steps = self._rollout_numbers.rng.random((self._skipped + rows, self.action_size))
            steps, self._skipped = steps[self._skipped :], 0
            earned, fading, played, state, has_ended = self.play_ahead(state, steps, discount)
            total, weight, taken = total + weight * earned, weight * fading, taken + played
            if played < rows:
                break
        return total, weight, taken, state, has_ended

    def outcome_count(self, state: State, action: Action) -> int:
        if self._description.transitions:
            self._outcomes = list(self._description.transitions(state, action))
        else:
            rng_before, outcome = self.rng_state(), self.step(state, action)
            if not is_deterministic(self, rng_before, state, action, outcome):
                raise unknown_probabilities(state, action)
            self._outcomes = [(1.0, *outcome)]
        total = sum(outcome[0] for outcome in self._outcomes)
        if not math.isclose(total, 1, abs_tol=1e-6) or min(o[0] for o in self._outcomes) < 0:
            raise ValueError(
                f"The probabilities of action {action!r} in state {state!r} must be at least 0 "
                f"and sum to 1; they are {[outcome[0] for outcome in self._outcomes]}."
            )
        return len(self._outcomes)

    def outcome(self, state: State, action: Action, index: int) -> Transition:
        probability, after, reward, terminated = self._outcomes[index]
        if not math.isfinite(reward):
            raise not_finite("reward", reward, state, action)
        return float(probability), after, float(reward), terminated

    def evaluate(self, state: State, depth: int) -> float:
        evaluator = self._heuristics.evaluator
        if evaluator is None or depth >= self.steps_left:
            return 0.0
        value = self._row(evaluator, state) if isinstance(evaluator, Table) else evaluator(state)
        if not math.isfinite(value):
            raise not_finite("evaluator's value", value, state)
        return float(value)

    def prior_weights(self, state: State) -> PriorWeights:
        prior = self._heuristics.prior
        if prior is None:
            return {}
        if isinstance(prior, Table):
            return dict(enumerate(self._row(prior, state)))
        weights = prior(state)
        return weights if hasattr(weights, "get") else self._by_action(weights, state)

    def prior_weight(self, weights: PriorWeights, state: State, action: Action) -> float:
        weight = float(weights.get(action, 0.0))
        if not 0 <= weight < math.inf:
            raise not_finite("prior, which cannot be negative,", weight, state, action)
        return weight

    def rollout_action(self, state: State, random_u32: int) -> tuple[int, Action]:
        count = len(self._listed) if state is self._listed_state else self.action_count(state)
        if count == 0:
            return count, None
        if self._policy is not None:
            return count, self._chosen_by(self._policy, state, random_u32 / 2**U32_BITS)
        if self._sample_action:
            return count, self._sample_action(state, self._rng)
        return count, self._listed[random_u32 * count >> U32_BITS]  # `index_for`, without a call.

    def uniform_action(self, state: State, random_u32: int) -> tuple[int, Action]:
        count = self.action_count(state)
        if self._sample_action:
            return count, self._normalised.sampled(state, random_u32 / 2**U32_BITS)
        return count, self._listed[index_for(random_u32, count)] if count else None

    @functools.cached_property
    def action_from(self) -> Callable[[State, Sequence[float]], Action]:
        return self._normalised.action_from

    @functools.cached_property
    def _normalised(self) -> NormalisedActions:
        return NormalisedActions(self._description)

    def _chosen_by(self, policy: RolloutPolicy, state: State, uniform: float) -> Action:
        if isinstance(policy, Table):
            row = dict(enumerate(self._row(policy, state)))
            totals = np.cumsum([row.get(action, 0.0) for action in self._listed])
            chosen = np.searchsorted(totals, uniform * totals[-1], "right")
            return self._listed[int(chosen if totals[-1] > 0 else uniform * len(totals))]
        action = policy(state, self._rng)
        if not self._sample_action and action not in self._listed:
            raise ValueError(
                f"The rollout policy chose {action!r} in state {state!r}, where the legal "
                f"actions are {list(self._listed)}."
            )
        return action

    def _checked_step(self, state: State, action: Action) -> Outcome:
        assert self._checked is not None
        after, reward, terminated = self._checked.sample(state, action, self._rng)
        self._next_check = self._checked.next_check
        return after, float(reward), terminated

    def _by_action(self, weights: Iterable[float], state: State) -> dict[Action, float]:
        """Read a prior's array, which has an entry for each action of the space, as a mask has."""
        first = self._description.first_action
        by_action = dict(enumerate(weights, first))
        if unweighted := [a for a in listed_actions(self._model, state) if a not in by_action]:
            raise ValueError(
                f"The prior gave an array for the actions {first} to "
                f"{first + len(by_action) - 1}, but {unweighted[0]!r} is legal in "
                f"{state!r}. Give an entry for each action of the space, or {{action: weight}}."
            )
        return by_action

    def _row(self, table: Table, state: State) -> Any:
        state_index = self._description.state_index
        assert state_index is not None  # `Heuristics.check_fits` has seen that states are numbered.
        return table.rows[state_index(state)]
