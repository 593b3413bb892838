"""What all planners have in common: their protocols, and how a search begins."""

from collections.abc import Sequence
from numbers import Real
from typing import Any, Protocol, runtime_checkable

import numpy as np

from mcts_gym.arguments import Seed
from mcts_gym.guidance.heuristics import Heuristics
from mcts_gym.introspect.libraries import is_built_in
from mcts_gym.model.description import ModelDescription
from mcts_gym.model.histories import hidden_part
from mcts_gym.model.protocol import Action, Model, State, check_hashable, listed_actions
from mcts_gym.model.rules_trial import check_rules_are_constant
from mcts_gym.runtime.budget import UNLIMITED
from mcts_gym.runtime.compiled_engine import compiled_engine_for
from mcts_gym.runtime.decision import Decision, Search
from mcts_gym.runtime.engine import Engine, PythonEngine


@runtime_checkable
class Planner(Protocol):
    """Settings for a search. A planner keeps nothing between calls."""

    def plan(self, model: Model, state: State, *, seed: Seed = None) -> Decision:
        """Search from a state. The same seed and count budget give the same decision."""


@runtime_checkable
class Remembering(Protocol):
    """A planner that hands its work to the caller, who may give it back at the next move.

    `Agent` does so if it is told to, or else if the planner has a true ``reuses_by_default``.
    """

    @property
    def can_reuse(self) -> bool:
        """Whether these settings allow `search` a `reuse`."""

    def search(self, model: Model, state: State, *, seed: Seed = None, reuse: Any = None) -> Search:
        """Do as `plan` does, starting from an earlier search of the episode if one is given."""


def check_reuse(reuse: object, kind: type) -> None:
    if not (reuse is None or isinstance(reuse, kind)):
        raise TypeError(
            f"reuse must be None or the {kind.__name__} that an earlier search returned, not "
            f"{type(reuse).__name__}. Only Agent takes reuse=True or False."
        )


def check_takes_histories(planner: object, reuse: bool = False) -> None:
    """Refuse one of the package's planners if it would take a particle for the true state."""
    if not getattr(planner, "_takes_histories", not is_built_in(type(planner))):
        raise ValueError(
            f"{type(planner).__name__} needs to know the state, so it cannot plan with "
            "full_state=False. Use Auto, UCT, Gumbel, ICEM or MonteCarlo."
        )
    if reuse and is_built_in(type(planner)) and not getattr(planner, "reuses_by_default", False):
        raise ValueError("With full_state=False a tree is grown afresh at each move: drop reuse.")


def checked_root(description: ModelDescription, state: State) -> State:
    """Return the state to plan from, or raise if it is impossible or offers no choice."""
    state = description.checked_state(state)
    if description.samples_actions:
        return state
    actions = listed_actions(description.model, state)
    if len(actions) == 0:
        raise ValueError(
            f"State {state!r} is terminal, so there is nothing to plan. Reset the environment, "
            "or plan from an earlier state."
        )
    check_hashable("Actions", actions[0])
    if _looks_like_a_mask(actions):
        raise ValueError(
            f"legal_actions returned {actions!r}, which looks like a mask. Return the actions "
            "themselves, as np.flatnonzero(mask) does."
        )
    return state


def shows_states(planner: object) -> bool:
    """Return whether a planner may hand states to a user's code, such as an evaluator."""
    has_policy = getattr(planner, "policy", None) is not None
    return (
        not is_built_in(type(planner)) or has_policy or any(map(callable, Heuristics.of(planner)))
    )


def _looks_like_a_mask(actions: Sequence[Action]) -> bool:
    is_binary = all(isinstance(each, Real | np.bool_) and each in (0, 1) for each in actions)
    return is_binary and len(set(actions)) < len(actions)


def engine_for(
    description: ModelDescription,
    root: State,
    rng: np.random.Generator,
    heuristics: Heuristics,
    steps_left: int = UNLIMITED,
) -> Engine:
    """Return the fastest engine for a model. The root must have been through `checked_root`."""
    heuristics.check_fits(description)
    is_compiled = heuristics.run_compiled_in(description)
    check_rules_are_constant(description, hidden_part(root))
    kind = compiled_engine_for(description, root) if is_compiled else PythonEngine
    return kind(description, root, rng, heuristics, steps_left)
