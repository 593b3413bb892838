"""Auto's settings, and its decision."""

import dataclasses
import functools
import math
import time
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar, NamedTuple

import numpy as np

from mcts_gym.arguments import Seed, as_generator
from mcts_gym.guidance.heuristics import Heuristics
from mcts_gym.guidance.observation_policy import ObservationPolicy, as_observation_policy
from mcts_gym.jit.clock import thinking_time
from mcts_gym.model.description import ModelDescription, describe
from mcts_gym.model.protocol import Model, State
from mcts_gym.model.simulator import STEPS
from mcts_gym.model.wrappers import ModelWrapper
from mcts_gym.planners.auto.knowledge import Knowledge
from mcts_gym.planners.auto.move import TIME_SLACK, Move, MoveSettings
from mcts_gym.planners.auto.playing import EpisodePlayer, needs_graph
from mcts_gym.planners.auto.race import RaceResult
from mcts_gym.planners.auto.schedule import Schedule, Standings
from mcts_gym.planners.base import RememberingPlanner, affordable_cost, decision_from
from mcts_gym.planners.uct.planner import UCT
from mcts_gym.runtime.batch_player import BatchPlayer, TeamPlayer
from mcts_gym.runtime.budget import UNLIMITED, Budget, limits_of
from mcts_gym.runtime.continuous_actions import NormalisedActions
from mcts_gym.runtime.decision import Decision, Search
from mcts_gym.runtime.engine import Engine
from mcts_gym.runtime.planner import check_reuse, checked_root
from mcts_gym.runtime.python_games import python_simulator
from mcts_gym.runtime.team import Member, Team

DEFAULT_SECONDS = 0.2
_HORIZON_FACTOR = 3.0  # Times the square root of a move's calls: 164 steps for 3,000,
_LEAST_EPISODES = 8  # but short enough for this many episodes.
_TIMING_SHARE, _TIMING_CALLS = 0.05, 30
_COMPILED_PACE = 500_000  # A guess at the calls a second, until they have been measured.


class Memory(NamedTuple):
    """What one move of a race hands to the next."""

    model: Model  # As it was given,
    simulated: Model  # and as it was simulated.
    form: tuple[int | None, bool]  # The `_action_form`, and whether there was a policy.
    root: State
    steps_left: int
    known: Knowledge
    standings: Standings


@dataclass(frozen=True, eq=False)
class Chosen(Search):
    """One move of Auto's. Give it to the next as `reuse`.

    Attributes:
        search: UCT's `SearchTree`, where Auto leaves the move to UCT, and otherwise None.
    """

    search: Any = dataclasses.field(repr=False)
    _pace: float = dataclasses.field(repr=False)  # The calls a second.
    _memory: Memory | None = dataclasses.field(default=None, repr=False)


