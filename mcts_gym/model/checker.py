"""Watches a search's own calls of a Python model.

A model that changes nothing is called no more often for it. One that does has some calls repeated
with the same luck, since a cache or a scratch pad is no breach: only a changed answer is.
"""

import functools
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from mcts_gym.introspect.generators import global_rng_state
from mcts_gym.introspect.objects import Snapshot, attributes_of, is_immutable, leaf_values, same
from mcts_gym.model.dependencies import Dependencies
from mcts_gym.model.protocol import (
    Action,
    Outcome,
    State,
    check_hashable,
    draws_actions,
    listed_actions,
    not_finite,
)
from mcts_gym.model.simulator import STEP_LIMIT, STEPS

# So many calls are watched, and after them one in each quadrupling of the count.
_WATCHED_CALLS = 256
_WATCHED_STATES = 32
_FIRST_CALLS = 4
_CONFIRMING_CALLS = 64


class Call(NamedTuple):
    state: State
    action: Action
    luck: Any  # The generator's state before it.
    answer: Any


class CheckedModel:
    """For one search, whose `meter` counts the calls made here.

    Attributes:
        next_watched: The step from which the search should call `sample` here again.
        hides_chance: The model has answered one call in two ways, though `rng` gave the same.
    """

    def __init__(self, model: Any, root: State, rng: np.random.Generator, meter: Any) -> None:
        self.next_watched, self.hides_chance = 0, False
        self._model, self._root, self._rng, self._meter = model, root, rng, meter
        self._root_actions, self._global_rng_state = self._actions_of(root), global_rng_state()
        self._attributes = {
            name: (value, Snapshot(value, model)) for name, value in attributes_of(model).items()
        }
        self._first_calls: list[Call] = []
        self._chanceless: dict[tuple[State, Action], Call] = {}
        self._next_review = 0

    @functools.cached_property
    def reach(self) -> Dependencies:
        return Dependencies([self._model, self._root], ("sample", "legal_actions", "player"))

    def sample(self, state: State, action: Action) -> Outcome:
        steps, luck = self._meter[STEPS], self._rng.bit_generator.state
        self.next_watched = steps + 1 if steps < _WATCHED_CALLS else 4 * steps
        is_reviewed = steps >= self._next_review or steps >= _WATCHED_CALLS
        if (is_reviewed or steps < _WATCHED_STATES) and not is_immutable(state):
            outcome = self._sample_watching_state(state, action, luck)
        else:
            outcome = self._sample(state, action)
        call = Call(state, action, luck, _answer(outcome))
        if self._rng.bit_generator.state == luck and _hash_of(state) is not None:
            earlier = self._chanceless.setdefault((state, action), call)
            if earlier.answer != call.answer:
                self._explain_changed_answer()
        if is_reviewed:
            self._review(call)
        return outcome

    def confirm_determinism(self) -> bool:
        """Repeat calls that seemed free of chance, before anything is claimed to be proven."""
        calls = itertools.cycle(reversed(self._chanceless.values()))
        if not all(map(self._repeats, itertools.islice(calls, _CONFIRMING_CALLS))):
            self._explain_changed_answer()
        return not self.hides_chance

    def _sample(self, state: State, action: Action) -> Outcome:
        self._meter[STEPS] += 1
        return checked_outcome(self._model.sample(state, action, self._rng), state, action)

    def _sample_again(self, state: State, action: Action, luck: Any) -> Outcome:
        source = self._rng.bit_generator
        present, source.state = source.state, luck
        outcome = self._sample(state, action)
        source.state = present
        return outcome

    def _is_out_of_steps(self) -> bool:
        return self._meter[STEPS] >= self._meter[STEP_LIMIT]

    def _repeats(self, call: Call) -> bool:
        if self._is_out_of_steps():
            return True
        return bool(_answer(self._sample_again(call.state, call.action, call.luck)) == call.answer)

    def _sample_watching_state(self, state: State, action: Action, luck: Any) -> Outcome:
        model, seen = self._model, (_hash_of(state), self._actions_of(state))
        snapshot, before = Snapshot(state, model), leaf_values(state, model)
        outcome = self._sample(state, action)
        if not snapshot.has_changed():
            return outcome
        after = leaf_values(outcome, model)
        is_breach = seen != (_hash_of(state), self._actions_of(state)) or (
            outcome[0] is state and len(leaf_values(state, model)) == len(before)
        )
        if not (is_breach or self._is_out_of_steps() or self._has_chance_of_its_own()):
            is_breach = leaf_values(self._sample_again(state, action, luck), model) != after
        if is_breach:
            snapshot.restore()
            raise changes_its_state(state, action)
        return outcome

    def _review(self, call: Call) -> None:
        """Where the model's attributes have changed, ask whether its answers have."""
        if len(self._first_calls) < _FIRST_CALLS:
            self._first_calls.append(call)
        else:
            self._next_review = 4 * self._meter[STEPS]
        if self.hides_chance or not self._changed_attributes():
            return
        calls = [*self._first_calls, call, call]
        if self._actions_of(self._root) != self._root_actions or not all(map(self._repeats, calls)):
            self._explain_changed_answer()

    def _explain_changed_answer(self) -> None:
        changed = [] if self.hides_chance else self._changed_attributes()
        if changed and not self._has_chance_of_its_own():
            for name in changed:
                value, snapshot = self._attributes[name]
                snapshot.restore()
                object.__setattr__(self._model, name, value)
            raise changes_itself(type(self._model).__name__, changed)
        self.hides_chance = True

    def _changed_attributes(self) -> list[str]:
        present = attributes_of(self._model)
        return [
            name
            for name, (value, snapshot) in self._attributes.items()
            if (not same(present.get(name), value) or snapshot.has_changed())
            and name in self.reach.reads
        ]

    def _has_chance_of_its_own(self) -> bool:
        reach = self.reach
        return bool(
            reach.generators
            or reach.has_hidden_randomness
            or global_rng_state() != self._global_rng_state
        )

    def _actions_of(self, state: State) -> list[Action]:
        return (
            [] if draws_actions(self._model) else list(listed_actions(self._model, state))[:1_000]
        )


def _answer(outcome: Outcome) -> Any:
    """What a repeat must match. States that are objects need not equal their like."""
    after, reward, terminated = outcome
    return after if is_immutable(after) else None, float(reward), bool(terminated)


def _hash_of(state: State) -> int | None:
    """A state that only a rollout passes through need have none."""
    try:
        return hash(state)
    except TypeError:
        return None


def changes_itself(owner: str, names: list[str]) -> ValueError:
    return ValueError(
        f"{owner} changes its own {' and '.join(names)} in place, and then answers the same call "
        "differently. A model holds no episode: keep what changes in the state, and draw all "
        "chance from rng."
    )


def changes_its_state(state: State, action: Action) -> ValueError:
    return ValueError(
        f"sample changes the state that it is given in place (action {action!r} in {state!r}). A "
        "planner comes back to each state: build a new one, copying any list or array in it."
    )


def checked_outcome(outcome: Any, state: State, action: Action) -> tuple[State, float, bool]:
    check_hashable("Actions", action)
    try:
        after, reward, terminated = outcome
        is_finite = math.isfinite(reward)
    except (TypeError, ValueError):
        raise TypeError(
            "sample must return (next_state, reward, terminated), with one number as the reward; "
            f"for action {action!r} in state {state!r} it returned {outcome!r}."
        ) from None
    if not is_finite:
        raise not_finite("reward", reward, state, action)
    return after, reward, terminated
