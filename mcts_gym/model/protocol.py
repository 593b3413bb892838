"""The generative model that planners sample."""

import math
from collections.abc import Iterable, Mapping, Sequence, Sized
from typing import Any, Protocol, runtime_checkable

import numpy as np

from mcts_gym.introspect.generators import rng_state

State = Any
Action = Any
Outcome = tuple[State, float, bool]  # The next state, the reward, and whether the episode ends.
# Several steps: their discounted rewards, the discount on later ones, their number, the last state,
# and whether the episode has ended.
Stretch = tuple[float, float, int, State, bool]
Transition = tuple[float, State, float, bool]  # An outcome, after its probability.

# The action count of a state whose actions can be sampled but not listed.
UNCOUNTABLE = 2**31 - 1
MAX_PLAYERS = 32
EACH_PLAYER_HINT = (
    "For a reward for each player, give the model a player_count above 2, or zero_sum = False."
)


@runtime_checkable
class Model(Protocol):
    """A problem's rules, which hold no episode. States and actions are immutable and hashable.

    Any object with these two methods is a model. It may also have:

    - ``player(state)``: 0 maximises, 1 minimises. Turns need not alternate.
    - ``player_count``, if above 2, or ``zero_sum = False``: a step's reward is then a tuple, with
      one for each player, and all maximise their own.
    - ``determinize(state, rng)``: in a game, a state with all that the player to move has not seen
      drawn afresh.
    - ``transitions(state, action)``: ``[(probability, next_state, reward, terminated)]``,
      which `solve` needs wherever `sample` is random.
    - ``initial_state()``: where a game starts.
    - ``return_range``: the least and the greatest return that can follow any state.
    - ``pays_at_end``: True if only an episode's last step has a reward. The range then holds
      under a discount or a horizon too.
    - ``first_action``: the action that an array from a prior starts with, if that is not 0.
    - ``max_actions``: the most legal actions that any state has.
    - ``state_count``, ``state_index(state)`` and ``state_at(index)``: a numbering, for `Table`.
    - ``sample_action(state, rng)``: a random action, where there are too many to list.

    `ModelDescription` has the whole list, with what the package's own models add to it.
    """

    def legal_actions(self, state: State) -> Sequence[Action]:
        """Return a state's actions, always in the same order. A terminal state has none."""

    def sample(self, state: State, action: Action, rng: np.random.Generator) -> Outcome:
        """Draw ``(next_state, reward, terminated)`` with `rng` alone. The reward is player 0's."""


def check_hashable(kind: str, value: object) -> None:
    try:
        hash(value)
    except TypeError:
        raise TypeError(
            f"{kind} must be immutable and hashable, but {value!r} is not. Use a tuple."
        ) from None


def listed_actions(model: Model, state: State) -> Sequence[Action]:
    """Return a state's legal actions as a sequence, whatever collection the model gives."""
    return as_sequence(model.legal_actions(state), state)


def as_sequence(actions: object, state: State) -> Sequence[Action]:
    """Put whatever `legal_actions` returned in an order that is the same in every process."""
    if isinstance(actions, set | frozenset):
        return sorted(actions, key=repr)
    if (
        isinstance(actions, Sized)
        and hasattr(actions, "__getitem__")
        and not isinstance(actions, Mapping)
    ):
        return actions  # type: ignore[return-value]
    if isinstance(actions, Iterable):
        return list(actions)
    raise TypeError(
        f"legal_actions must return a list of actions, empty at a terminal state; for {state!r} "
        f"it returned {actions!r}."
    )


def deterministic_transition(model: Model, state: State, action: Action) -> list[Transition]:
    """Stand in for `transitions` in a model that has none. A random step is refused."""
    rng = np.random.default_rng(0)
    before = rng_state(rng)
    outcome = model.sample(state, action, rng)
    if rng_state(rng) != before:
        raise unknown_probabilities(state, action)
    return [(1.0, *outcome)]


def unknown_probabilities(state: State, action: Action) -> ValueError:
    return ValueError(
        f"Action {action!r} in state {state!r} is random, and the model does not give its "
        "probabilities. Give it transitions(state, action), or estimate with a planner."
    )


def checked_rewards(
    rewards: Any, count: int, what: str, state: State, action: Action = None
) -> tuple[float, ...]:
    """Return a finite number for each player, or raise."""
    try:
        numbers = () if isinstance(rewards, Mapping) else tuple(map(float, rewards))
    except (TypeError, ValueError):
        numbers = ()
    if len(numbers) != count:
        raise TypeError(
            f"The {what} in a game of {count} players is a tuple of {count} numbers, one for each; "
            f"in state {state!r} it was {rewards!r}."
        )
    if not math.isfinite(total := sum(numbers)):
        raise not_finite(what, total, state, action)
    return numbers


def not_finite(what: str, value: float, state: State, action: Action = None) -> ValueError:
    where = f"state {state!r}" if action is None else f"action {action!r} in state {state!r}"
    return ValueError(f"The {what} for {where} is {value}; it must be a finite number.")
