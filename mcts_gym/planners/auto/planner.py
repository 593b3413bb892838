"""Auto's settings: when it probes, and how it shares a budget with the planner that it chooses."""

import dataclasses
import math
import time
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from mcts_gym.core.aiming import Points
from mcts_gym.core.budget import SIMULATIONS, STEPS, UNLIMITED, Budget
from mcts_gym.core.checks import Seed, generator
from mcts_gym.core.compiled_model import runs_compiled
from mcts_gym.core.decision import Decision
from mcts_gym.core.guide import Guide
from mcts_gym.core.model import Model, State, draws_actions, is_game
from mcts_gym.core.planner import checked_root
from mcts_gym.core.python_simulator import PythonSimulator
from mcts_gym.planners.auto.choice import FOR_GAMES, UNPROBED, Choice, choose
from mcts_gym.planners.auto.probe import Evidence, probe
from mcts_gym.planners.auto.traits import traits_of
from mcts_gym.planners.base import RememberingPlanner

DEFAULT_SECONDS = 0.2
# The most that a move's probe may take, as a share of the budget and in calls.
_FIRST_PROBE, _LATER_PROBE, _TIMING_PROBE = (0.25, 1_000), (0.125, 300), (0.05, 10)
_ENOUGH_CALLS, _MOVES_BETWEEN_PROBES = 1_000, 32
_LEAST_CALLS_TO_CHOOSE = 5
_COMPILED_SPEEDUP = 50  # Over a probe, which always runs as Python.
_SLACK = 1.5


class Knowledge(NamedTuple):
    """Of one episode."""

    evidence: Evidence
    moves: int = 0
    least_states: int = 0  # As a graph has shown.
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
        rng, state, started = generator(seed), checked_root(model, state), time.perf_counter()
        known, spent = self._probed(model, state, rng, reuse._knowledge if reuse else None)
        choice = self._choose(model, state, known)
        planner = self._planner_for(choice)
        probed = time.perf_counter()
        bounded = self._bounded(planner, model, known, spent, probed - started)
        remembers = getattr(planner, "reuses_by_default", False)
        is_same = reuse is not None and type(reuse.decision.planner) is choice.kind and remembers
        found = bounded.search(
            model, state, seed=rng, reuse=reuse.search if reuse and is_same else None
        )
        known = known._replace(
            moves=known.moves + 1,
            least_states=max(known.least_states, getattr(found, "states", 0)),
            pace=found.decision.steps / (time.perf_counter() - probed),
        )
        decision = dataclasses.replace(
            found.decision,
            steps=found.decision.steps + spent[STEPS],
            simulations=found.decision.simulations + spent[SIMULATIONS],
            planner=planner,
            reason=choice.reason,
        )
        return Chosen(decision, found, known)

    def _budget(self) -> Budget:
        return Budget(seconds=DEFAULT_SECONDS) if self.is_unlimited() else self

    def _probed(
        self, model: Any, state: State, rng: np.random.Generator, known: Knowledge | None
    ) -> tuple[Knowledge, list[int]]:
        """Also the probe's meter."""
        known, budget = known or Knowledge(Evidence()), self._budget()
        allowance = self._allowance(model, known)
        if allowance is None:
            return known, [0, 0]
        share, most = allowance
        sim = PythonSimulator(model, state, rng, Guide(), self._steps_left)
        evidence = probe(
            sim,
            known.evidence,
            horizon=self._lookahead(),
            steps=min(int(share * (budget.steps or UNLIMITED)), most),
            walks=int(share * (budget.simulations or UNLIMITED)),
            seconds=share * (budget.seconds or math.inf),
        )
        return known._replace(evidence=evidence), sim.meter

    def _allowance(self, model: Any, known: Knowledge) -> tuple[float, int] | None:
        if is_game(model):
            needs_pace = self._budget().seconds and not runs_compiled(model) and known.moves == 0
            return _TIMING_PROBE if needs_pace else None
        if known.moves == 0:
            return _FIRST_PROBE
        is_early = known.moves.bit_count() == 1 and known.evidence.calls < _ENOUGH_CALLS
        is_due = is_early or known.evidence.calls < _LEAST_CALLS_TO_CHOOSE
        return _LATER_PROBE if is_due or known.moves % _MOVES_BETWEEN_PROBES == 0 else None

    def _choose(self, model: Any, state: State, known: Knowledge) -> Choice:
        if is_game(model):
            return FOR_GAMES
        evidence, budget = known.evidence, self._budget()
        if evidence.calls < _LEAST_CALLS_TO_CHOOSE:
            return UNPROBED
        calls = math.inf
        if budget.steps or budget.simulations:
            calls = dataclasses.replace(self, seconds=None)._expected_calls(None)
        if budget.seconds:
            speedup = _COMPILED_SPEEDUP if runs_compiled(model) else 1
            calls = min(calls, speedup * budget.seconds * evidence.calls / evidence.seconds)
        traits = traits_of(evidence)
        if traits.states:
            traits = traits._replace(states=max(traits.states, known.least_states))
        return choose(traits, max(calls, 1), draws_actions(model) and _can_place(model, state))

    def _planner_for(self, choice: Choice) -> Any:
        """As the user would write it, to get the same search with no probe."""
        budget = self._budget()
        settings = {field.name: getattr(budget, field.name) for field in dataclasses.fields(Budget)}
        settings |= choice.settings | ({} if self._finds_horizon else {"horizon": self.horizon})
        return choice.kind(**settings, discount=self.discount)

    def _bounded(
        self, planner: Any, model: Any, known: Knowledge, spent: list[int], seconds_spent: float
    ) -> Any:
        """With what the probe has left of the budget, and no further than the episode's end."""
        steps = planner.steps and planner.steps - spent[STEPS]
        seconds = planner.seconds and max(planner.seconds - seconds_spent, planner.seconds / 4)
        if seconds and known.evidence.calls and not runs_compiled(model):
            # The clock is read between simulations, and one on a slow model could take minutes.
            pace = max(known.pace, known.evidence.calls / known.evidence.seconds)
            steps = min(steps or UNLIMITED, math.ceil(_SLACK * pace * seconds))
        simulations = planner.simulations and planner.simulations - spent[SIMULATIONS]
        left = dataclasses.replace(planner, steps=steps, simulations=simulations, seconds=seconds)
        return left.within(self._steps_left)


def _can_place(model: Any, state: State) -> bool:
    """Whether ICEM could steer every entry of its actions."""
    points = Points(model)
    action = points.drawn(state, 0.5)
    entries = action if isinstance(action, tuple) else (action,)
    return len(entries) == points.size and all(isinstance(each, Real) for each in entries)