@dataclass(frozen=True, kw_only=True, repr=False)
class Auto(RememberingPlanner):
    """Races several ways to act on simulated episodes, and follows the one that earns most.

    It learns an action value and a linear policy from its own samples, and searches with UCT,
    ICEM, ArchiveSearch and GraphSearch. The budget goes mostly to whichever is ahead. In an
    `Agent`, all of this is kept for the rest of the episode. Games are left to `UCT`.

    The decision's `reason` says what led and by how much, and its `planner` is the one that would
    act most alike by itself. With no budget given, it thinks for 0.2 seconds a move.

    Attributes:
        horizon: The most steps to look ahead. None looks as far as the budget affords.
        policy: A function of the observation, or anything with ``predict``. Its action is kept
            unless there is evidence of a better one. The model then runs as Python.
    """

    policy: Any = None

    _takes_sampled_actions: ClassVar[bool] = True
    _takes_any_game: ClassVar[bool] = True
    _takes_histories: ClassVar[bool] = True
    _least_calls_to_compile: ClassVar[int] = 0  # Its loops over floats are too slow in Python.

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.policy is not None:
            as_observation_policy(self.policy)

    def search(
        self, model: Model, state: State, *, seed: Seed = None, reuse: Chosen | None = None
    ) -> Chosen:
        """Plan, starting from what the move `reuse` had learnt, and return all that is known."""
        check_reuse(reuse, Chosen)
        return self._search_on(Team(model, state), as_generator(seed), reuse)

    def _search_on(self, team: Team, rng: np.random.Generator, reuse: Chosen | None) -> Chosen:
        description, started = describe(team.model), thinking_time()
        state, policy = checked_root(description, team.root), self._policy_in(description)
        pace, spent = (reuse._pace, 0) if reuse else self._time_model(description, state, rng)
        pace *= 1 if reuse else team.size
        if description.is_game or not (policy or _can_steer_actions(description, state)):
            found = self._tree_search(description, team, rng, policy, pace, spent)
        else:
            found = self._race(team, rng, policy, pace, spent, reuse._memory if reuse else None)
        pace = found.decision.steps / max(thinking_time() - started, 1e-9)
        return dataclasses.replace(found, _pace=pace)

    def _budget(self) -> Budget:
        return Budget(seconds=DEFAULT_SECONDS) if self.is_unlimited() else self

    def _policy_in(self, description: ModelDescription) -> ObservationPolicy | None:
        """Return the user's policy. It sees the model's observations, unless an `Agent` has any."""
        if self.policy is None:
            return None
        policy = as_observation_policy(self.policy)
        return dataclasses.replace(policy, observe=policy.observe or description.observe)

    def _time_model(
        self, description: ModelDescription, state: State, rng: np.random.Generator
    ) -> tuple[float, int]:
        """Return the model's calls a second, if a time limit needs them, and the calls used."""
        budget = self._budget()
        most = int(min(_TIMING_CALLS, _TIMING_SHARE * (budget.steps or UNLIMITED)))
        if not budget.seconds or most == 0 or (description.is_compilable and self.policy is None):
            return _COMPILED_PACE, 0
        sim = python_simulator(description, state, rng, Heuristics(), self._steps_left)
        started, elapsed = time.perf_counter(), 0.0
        while sim.meter[STEPS] < most and elapsed < _TIMING_SHARE * budget.seconds:
            sim.step(state, sim.uniform_action(state, sim.rollout_u32())[1])
            elapsed = time.perf_counter() - started
        return sim.meter[STEPS] / max(elapsed, 1e-9), sim.meter[STEPS]

    def _like(self, kind: Any, **settings: Any) -> Any:
        """Return another planner with this one's budget and discount, as a user would write it."""
        budget = limits_of(self._budget())
        horizon = {} if self._finds_horizon else {"horizon": self.horizon}
        return kind(**budget | horizon | {"discount": self.discount} | settings)

    def _tree_search(
        self,
        description: ModelDescription,
        team: Team,
        rng: np.random.Generator,
        policy: ObservationPolicy | None,
        pace: float,
        spent: int,
    ) -> Chosen:
        planner = self._like(UCT, rollout_policy=policy and ObservationPolicy(policy.policy))
        steps = planner.steps and planner.steps - spent
        if planner.seconds and (policy or not description.is_compilable):
            # The clock is read between simulations, and one on a slow model could take minutes.
            steps = min(steps or UNLIMITED, math.ceil(TIME_SLACK * pace * planner.seconds))
        bounded = dataclasses.replace(planner, steps=steps, rollout_policy=policy)
        tree = bounded.within(self._steps_left)._search_on(team, rng, None)
        reason = (
            "It is a game, so a tree search weighs the other players' replies."
            if description.is_game
            else "Its actions can only be sampled, so a tree search tries more and more of them."
        )
        steps = tree.decision.steps + spent
        decision = dataclasses.replace(tree.decision, steps=steps, planner=planner, reason=reason)
        return Chosen(decision, tree, pace)

    def _race(
        self,
        team: Team,
        rng: np.random.Generator,
        policy: ObservationPolicy | None,
        pace: float,
        spent: int,
        memory: Memory | None,
    ) -> Chosen:
        model = team.model
        is_same_model = memory is not None and memory.model is model
        simulated = self._simulated(memory.simulated if memory and is_same_model else model)
        engine = self._engine(simulated, team.root, rng)
        engine.sim.meter[STEPS] = spent
        known = None
        form = (_action_form(engine), policy is not None)
        memory = memory if memory and memory.form == form else None
        if memory is not None:
            has_moved = (memory.root, memory.steps_left) != (engine.root, self._steps_left)
            known = memory.known.later(int(has_moved), self._steps_left)
            known.graph = known.graph if simulated is memory.simulated else None
        settings = self._settings(pace, policy, known)
        player = self._player(engine, team, rng)
        move = Move(engine, team, player, settings, known, rng)
        schedule = Schedule(move, memory.standings if memory else None)
        stopped_by = move.run(schedule.work())
        decision = self._decide(move, schedule.result(), stopped_by)
        standings = schedule.standings()
        kept = standings and Memory(
            model, simulated, form, engine.root, self._steps_left, move.known, standings
        )
        return Chosen(decision, None, pace, kept)

    def _simulated(self, model: Model) -> Model:
        """Return the model, made to run as Python if there is a policy to call."""
        description = describe(model)
        is_wrapped = self.policy is not None and description.is_compilable
        return ModelWrapper(description) if is_wrapped else model

    def _player(self, engine: Engine, team: Team, rng: np.random.Generator) -> BatchPlayer:
        if team.size == 1:
            return EpisodePlayer(engine)
        make_player = functools.partial(self._members_player, int(rng.integers(2**63)))
        return TeamPlayer(team, make_player, engine.sim.meter, self._budget().seconds, needs_graph)

    def _members_player(self, seed: int, member: Member) -> BatchPlayer:
        model = self._simulated(member.model)
        return EpisodePlayer(self._engine(model, member.root, as_generator(seed)))

    def _settings(
        self, pace: float, policy: ObservationPolicy | None, known: Knowledge | None
    ) -> MoveSettings:
        budget, lookahead = self._budget(), self._lookahead()
        calls = pace * budget.seconds if budget.seconds else math.inf
        calls = min(calls, affordable_cost(self).calls)
        wanted = _HORIZON_FACTOR * math.sqrt(calls) if self._finds_horizon else lookahead
        if known and known.ends:  # There must be room to find that a later end is better.
            wanted = max(wanted, 2 * known.length)
        horizon = max(1, int(min(wanted, lookahead, calls / _LEAST_EPISODES)))
        return MoveSettings(budget, max(calls, 1), horizon, lookahead, float(self.discount), policy)

    def _decide(self, move: Move, result: RaceResult, stopped_by: str) -> Decision:
        estimates, policy = result.estimates(move), move.settings.policy
        itself = Auto, {"policy": policy and policy.policy}
        kind, settings = result.winner.entrant.planner() or itself
        later = result.later_actions(move)
        return dataclasses.replace(
            decision_from(estimates, estimates[0], [move.engine.sim.meter], stopped_by, later),
            planner=self._like(kind, **settings),
            reason=result.reason(move),
        )


def _action_form(engine: Engine) -> int | None:
    """Return the entries of an action, or None if listed. What was learnt needs the same."""
    description = engine.description
    return NormalisedActions(description).size if description.samples_actions else None


def _can_steer_actions(description: ModelDescription, state: State) -> bool:
    """Return whether actions are listed, or are made of numbers that can all be chosen."""
    if not description.samples_actions:
        return True
    actions = NormalisedActions(description)
    action = actions.sampled(state, 0.5)
    entries = action if isinstance(action, tuple) else (action,)
    return len(entries) == actions.size and all(isinstance(each, Real) for each in entries)
