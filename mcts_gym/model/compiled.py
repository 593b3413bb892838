"""Models whose rules are compiled into the search."""

import copy
import functools
import hashlib
import operator
import pickle
from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete

from mcts_gym.arguments import check_bool, check_int, check_optional_int, is_int
from mcts_gym.model.layout import Layout, as_vector, is_flat, layout_of, writable_copy
from mcts_gym.model.protocol import (
    MAX_PLAYERS,
    Action,
    Outcome,
    State,
    Transition,
    checked_rewards,
    deterministic_transition,
)
from mcts_gym.model.rules import Rules, check_result, check_rules, failure, is_trusted


class CompiledModel:
    """A `Model` made from rules that Numba can compile into the planners.

    A state is a number, a NumPy array of numbers, or a tuple or NamedTuple of those, of at most
    64 KiB. Shapes and dtypes never change. Those that a model returns are immutable and hashable.

    Args:
        rules: A NamedTuple of numbers and arrays, with these methods in Numba's subset of Python:

            - ``step(state, action, rng)``: ``(next_state, reward, terminated)``. It may write to
              the state's arrays, which are its own copies. `rng` has these methods of NumPy's
              `Generator`: random, integers, uniform, normal, standard_normal, exponential,
              poisson, binomial, choice, shuffle and permutation.
            - ``action_count(state)``: how many actions are legal; 0 at a terminal state. Rules
              with continuous actions have none.
            - ``action_at(state, index)``, optional: the index-th legal action, a whole number. By
              default it is `index`.
            - ``player(state)``, optional: for games.
            - ``determinize(state, rng)``, optional, for games with hidden information: the state
              with all that the player to move has not seen drawn afresh.
            - ``observe(state)``, optional, for `make_env`: an array. By default it is all of the
              state's numbers, as one float32 vector.
            - ``outcome_count(state, action)`` and ``outcome(state, action, index)``, optional, for
              `solve`: one ``(probability, next_state, reward, terminated)``.
            - ``state_index(state)``, optional, for `Table`: a number below `state_count`.

            The same methods, run as plain Python, serve `legal_actions`, `sample` and the rest.
        initial_state: Where episodes start, or a function from a NumPy generator to that. States
            of any other form are then refused.
        action_space: ``Discrete(n)``, for `make_env`. Or a bounded ``Box`` of floats, which makes
            actions continuous: `step` is given a float64 array of its shape.
        return_range: The least and the greatest undiscounted return that can follow any state.
        max_actions: The most legal actions that any state has.
        state_count: How many states `state_index` numbers.
        player_count: Of a game. With more than two, the reward is a tuple or an array, with an
            entry for each player.
        zero_sum: False gives each of two players a reward of their own too.
    """

    action_space: Any = None
    player_count, zero_sum = 2, True
    _layout: Layout | None = None
    _draw_point: Any = None  # Samples an action, and is set only where actions are continuous.

    def __init__(
        self,
        rules: Rules,
        *,
        initial_state: State | Callable[[np.random.Generator], State] = None,
        action_space: Box | Discrete | None = None,
        return_range: tuple[float, float] | None = None,
        max_actions: int | None = None,
        state_count: int | None = None,
        player_count: int = 2,
        zero_sum: bool = True,
    ) -> None:
        if action_space is not None:
            self.action_space = checked_space(action_space)
        check_rules(rules, is_continuous=isinstance(action_space, Box))
        self.rules: Rules = rules
        self.two_player = hasattr(rules, "player")
        if (player_count, zero_sum) != (2, True):
            if not self.two_player:
                raise TypeError(f"To be a game, {type(rules).__name__} needs player(state).")
            self.player_count = check_int("player_count", player_count, 2, MAX_PLAYERS)
            self.zero_sum = check_bool("zero_sum", zero_sum)
        self.return_range = return_range
        self.max_actions = check_optional_int("max_actions", max_actions, 1)
        self.state_count = check_optional_int("state_count", state_count, 1)
        # `sample_action` and `initial_state` exist only where they apply, as on any other model.
        if isinstance(action_space, Box):
            self._draw_point = functools.partial(draw_point, self.action_space)
            self.sample_action: Any = getattr(self, "sample_action", self._draw_point)
        if initial_state is not None:
            start = vars(self)["initial_state"] = Start(initial_state)
            self._layout = start.layout

    @functools.cached_property
    def rules_digest(self) -> tuple[object, ...]:
        """A value that is equal for models that are the same problem."""
        fields = hashlib.sha256(pickle.dumps(tuple(self.rules))).digest()
        return type(self.rules), fields, self._layout

    def check_state(self, state: State) -> State:
        """Return the state as the model writes it, or raise if the rules cannot be in it.

        Compiled code trusts its result to be of the right form; override it to refuse more.
        """
        return (self._layout or layout_of(state)).conformed(state, "state")

    def legal_actions(self, state: State) -> list[int]:
        if self._draw_point:
            raise ValueError("These actions cannot be listed; sample_action draws one.")
        return self._legal_actions(self.check_state(state))

    def player(self, state: State) -> int:
        if not self.two_player:
            return 0
        return int(self.rules.player(self._copy_for_rules(self.check_state(state))))

    def sample(self, state: State, action: Action, rng: np.random.Generator) -> Outcome:
        if self._draw_point:
            state, action = self.check_state(state), checked_point(self.action_space, action)
        else:
            state, action = self._check_move(state, action), int(action)
        result = self.rules.step(self._copy_for_rules(state), action, rng)
        if self.player_count > 2 or not self.zero_sum:
            return self._paying_each(state, action, result)
        after, reward, terminated = self._checked("step", state, result)
        return after, float(reward), bool(terminated)

    @property
    def determinize(self) -> Callable[[State, np.random.Generator], State] | None:
        return self._determinize if hasattr(self.rules, "determinize") else None

    def transitions(self, state: State, action: int) -> list[Transition]:
        if self._draw_point or not hasattr(self.rules, "outcome"):
            return deterministic_transition(self, state, action)
        state, action = self._check_move(state, action), int(action)
        transitions = []
        for index in range(self.rules.outcome_count(self._copy_for_rules(state), action)):
            result = self.rules.outcome(self._copy_for_rules(state), action, index)
            probability, after, reward, terminated = self._checked("outcome", state, result)
            if probability > 0:
                transitions.append((float(probability), after, float(reward), bool(terminated)))
        return transitions

    def observe(self, state: State) -> Any:
        """Return what an agent would see in a state."""
        state = self._copy_for_rules(self.check_state(state))
        return self.rules.observe(state) if hasattr(self.rules, "observe") else as_vector(state)

    def state_index(self, state: State) -> int:
        return int(self.rules.state_index(self._copy_for_rules(self.check_state(state))))

    @functools.cached_property
    def _is_built_in(self) -> bool:
        """Whether the rules are trusted, so that states need no copy and results no check."""
        return is_trusted(self.rules)

    def _determinize(self, state: State, rng: np.random.Generator) -> State:
        state = self.check_state(state)
        drawn = self.rules.determinize(self._copy_for_rules(state), rng)
        return (self._layout or layout_of(state)).conformed(drawn, "determinize's state")

    def _paying_each(self, state: State, action: Action, result: Any) -> Any:
        """Return the outcome of a step whose reward has a number for each player."""
        is_whole = isinstance(result, tuple) and len(result) == 3
        others = (result[0], 0.0, result[2]) if is_whole else result
        after, _, terminated = self._checked("step", state, others)
        rewards = checked_rewards(result[1], self.player_count, "reward", state, action)
        return after, rewards, bool(terminated)

    def _copy_for_rules(self, state: State) -> State:
        return state if self._is_built_in else writable_copy(state)

    def _legal_actions(self, state: State) -> list[int]:
        state = self._copy_for_rules(state)
        count = self.rules.action_count(state)
        if not isinstance(count, Integral):
            reason = f"It must return a whole number, not {count!r}."
            raise TypeError(failure(self.rules, "action_count", reason))
        if not hasattr(self.rules, "action_at"):
            return list(range(count))
        return sorted([int(self.rules.action_at(state, index)) for index in range(count)])

    def _check_move(self, state: State, action: int) -> State:
        state = self.check_state(state)
        legal = self._legal_actions(state)
        if not is_int(action) or action not in legal:
            remedy = f"the legal actions are {legal}" if legal else "the state is terminal"
            raise ValueError(f"Action {action!r} is illegal in state {state!r}: {remedy}.")
        return state

    def _checked(self, method: str, before: State, result: Any) -> list[Any]:
        """Return the result of `step` or `outcome`, with its state as the model writes it."""
        try:
            if not self._is_built_in:
                check_result(None, method, result)
            *probability, after, reward, terminated = result
            if self._layout is None and (self._is_built_in or is_flat(before)):
                after = _with_python_numbers(after)  # Nothing says which of the numbers are floats.
            else:
                after = (self._layout or layout_of(before)).conformed(after, "next_state")
        except (TypeError, ValueError) as error:
            raise type(error)(failure(self.rules, method, str(error))) from None
        return [*probability, after, reward, terminated]


