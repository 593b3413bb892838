"""A wrapper that notices when a Python model breaks its contract, and says how to mend it.

A model may not change itself or the states that it is given, and must draw from `rng` alone. One
that changes nothing is called no more often for being checked. One that does has some calls
repeated with the same random numbers, since a cache is harmless: only a changed answer is a fault.
"""

import functools
import itertools
import math
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from mcts_gym.introspect.generators import global_rng_state
from mcts_gym.introspect.objects import Snapshot, attributes_of, is_immutable, leaf_values, same
from mcts_gym.model import protocol
from mcts_gym.model.dependencies import Dependencies
from mcts_gym.model.description import ModelDescription
from mcts_gym.model.protocol import Action, Outcome, State, listed_actions
from mcts_gym.model.simulator import STEP_LIMIT, STEPS, Meter
from mcts_gym.model.wrappers import ModelWrapper

_CHECKED_CALLS = 256  # After so many, one call is checked each time that the count quadruples.
_CHECKED_STATES = 32  # So many calls have their state compared before and after.
_FIRST_CALLS = 4  # These are kept, to be repeated if the model changes itself.
_CONFIRMING_CALLS = 64

RngState = Mapping[str, Any]


class SampleCall(NamedTuple):
    """A call of `sample`, with what is needed to repeat it."""

    state: State
    action: Action
    rng_state: RngState  # Before the call.
    answer: Hashable


