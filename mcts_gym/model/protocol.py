"""The generative model that planners sample, and questions that can be put to any model."""

import math
from collections.abc import Iterable, Mapping, Sequence, Sized
from typing import Any, Protocol, runtime_checkable

import numpy as np

from mcts_gym.introspect.generators import rng_state

State = Any
Action = Any
Outcome = tuple[State, float, bool]  # The next state, the reward, and whether the episode ends.
Transition = tuple[float, State, float, bool]  # An outcome, after its probability.

# The action count of a state whose actions can be drawn but not listed.
UNCOUNTABLE = 2**31 - 1


@runtime_checkable
class Model(Protocol):
    """A problem's rules, holding no episode. States and actions are immutable and hashable.

    Any object with these two methods is a model. It may also have:

    - ``player(state)``: 0 maximises, 1 minimises. Turns need not alternate.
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
    """

    def legal_actions(self, state: State) -> Sequence[Action]:
        """The actions of a state, always in the same order; empty at a terminal state."""

    def sample(
        self, state: State, action: Action, rng: np.random.Generator
    ) -> tuple[State, float, bool]:
        """Draw ``(next_state, reward, terminated)`` with `rng` alone. The reward is player 0's."""


def require_model(model: Any) -> None:
    lists_actions = hasattr(model, "legal_actions") or hasattr(model, "sample_action")
    if isinstance(model, type) or not (lists_actions and hasattr(model, "sample")):
        raise TypeError(
            f"{model!r} is not a model: it needs legal_actions(state) and "
            "sample(state, action, rng). For a Gymnasium environment, use Agent(env, planner) "
            "or env.unwrapped.model."
        )


def checked_state(model: Any, state: State) -> State:
    """The state as the model writes it, or an error if the model cannot be in it."""
    if hasattr(model, "check_state"):
        return model.check_state(state)
    check_hashable("States", state)
    return state


def check_hashable(kind: str, value: Any) -> None:
    try:
        hash(value)
    except TypeError:
        raise TypeError(
            f"{kind} must be immutable and hashable, but {value!r} is not. Use a tuple."
        ) from None


def listed_actions(model: Any, state: State) -> Sequence[Action]:
    return as_sequence(model.legal_actions(state), state)


def as_sequence(actions: Any, state: State) -> Sequence[Action]:
    """Whatever `legal_actions` returned, in an order that is the same in every process."""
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


def is_game(model: Any) -> bool:
    return bool(getattr(model, "two_player", hasattr(model, "player")))


def player_of(model: Any, state: State) -> int:
    player = model.player(state) if hasattr(model, "player") else 0
    if player not in (0, 1):
        raise ValueError(
            f"player({state!r}) must be 0 (maximises) or 1 (minimises), not {player!r}."
        )
    return int(player)


def draws_actions(model: Any) -> bool:
    """Whether actions are drawn, because there are too many to list."""
    return getattr(model, "sample_action", None) is not None


def may_keep(model: Any, states: int) -> bool:
    """Whether so many states can be held for the next move, on top of what it will make."""
    return bool(2 * states <= getattr(model, "room_for_states", math.inf))


def random_action(model: Any, state: State, rng: np.random.Generator) -> Action:
    if draws_actions(model):
        return model.sample_action(state, rng)
    legal = listed_actions(model, state)
    return legal[int(rng.integers(len(legal)))]


def deterministic_transition(model: Model, state: State, action: Action) -> list[Transition]:
    """What `transitions` would be, for a model that has none but samples without chance."""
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


def not_finite(what: str, value: Any, state: State, action: Action = None) -> ValueError:
    where = f"state {state!r}" if action is None else f"action {action!r} in state {state!r}"
    return ValueError(f"The {what} for {where} is {value}; it must be a finite number.")
