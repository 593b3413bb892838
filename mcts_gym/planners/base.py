"""What the anytime planners have in common: their settings, and how a decision is put together."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np

from mcts_gym.arguments import Seed, check_float, check_optional_int
from mcts_gym.guidance.heuristics import Heuristics, checked_heuristic
from mcts_gym.introspect.libraries import is_built_in
from mcts_gym.model.description import UNKNOWN_RANGE, ModelDescription, Range, describe
from mcts_gym.model.histories import History
from mcts_gym.model.protocol import Action, Model, State
from mcts_gym.model.simulator import SIMULATIONS, STEPS, Meter
from mcts_gym.runtime.budget import UNLIMITED, Budget, Cost, limits_of
from mcts_gym.runtime.decision import Decision
from mcts_gym.runtime.engine import Engine
from mcts_gym.runtime.planner import check_takes_histories, checked_root, engine_for

DEFAULT_SIMULATIONS = 1_000
DEFAULT_HORIZON = 1_000
MAX_HORIZON = 1_000_000
_CALLS_PER_SIMULATION, _CALLS_AT_FIRST = 30, 3_000  # Guesses, for `_expected_calls`.

# A function of (simulator, tables, settings) that samples, and the settings to call it with.
Kernel = tuple[Callable[..., None], object]
Self = TypeVar("Self", bound="AnytimePlanner")
Row = TypeVar("Row", bound=tuple)


class Estimate(NamedTuple):
    """What a search knows of one root action. The value is player 0's."""

    action: Action
    value: float
    visits: int
    error: float | None = None  # The standard error, if the value is a mean of samples.


@dataclass(frozen=True, kw_only=True, repr=False)
class AnytimePlanner(Budget):
    """A planner that can be stopped by a `Budget` and still answer.

    Attributes:
        discount: The weight of each later step's reward.
        horizon: The most steps to look ahead. None means 1,000, or fewer where the discount makes
            the rest worth less than a millionth.
    """

    discount: float = 1.0
    horizon: int | None = None

    _takes_sampled_actions: ClassVar[bool] = False
    _takes_games: ClassVar[bool] = True
    _takes_any_game: ClassVar[bool] = False  # Even one that pays each player.
    _takes_histories: ClassVar[bool] = False  # Only if it starts every simulation at the root.
    # On a Python model, a smaller budget is soon spent without waiting for the compiler.
    _least_calls_to_compile: ClassVar[int] = 1_000
    # Not settings: `within` sets them on its copy.
    _steps_left: ClassVar[int] = UNLIMITED
    _horizon_is_time_limit: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_float("discount", self.discount, least=0, most=1)
        check_optional_int("horizon", self.horizon, 1, MAX_HORIZON)
        check_optional_int("rollout_steps", getattr(self, "rollout_steps", None), 0, MAX_HORIZON)
        for name in Heuristics._fields:
            if hasattr(self, name):
                object.__setattr__(self, name, checked_heuristic(name, getattr(self, name)))

    def __repr__(self) -> str:
        settings = (
            f"{field.name}={getattr(self, field.name)!r}"
            for field in dataclasses.fields(self)
            if getattr(self, field.name) != field.default
        )
        return f"{type(self).__name__}({', '.join(settings)})"

    def within(self: Self, steps_left: int) -> Self:
        """Return the same planner, looking no further than the end of an episode."""
        if steps_left > self._lookahead():
            return self
        bounded = dataclasses.replace(self, horizon=steps_left)
        object.__setattr__(bounded, "_steps_left", int(steps_left))
        object.__setattr__(bounded, "_horizon_is_time_limit", self._finds_horizon)
        return bounded

    @property
    def _finds_horizon(self) -> bool:
        """Whether the user has left it to the planner how far to look."""
        return self.horizon is None or self._horizon_is_time_limit

    def _lookahead(self) -> int:
        if self.horizon is not None:
            return int(self.horizon)
        if self.discount == 1:
            return DEFAULT_HORIZON
        negligible = math.ceil(math.log(1e-6) / math.log(self.discount)) if self.discount else 1
        return min(DEFAULT_HORIZON, negligible)

    def _return_range(self, description: ModelDescription) -> Range:
        """Return the least and the greatest return that this search can find from any state."""
        if self.discount == 1 and self.horizon is None:
            return description.checked_range()
        if self.horizon is not None and getattr(self, "evaluator", None) is not None:
            return UNKNOWN_RANGE  # Its values may lie anywhere.
        return description.truncated_range()

    def _budget(self) -> Budget:
        return Budget(simulations=DEFAULT_SIMULATIONS) if self.is_unlimited() else self

    def _expected_calls(self, last: Decision | None) -> float:
        """Guess how many calls the budget comes to. For seconds, it is as many as last time."""
        budget = self._budget()
        by_time = math.inf if budget.seconds is None else last.steps if last else _CALLS_AT_FIRST
        return min(affordable_cost(self).calls, by_time)

    def _engine(self, model: Model, state: State, rng: np.random.Generator) -> Engine:
        """Check that this planner can search a model from a state, and return the engine for it."""
        description = describe(model)
        state = checked_root(description, state)
        name = type(self).__name__
        if isinstance(state, History):
            check_takes_histories(self)
        if not self._takes_sampled_actions and description.samples_actions:
            raise ValueError(
                f"{name} needs a list of actions, and these are continuous. Use UCT or ICEM."
            )
        self._check_players(description)
        heuristics = self._heuristics(description)
        engine = engine_for(description, state, rng, heuristics, self._steps_left)
        engine.is_worth_compiling = affordable_cost(self).calls >= self._least_calls_to_compile
        return engine

    def _check_players(self, description: ModelDescription) -> None:
        name = type(self).__name__
        if not self._takes_games and description.is_game:
            raise ValueError(f"{name} plans for one player, and this is a game. Use Auto or UCT.")
        if not self._takes_any_game:
            description.check_zero_sum(name)

    def _heuristics(self, description: ModelDescription) -> Heuristics:
        return Heuristics.of(self).fitted_to(description)