class Start:
    """A model's `initial_state`. Without a generator it gives the same state each time."""

    def __init__(self, given: State | Callable[[np.random.Generator], State]) -> None:
        first = given(np.random.default_rng(0)) if callable(given) else given
        self.layout, self._draw = layout_of(first), given if callable(given) else None
        self._first = self.layout.conformed(first, "initial_state")

    def __call__(self, rng: np.random.Generator | None = None) -> State:
        if rng is None or self._draw is None:
            return self._first
        return self.layout.conformed(self._draw(rng), "initial_state")


def whole_numbers(state: State, names: tuple[str, ...]) -> tuple[int, ...]:
    """Return a state as a tuple of Python ints, or raise unless it has one for each name."""
    try:
        parts = tuple(map(operator.index, state))
    except TypeError:
        parts = ()
    if len(parts) != len(names):
        raise ValueError(
            f"A state is a tuple of whole numbers ({', '.join(names)}), not {state!r}."
        )
    return parts


def compilable_rules(model: object) -> Rules | None:
    """Return a model's rules, unless a subclass or a patch changes what they alone would do."""
    if not isinstance(model, CompiledModel):
        return None
    is_unchanged = getattr(model, "sample_action", None) is model._draw_point and all(
        getattr(getattr(model, name), "__func__", None) is getattr(CompiledModel, name)
        for name in ("legal_actions", "sample", "player", "transitions")
    )
    return model.rules if is_unchanged else None


