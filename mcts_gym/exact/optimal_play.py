"""The reference that planners are measured against."""

import dataclasses
from collections import OrderedDict
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

from mcts_gym.arguments import Seed, as_generator, check_float, check_optional_int
from mcts_gym.exact.solution import Solution, solve
from mcts_gym.model.description import describe
from mcts_gym.model.protocol import Model, State
from mcts_gym.runtime.decision import Decision
from mcts_gym.runtime.planner import checked_root

_REMEMBERED = 2
_solutions: OrderedDict[Hashable, Solution] = OrderedDict()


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
        return Decision(
            action=tied[int(as_generator(seed).integers(len(tied)))],
            value=best,
            values=values,
            visits=dict.fromkeys(values, 0),
            simulations=0,
            steps=0,
            stopped_by="solved",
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