@dataclass(frozen=True, kw_only=True, repr=False)
class RememberingPlanner(AnytimePlanner, ABC):
    """A planner whose `search` can start from its last one, as it does in an `Agent`."""

    can_reuse: ClassVar[bool] = True
    reuses_by_default: ClassVar[bool] = True

    def plan(self, model: Model, state: State, *, seed: Seed = None) -> Decision:
        return self.search(model, state, seed=seed).decision

    @abstractmethod
    def search(self, model: Model, state: State, *, seed: Seed = None, reuse: Any = None) -> Any:
        """Plan, starting from `reuse`: an earlier search of this episode, which stays intact."""


def takes_workers(planner: object) -> bool:
    """Return whether a planner can share its search among a `Team`. A subclass's might not."""
    return hasattr(planner, "_search_on") and is_built_in(type(planner))


def check_players(planner: object, model: Model) -> None:
    """Refuse a planner that cannot play a game which pays each player, before any search."""
    if isinstance(planner, AnytimePlanner) and (description := describe(model)).pays_each_player:
        planner._check_players(description)


def runs_compiled(planner: object, description: ModelDescription) -> bool:
    """Return whether a planner's search calls no Python, so that threads can share it."""
    heuristics = Heuristics.of(planner).fitted_to(description)
    return getattr(planner, "policy", None) is None and heuristics.run_compiled_in(description)


def affordable_cost(planner: object) -> Cost:
    """Return the calls and the seconds that a planner may spend. Either may be infinite."""
    if not isinstance(planner, AnytimePlanner):
        return Cost(_CALLS_AT_FIRST, math.inf)
    budget = planner._budget()
    calls = min(budget.steps or math.inf, _CALLS_PER_SIMULATION * (budget.simulations or math.inf))
    return Cost(calls, budget.seconds or math.inf)


def after_spending(planner: Any, spent: Cost) -> Any:
    """Return a planner with what is left of its budget, which is never nothing."""
    if not (isinstance(planner, AnytimePlanner) and spent.calls):
        return planner
    budget = planner._budget()._after(spent.seconds)
    simulations = math.ceil(spent.calls / _CALLS_PER_SIMULATION)
    return dataclasses.replace(
        planner,
        simulations=budget.simulations and max(1, budget.simulations - simulations),
        steps=budget.steps and max(1, budget.steps - int(spent.calls)),
        seconds=budget.seconds,
    )


def with_upkeep(decision: Decision, spent: Cost, planner: Any) -> Decision:
    """Return the decision of a planner `after_spending`, as that of the whole budget."""
    if not spent.calls:
        return decision
    alike = decision.planner
    if isinstance(alike, Budget) and isinstance(planner, AnytimePlanner):
        alike = dataclasses.replace(alike, **limits_of(planner._budget()))
    return dataclasses.replace(decision, steps=decision.steps + int(spent.calls), planner=alike)


def best_of(scores: Iterable[Any], rng: np.random.Generator) -> int:
    """Return the position of the highest score, breaking ties uniformly."""
    scores = list(scores)
    highest = max(scores)
    tied = [position for position, score in enumerate(scores) if score == highest]
    return tied[int(rng.integers(len(tied)))] if len(tied) > 1 else tied[0]


def best_estimate(estimates: list[Estimate], sign: int, rng: np.random.Generator) -> Estimate:
    return estimates[best_of((sign * each.value for each in estimates), rng)]


def sorted_if_possible(rows: list[Row]) -> list[Row]:
    """Sort tuples that begin with an action, unless the actions have no order."""
    try:
        return sorted(rows)
    except TypeError:
        return rows


def standard_error(squared_deviations: float, count: int) -> float:
    """Return that of a mean, from the sum of its samples' squared deviations from it."""
    return math.sqrt(max(squared_deviations, 0) / (count - 1) / count) if count > 1 else math.nan


def decision_from(
    estimates: list[Estimate],
    chosen: Estimate,
    meters: list[Meter],
    stopped_by: str,
    later: Iterable[Action] = (),
) -> Decision:
    """Put a decision together. `later` has the actions that are expected after the chosen one."""
    estimates = sorted_if_possible(estimates)
    return Decision(
        action=chosen.action,
        value=chosen.value + 0.0,  # Adding zero turns -0.0 into 0.0.
        values={each.action: each.value + 0.0 for each in estimates},
        visits={each.action: each.visits for each in estimates},
        simulations=sum(int(meter[SIMULATIONS]) for meter in meters),
        steps=sum(int(meter[STEPS]) for meter in meters),
        stopped_by=stopped_by,
        errors={e.action: e.error for e in estimates if e.error is not None} or None,
        line=(chosen.action, *later),
    )