class CheckedModel(ModelWrapper):
    """Checks the calls that one search makes with `rng`, and counts them, repeats too, in `meter`.

    Attributes:
        next_check: The search may call the model directly until it has made so many calls.
        has_varied: Whether one call has had two answers, although `rng` gave the same numbers.
    """

    def __init__(
        self, inner: ModelDescription, root: State, rng: np.random.Generator, meter: Meter
    ) -> None:
        super().__init__(inner)
        self.next_check, self.has_varied = 0, False
        self._root, self._rng, self._meter = root, rng, meter
        self._inner, self._samples_actions = inner, inner.samples_actions
        self._root_actions, self._global_rng_state = self._actions_of(root), global_rng_state()
        self._attributes = {
            name: (value, Snapshot(value, inner.model))
            for name, value in attributes_of(inner.model).items()
        }
        self._first_calls: list[SampleCall] = []
        self._deterministic: dict[tuple[State, Action], SampleCall] = {}
        self._next_review = 0

    @functools.cached_property
    def dependencies(self) -> Dependencies:
        return Dependencies([self._model, self._root], ("sample", "legal_actions", "player"))

    def sample(self, state: State, action: Action, rng: np.random.Generator) -> Outcome:
        steps, rng_state = self._meter[STEPS], rng.bit_generator.state
        self.next_check = steps + 1 if steps < _CHECKED_CALLS else 4 * steps
        is_reviewed = steps >= self._next_review or steps >= _CHECKED_CALLS
        if (is_reviewed or steps < _CHECKED_STATES) and not is_immutable(state):
            outcome = self._sample_watching_state(state, action, rng_state)
        else:
            outcome = self._sample(state, action)
        call = SampleCall(state, action, rng_state, _answer(outcome))
        if rng.bit_generator.state == rng_state and _hash_of(state) is not None:
            earlier = self._deterministic.setdefault((state, action), call)
            if earlier.answer != call.answer:
                self._explain_changed_answer()
        if is_reviewed:
            self._review(call)
        return outcome

    def confirm_determinism(self) -> bool:
        """Repeat calls that drew no random number, and return whether they answer as before."""
        calls = itertools.cycle(reversed(self._deterministic.values()))
        if not all(map(self._repeats, itertools.islice(calls, _CONFIRMING_CALLS))):
            self._explain_changed_answer()
        return not self.has_varied

    def _sample(self, state: State, action: Action) -> Outcome:
        self._meter[STEPS] += 1
        outcome = self._model.sample(state, action, self._rng)
        protocol.check_hashable("Actions", action)
        try:
            after, reward, terminated = outcome
            is_finite = self._inner.pays_each_player or math.isfinite(reward)
        except (TypeError, ValueError):
            hint = f" {protocol.EACH_PLAYER_HINT}" * self._inner.is_game
            raise TypeError(
                "sample must return (next_state, reward, terminated), with one number as the "
                f"reward; for action {action!r} in state {state!r} it returned {outcome!r}.{hint}"
            ) from None
        if self._inner.pays_each_player:
            reward = self._inner.rewards_of(reward, state, action)
        if not is_finite:
            raise protocol.not_finite("reward", reward, state, action)
        return after, reward, terminated

    def _sample_again(self, state: State, action: Action, rng_state: RngState) -> Outcome:
        source = self._rng.bit_generator
        current, source.state = source.state, rng_state
        outcome = self._sample(state, action)
        source.state = current
        return outcome

    def _is_out_of_steps(self) -> bool:
        return self._meter[STEPS] >= self._meter[STEP_LIMIT]

    def _repeats(self, call: SampleCall) -> bool:
        if self._is_out_of_steps():
            return True
        outcome = self._sample_again(call.state, call.action, call.rng_state)
        return bool(_answer(outcome) == call.answer)

    def _sample_watching_state(self, state: State, action: Action, rng_state: RngState) -> Outcome:
        model, seen = self._model, (_hash_of(state), self._actions_of(state))
        snapshot, before = Snapshot(state, model), leaf_values(state, model)
        outcome = self._sample(state, action)
        if not snapshot.has_changed():
            return outcome
        after = leaf_values(outcome, model)
        is_fault = seen != (_hash_of(state), self._actions_of(state)) or (
            outcome[0] is state and len(leaf_values(state, model)) == len(before)
        )
        if not (is_fault or self._is_out_of_steps() or self._has_own_randomness()):
            is_fault = leaf_values(self._sample_again(state, action, rng_state), model) != after
        if is_fault:
            snapshot.restore()
            raise ValueError(
                f"sample changes the state that it is given in place (action {action!r} in "
                f"{state!r}). A planner comes back to each state: build a new one, copying any "
                "list or array in it."
            )
        return outcome

    def _review(self, call: SampleCall) -> None:
        """Repeat the first calls if the model's attributes have changed since they were made."""
        if len(self._first_calls) < _FIRST_CALLS:
            self._first_calls.append(call)
        else:
            self._next_review = 4 * self._meter[STEPS]
        if self.has_varied or not self._changed_attributes():
            return
        calls = [*self._first_calls, call, call]
        if self._actions_of(self._root) != self._root_actions or not all(map(self._repeats, calls)):
            self._explain_changed_answer()

    def _explain_changed_answer(self) -> None:
        """Raise if the model has changed itself. Otherwise it must have a hidden generator."""
        changed = [] if self.has_varied else self._changed_attributes()
        if changed and not self._has_own_randomness():
            for name in changed:
                value, snapshot = self._attributes[name]
                snapshot.restore()
                object.__setattr__(self._model, name, value)
            raise changes_itself(type(self._model).__name__, changed)
        self.has_varied = True

    def _changed_attributes(self) -> list[str]:
        current = attributes_of(self._model)
        return [
            name
            for name, (value, snapshot) in self._attributes.items()
            if (not same(current.get(name), value) or snapshot.has_changed())
            and name in self.dependencies.reads
        ]

    def _has_own_randomness(self) -> bool:
        if self.dependencies.generators or self.dependencies.has_hidden_randomness:
            return True
        return global_rng_state() != self._global_rng_state

    def _actions_of(self, state: State) -> list[Action]:
        listed = () if self._samples_actions else listed_actions(self._model, state)
        return list(itertools.islice(listed, 1_000))


def _answer(outcome: Outcome) -> Hashable:
    """Return what a repeated call must match. States that are objects need not compare equal."""
    after, reward, terminated = outcome
    return after if is_immutable(after) else None, reward, bool(terminated)


def _hash_of(state: State) -> int | None:
    """Return a state's hash, or None: one that only a rollout passes through need not have any."""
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