def _with_python_numbers(state: State) -> State:
    if isinstance(state, tuple):
        return tuple.__new__(type(state), map(_with_python_numbers, state))
    is_kept = isinstance(state, np.uint64) or not isinstance(state, np.generic)
    return state if is_kept else state.item()


def checked_space(space: Any) -> Any:
    """Return a copy of an action space, or raise if compiled rules cannot have it."""
    is_box = isinstance(space, Box) and space.dtype in (np.float32, np.float64)
    if not (isinstance(space, Discrete) or (is_box and space.shape and space.is_bounded())):
        raise ValueError(
            "action_space must be Discrete, or a Box of float32 or float64 with finite bounds and "
            f"at least one dimension, not {space!r}. Number the actions of any other space."
        )
    if is_box and (space.high / 2 - space.low / 2 > np.finfo(space.dtype).max / 2).any():
        raise ValueError(f"The width of {space!r} overflows. Give bounds that actions might reach.")
    return copy.copy(space)


def draw_point(box: Box, state: State, rng: np.random.Generator) -> Action:
    return tuple(rng.uniform(box.low, box.high).astype(box.dtype).ravel().tolist())


def checked_point(box: Box, action: Action) -> np.ndarray:
    """Return a continuous action as the array that rules are given, or raise."""
    try:
        point = np.array(action, box.dtype).reshape(box.shape)
    except (TypeError, ValueError):
        point = np.full(box.shape, np.nan)
    if not ((box.low <= point) & (point <= box.high)).all():
        raise ValueError(f"An action is a point of {box}, not {action!r}.")
    return point.astype(np.float64)
