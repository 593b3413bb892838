"""`solve`, what it returns, and the optimal play that planners are measured against."""

import dataclasses
from collections import OrderedDict
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcts_gym.arguments import Seed, as_generator, check_float, check_int, check_optional_int
from mcts_gym.exact.minimax import Minimax
from mcts_gym.exact.value_iteration import TooBigError, ValueIteration
from mcts_gym.guidance.heuristics import Heuristics
from mcts_gym.model.description import ModelDescription, describe
from mcts_gym.model.protocol import Action, Model, State, listed_actions
from mcts_gym.runtime.compiled_engine import compiled_engine_for
from mcts_gym.runtime.decision import Decision
from mcts_gym.runtime.engine import PythonEngine
from mcts_gym.runtime.planner import checked_root

MAX_TREE_NODES = 50_000_000
MAX_COMPILED_STATES = 3_000_000
MAX_PYTHON_STATES = 1_000_000
_REMEMBERED = 2
_solutions: OrderedDict[Hashable, "Solution"] = OrderedDict()


class Solution:
    """A model's optimal values, from player 0's side. Make one with `solve`.

    States are solved when first asked about, together with all that can follow them.
    """

    def __init__(self, model: Model, discount: float, horizon: int | None, max_states: int) -> None:
        self._model, self._discount, self._horizon = model, discount, horizon
        self._description, self._max_states = describe(model), max_states
        self._solver: list[Minimax | ValueIteration] = []  # Shared with `within`'s copies.

    def action_values(self, state: State) -> dict[Action, float]:
        """Return the optimal return after each legal action. A terminal state has none."""
        state = self._description.checked_state(state)
        if not self._solver:
            self._solver.append(self._new_solver(state))
        values = self._solver[0].action_values(state, self._horizon)
        return {action: values[action] + 0.0 for action in listed_actions(self._model, state)}

    def value(self, state: State) -> float:
        """Return the optimal return from a state, which is 0 at a terminal one."""
        values = self.action_values(state).values()
        if not values:
            return 0.0
        return min(values) if self._description.player_of(state) else max(values)

    def regret(self, state: State, action: Action) -> float:
        """Return what the player to move loses, in expectation, by taking this action."""
        values = self.action_values(state)
        if action not in values:
            raise ValueError(f"Action {action!r} is illegal in {state!r}; try {list(values)}.")
        return abs(self.value(state) - values[action])

    def within(self, horizon: int | None) -> "Solution":
        """Return the solution for another number of steps to go, reusing the work so far."""
        horizon = check_optional_int("horizon", horizon, 1)
        other = Solution(self._model, self._discount, horizon, self._max_states)
        other._solver = self._solver
        return other

    def __reduce__(self) -> tuple[object, ...]:
        return Solution, (self._model, self._discount, self._horizon, self._max_states)

    def _new_solver(self, state: State) -> Minimax | ValueIteration:
        description = self._description
        is_compiled = enumerates_compiled(description)
        kind = compiled_engine_for(description, state) if is_compiled else PythonEngine
        engine = kind(description, state, np.random.default_rng(0), Heuristics())
        if _is_plain_tree(description):
            return Minimax(self._model, engine, self._discount, description.tree_depth)
        return ValueIteration(engine, self._discount, self._max_states)


def solve(
    model: Model,
    *,
    discount: float = 1.0,
    horizon: int | None = None,
    max_states: int | None = None,
) -> Solution:
    """Compute optimal values: by minimax for the built-in trees, and else by value iteration.

    Args:
        model: Needs ``transitions`` unless its ``sample`` is deterministic.
        discount: The weight of each later step's reward.
        horizon: The steps to go. None lets episodes run to their end.
        max_states: Refuse problems with more states. The default is 3 million for compiled models,
            50 million for the built-in trees and 1 million for Python models.
    """
    description = describe(model)
    description.check_zero_sum("An exact solution")
    if description.samples_actions:
        raise ValueError("solve needs a list of actions, and these are continuous.")
    discount = check_float("discount", discount, least=0, most=1)
    if max_states is None:
        compiled_limit = MAX_TREE_NODES if _is_plain_tree(description) else MAX_COMPILED_STATES
        max_states = compiled_limit if enumerates_compiled(description) else MAX_PYTHON_STATES
    max_states = check_int("max_states", max_states, 1, MAX_TREE_NODES)
    known = description.state_count or description.least_states
    if known > max_states:
        raise TooBigError(f"{known:.3g} states or more, and the limit is {max_states:,}")
    solution = Solution(model, discount, None, max_states).within(horizon)
    # Solve now where a start is known, so that errors come here and not at the first question.
    if description.initial_state:
        solution.value(description.initial_state())
    elif description.state_count and description.state_at:
        solution.value(description.state_at(0))
    return solution


def _is_plain_tree(description: ModelDescription) -> bool:
    return enumerates_compiled(description) and description.is_plain_tree


def enumerates_compiled(description: ModelDescription) -> bool:
    """Return whether a model's outcomes can be listed by compiled code."""
    return hasattr(description.rules, "outcome")


@dataclass(frozen=True, kw_only=True)
class OptimalPlay:
    """Plays from the exact solution, choosing uniformly among the best actions.

    It has a planner's interface, but reads the model's probabilities instead of sampling it.
    """

    discount: float = 1.0
    horizon: int | None = None

    def __post_init__(self) -> None:
        check_float("discount", self.discount, least=0, most=1)
        check_optional_int("horizon", self.horizon, 1)

    def within(self, steps_left: int) -> "OptimalPlay":
        return dataclasses.replace(self, horizon=min(self.horizon or steps_left, steps_left))

    def plan(self, model: Model, state: State, *, seed: Seed = None) -> Decision:
        state = checked_root(describe(model), state)
        solution = remembered_solution(model, self.discount, self.horizon)
        values, best = solution.action_values(state), solution.value(state)
        tied = [action for action in values if abs(values[action] - best) <= 1e-11 * abs(best)]
        action = tied[int(as_generator(seed).integers(len(tied)))]
        return Decision(
            action=action,
            value=best,
            values=values,
            visits=dict.fromkeys(values, 0),
            simulations=0,
            steps=0,
            stopped_by="solved",
            line=(action,),
        )


def remembered_solution(model: Any, discount: float = 1.0, horizon: int | None = None) -> Solution:
    """Call `solve`, but not again for each move, or for each copy of the same environment."""
    # A kept solution keeps its model alive, so an id here is never another object's.
    key = (model.rules_digest if describe(model).is_compilable else id(model), discount)
    if key not in _solutions:
        _solutions[key] = solve(model, discount=discount, horizon=horizon)
        if len(_solutions) > _REMEMBERED:
            _solutions.popitem(last=False)
    return _solutions[key].within(horizon)
