"""Auto's settings: when it probes, and what it makes of that."""

import dataclasses
import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

from mcts_gym.arguments import Seed, as_generator
from mcts_gym.guidance.heuristics import Heuristics
from mcts_gym.model.description import ModelDescription, describe
from mcts_gym.model.protocol import Model, State
from mcts_gym.model.simulator import SIMULATIONS, STEPS
from mcts_gym.planners.auto.choice import FOR_GAMES, UNPROBED, Choice, choose
from mcts_gym.planners.auto.move import Move
from mcts_gym.planners.auto.probe import Evidence, probe
from mcts_gym.planners.auto.traits import traits_of
from mcts_gym.planners.base import RememberingPlanner
from mcts_gym.runtime.budget import UNLIMITED, Budget
from mcts_gym.runtime.continuous_actions import NormalisedActions
from mcts_gym.runtime.decision import Decision
from mcts_gym.runtime.planner import check_reuse, checked_root
from mcts_gym.runtime.python_simulator import PythonSimulator

DEFAULT_SECONDS = 0.2
# The most that a move's probe may take, as a share of the budget and in calls.
_FIRST_PROBE, _LATER_PROBE, _TIMING_PROBE = (0.25, 1_000), (0.125, 300), (0.05, 10)
_ENOUGH_CALLS, _MOVES_BETWEEN_PROBES = 1_000, 32
_LEAST_CALLS_TO_CHOOSE = 5
_COMPILED_SPEEDUP = 50  # Over a probe, which always runs as Python.


class Knowledge(NamedTuple):
    """Of one episode."""

    evidence: Evidence
    moves: int = 0
    least_states: float = 0  # As a graph has shown.
    pace: float = 0.0  # The calls a second of the last search.


@dataclass(frozen=True, eq=False)
class Chosen:
    """One move of Auto's. Give it to the next as `reuse`.

    Attributes:
        search: The chosen planner's own, such as UCT's `SearchTree`.
    """

    decision: Decision
    search: Any = dataclasses.field(repr=False)
    _knowledge: Knowledge = dataclasses.field(repr=False)


@dataclass(frozen=True, kw_only=True, repr=False)
class Auto(RememberingPlanner):
    """Finds out by sampling what kind of problem it has, and chooses a planner and its settings.

    The decision's `planner` is the one that it chose, and `reason` says why. Probes count against
    the budget: up to a quarter of the first move's, and a little of some later ones, after which it
    may change its mind. With no budget given, it thinks for 0.2 seconds a move.

    Attributes:
        horizon: The most steps to look ahead. None finds it from the problem and the budget.
    """

    def search(
        self, model: Model, state: State, *, seed: Seed = None, reuse: Chosen | None = None
    ) -> Chosen:
        """`plan`, but keeping what has been learnt, and starting from what `reuse` had."""
        check_reuse(reuse, Chosen)
        description = describe(model)
        move = Move(
            description, checked_root(description, state), as_generator(seed), self._steps_left
        )
        known = self._probed(move, reuse._knowledge if reuse else Knowledge(Evidence()))
        if known.evidence.calls:
            move.pace = max(known.pace, known.evidence.calls / known.evidence.seconds)
        choice = self._choose(move, known)
        earlier = _kept_for(choice, reuse)
        if choice.is_on_trial and earlier is None:
            earlier = move.search(self._planner_for(choice), None, share=0.5)
            if not earlier.is_complete:
                known = known._replace(least_states=math.inf)
                choice = self._choose(move, known)
                earlier = _kept_for(choice, reuse)
        planner = self._planner_for(choice)
        found = move.search(planner, earlier)
        least_states = max(known.least_states, getattr(found, "states", 0))
        decision = dataclasses.replace(
            found.decision,
            steps=move.steps,
            simulations=move.simulations,
            planner=planner,
            reason=choice.reason,
        )
        learnt = Knowledge(known.evidence, known.moves + 1, least_states, move.pace)
        return Chosen(decision, found, learnt)

    def _budget(self) -> Budget:
        return Budget(seconds=DEFAULT_SECONDS) if self.is_unlimited() else self

    def _probed(self, move: Move, known: Knowledge) -> Knowledge:
        allowance, budget = self._allowance(move.description, known), self._budget()
        if allowance is None:
            return known
        share, most = allowance
        sim = PythonSimulator(
            move.description, move.state, move.rng, Heuristics(), self._steps_left
        )
        evidence = probe(
            sim,
            known.evidence,
            horizon=self._lookahead(),
            steps=min(int(share * (budget.steps or UNLIMITED)), most),
            walks=int(share * (budget.simulations or UNLIMITED)),
            seconds=share * (budget.seconds or math.inf),
        )
        move.steps, move.simulations = sim.meter[STEPS], sim.meter[SIMULATIONS]
        return known._replace(evidence=evidence)

    def _allowance(
        self, description: ModelDescription, known: Knowledge
    ) -> tuple[float, int] | None:
        if description.is_game:
            needs_pace = (
                self._budget().seconds and not description.is_compilable and known.moves == 0
            )
            return _TIMING_PROBE if needs_pace else None
        if known.moves == 0:
            return _FIRST_PROBE
        is_early = known.moves.bit_count() == 1 and known.evidence.calls < _ENOUGH_CALLS
        is_due = is_early or known.evidence.calls < _LEAST_CALLS_TO_CHOOSE
        return _LATER_PROBE if is_due or known.moves % _MOVES_BETWEEN_PROBES == 0 else None

    def _choose(self, move: Move, known: Knowledge) -> Choice:
        if (description := move.description).is_game:
            return FOR_GAMES
        evidence, budget = known.evidence, self._budget()
        if evidence.calls < _LEAST_CALLS_TO_CHOOSE:
            return UNPROBED
        calls = math.inf
        if budget.steps or budget.simulations:
            calls = dataclasses.replace(self, seconds=None)._expected_calls(None)
        if budget.seconds:
            speedup = _COMPILED_SPEEDUP if description.is_compilable else 1
            calls = min(calls, speedup * budget.seconds * evidence.calls / evidence.seconds)
        traits = traits_of(evidence)
        if traits.states:
            traits = traits._replace(states=max(traits.states, known.least_states))
        return choose(
            traits,
            max(calls, 1),
            description.samples_actions and _can_place(description, move.state),
        )

    def _planner_for(self, choice: Choice) -> Any:
        """As the user would write it, to get the same search with no probe."""
        budget = self._budget()
        settings = {field.name: getattr(budget, field.name) for field in dataclasses.fields(Budget)}
        settings |= choice.settings | ({} if self._finds_horizon else {"horizon": self.horizon})
        return choice.kind(**settings, discount=self.discount)


def _kept_for(choice: Choice, reuse: Chosen | None) -> Any:
    is_same = reuse is not None and type(reuse.decision.planner) is choice.kind
    return (
        reuse.search if reuse and is_same and issubclass(choice.kind, RememberingPlanner) else None
    )


def _can_place(description: ModelDescription, state: State) -> bool:
    """Whether ICEM could steer every entry of its actions."""
    points = NormalisedActions(description)
    action = points.sampled(state, 0.5)
    entries = action if isinstance(action, tuple) else (action,)
    return len(entries) == points.size and all(isinstance(each, Real) for each in entries)
