"""A problem with hidden state, as a model whose states are histories.

This is the model of POMCP ("Monte-Carlo Planning in Large POMDPs", Silver and Veness, 2010). Each
simulation draws one particle at the root and carries it along. But two states are equal whenever
the same was done and seen on the way to them, so no statistic of a search can depend on the rest.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from mcts_gym.model.numbers import parts_of
from mcts_gym.model.protocol import Action, Outcome, State, listed_actions

ROOT = 0  # The number of the empty history.
UNNUMBERED = -1  # That of any history in a rollout.
# What the hidden model says of itself that is just as true of its histories.
_PASSED_ON = frozenset(
    {
        *("action_name", "action_size", "action_space", "first_action", "max_actions"),
        *("is_full", "observation_size", "pays_at_end", "return_range", "room_for_states"),
        "state_count",
    }
)


class History:
    """What has been done and seen since the root, with one hidden state that agrees with it.

    Attributes:
        number: Tells it from the other histories of its root.
    """

    __slots__ = ("hidden", "number", "root")

    def __init__(self, hidden: State, number: int, root: "RootHistory") -> None:
        self.hidden, self.number, self.root = hidden, number, root

    @property
    def observation(self) -> Any:
        return self.root.observe(self.hidden)

    def __hash__(self) -> int:
        return self.number

    def __eq__(self, other: object) -> bool:
        return isinstance(other, History) and (self.number, self.root) == (other.number, other.root)

    def __repr__(self) -> str:
        with np.printoptions(precision=3, threshold=12, edgeitems=2, linewidth=200):
            return f"<{' '.join(str(self.observation).split())}>"


class RootHistory(History):
    """The real episode so far, with the particles of the belief about it.

    Attributes:
        actions: Those that are legal in every particle, or None if they are the first one's.
    """

    __slots__ = ("actions", "numbers", "observe", "particles")

    def __init__(
        self,
        particles: Sequence[State],
        observe: Callable[[State], Any],
        actions: Sequence[Action] | None = None,
    ) -> None:
        super().__init__(particles[0], ROOT, self)
        # A state that is certain needs no random number, which planners make use of.
        is_certain = all(each == particles[0] for each in particles)
        self.particles = particles[:1] if is_certain else particles
        self.observe, self.actions = observe, actions
        self.numbers: dict[Hashable, int] = {}

    def __hash__(self) -> int:
        return ROOT

    def __eq__(self, other: object) -> bool:
        return self is other


def hidden_part(state: State) -> State:
    """Return a history's hidden state, and any other state as it is."""
    return state.hidden if isinstance(state, History) else state


class HistoryModel:
    """Samples a one-player model from a `RootHistory`, and numbers the histories that follow."""

    is_trusted = True  # The environment that it comes from has been checked.

    def __init__(self, hidden_model: Any) -> None:
        self.hidden_model = hidden_model
        self._sample_in_playout = getattr(hidden_model, "sample_in_playout", hidden_model.sample)
        for name in ("action_from", "sample_action", "state_index"):
            if method := getattr(hidden_model, name, None):
                setattr(self, name, on_hidden_part(method))

    def __getattr__(self, name: str) -> Any:
        if name not in _PASSED_ON:
            raise AttributeError(name)
        return getattr(self.hidden_model, name)

    def observe(self, state: History) -> Any:
        return state.observation

    def legal_actions(self, state: History) -> Sequence[Action]:
        if state is state.root and state.root.actions is not None:
            return state.root.actions
        return listed_actions(self.hidden_model, state.hidden)

    def sample(self, state: History, action: Action, rng: np.random.Generator) -> Outcome:
        root = state.root
        hidden, reward, terminated = self.hidden_model.sample(drawn_from(state, rng), action, rng)
        after = History(hidden, UNNUMBERED, root)
        if not terminated:
            legal = (
                None if hasattr(self, "sample_action") else actions_key(self.legal_actions(after))
            )
            seen = state.number, action, observation_key(after.observation), reward, legal
            after.number = root.numbers.setdefault(seen, 1 + len(root.numbers))
        return after, reward, terminated

    def sample_in_playout(
        self, state: History, action: Action, rng: np.random.Generator
    ) -> Outcome:
        hidden, reward, terminated = self._sample_in_playout(drawn_from(state, rng), action, rng)
        return History(hidden, UNNUMBERED, state.root), reward, terminated


def on_hidden_part(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a function of a history, given one whose first argument is a hidden state."""
    return functools.partial(_call_on_hidden_part, function)


def _call_on_hidden_part(function: Callable[..., Any], state: State, *others: object) -> Any:
    return function(hidden_part(state), *others)


def drawn_from(state: History, rng: np.random.Generator) -> State:
    """Return the hidden state to step from. The model's generator draws it, to be common too."""
    particles = state.root.particles
    if state is not state.root or len(particles) == 1:
        return state.hidden
    return particles[int(rng.random() * len(particles))]


def observation_key(observation: object) -> Hashable:
    """Return a value that is equal for equal observations."""
    if type(observation) is int:
        return observation
    if type(observation) is np.ndarray and not observation.dtype.hasobject:
        return observation.tobytes()
    return tuple(p.tobytes() if isinstance(p, np.ndarray) else p for p in parts_of(observation))


def actions_key(actions: Sequence[Action]) -> Hashable:
    return actions if isinstance(actions, range | tuple) else tuple(actions)
