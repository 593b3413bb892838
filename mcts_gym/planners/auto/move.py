"""One move's simulated episodes, and the budget that they spend."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from mcts_gym.guidance.observation_policy import ObservationPolicy
from mcts_gym.introspect.objects import identical
from mcts_gym.jit.clock import thinking_time
from mcts_gym.model.histories import History
from mcts_gym.model.protocol import Action
from mcts_gym.model.simulator import SIMULATIONS, STEPS, ContinuousSimulator
from mcts_gym.planners.archive.planner import Archived, ArchiveSearch
from mcts_gym.planners.auto import policies
from mcts_gym.planners.auto.knowledge import TIE_BREAK_DISCOUNT, Knowledge
from mcts_gym.planners.auto.playing import SEEDS_PER_EPISODE, Batch, player_for
from mcts_gym.planners.base import AnytimePlanner
from mcts_gym.planners.graph.graph_search import GraphSearch
from mcts_gym.planners.learning.episodes import Episodes
from mcts_gym.planners.sequences.playing import blank_actions, noted_actions
from mcts_gym.planners.uct.planner import UCT
from mcts_gym.runtime.batch_player import BatchPlayer
from mcts_gym.runtime.budget import UNLIMITED, Budget, limits_of, may_continue, spend
from mcts_gym.runtime.continuous_actions import NormalisedActions
from mcts_gym.runtime.decision import Decision
from mcts_gym.runtime.engine import Engine
from mcts_gym.runtime.team import Member, Task, Team, split_budget

_TD_DISCOUNTING = 0.5  # The action value's discount takes this much off over a whole episode.
MAX_BATCH_STEPS = 100_000  # Each is recorded, with its state's numbers.
_KEPT_BATCHES = 32
_NEGLIGIBLE = 1e-6  # As a fraction of the size of an episode's rewards.
TIME_SLACK = 1.5  # A search that is limited by time gets at most this times the expected calls.

# It is resumed once the batch that it yielded has been played, unless the budget ends first.
Work = Iterator[Batch]
AnyPlanner = TypeVar("AnyPlanner", bound=AnytimePlanner)


def negligible(episodes: Episodes) -> float:
    """Return a difference in return that is too small to mean anything."""
    return float(_NEGLIGIBLE * np.abs(episodes.rewards).sum(axis=1).mean())


class Controller(NamedTuple):
    """A way to act from the root: a plan of normalised actions, and then a policy."""

    policy: int
    weights: np.ndarray | None = None  # Those of a linear policy.
    plan: np.ndarray = np.zeros((0, 1))
    is_drawn: bool = False  # Whether the plan has the random numbers that draw its actions.


class MoveSettings(NamedTuple):
    """What Auto's settings come to at one move."""

    budget: Budget
    calls: float  # About how many the budget allows.
    horizon: int  # Of the simulated episodes.
    lookahead: int  # The steps that count at all.
    discount: float
    policy: ObservationPolicy | None


class Move:
    """Makes and plays the batches of one move.

    Attributes:
        leader: The best policy so far, which plays on after any plan.
        knows_state: False under a belief. No entrant may then go on from a state that it has kept.
        played: This move's latest batches.
    """

    leader: Controller

    def __init__(
        self,
        engine: Engine,
        team: Team,
        player: BatchPlayer,
        settings: MoveSettings,
        known: Knowledge | None,
        rng: np.random.Generator,
    ) -> None:
        self.engine, self.team, self.settings, self.rng = engine, team, settings, rng
        self.horizon, self.calls = settings.horizon, settings.calls
        self.is_listed = not engine.description.samples_actions
        self.knows_state = not isinstance(engine.root, History)
        self.action_count = engine.sim.action_count(engine.sim.root)
        self.action_size = 1 if self.is_listed else NormalisedActions(engine.description).size
        self.known = known or self._first_knowledge()
        self.known.length = min(self.known.length, self.horizon)
        self.played: list[Episodes] = []
        self._meter = engine.sim.meter
        self._started = thinking_time()
        self._seeds = 0
        self._batch: Batch | None = None
        self._first = 0  # The simulations before that batch.
        self._player = player
        self._policies: policies.Policies | None = None

    # The budget.

    def progress(self) -> float:
        """Return the fraction of the budget that has been spent."""
        budget = self.settings.budget
        return max(
            self._meter[STEPS] / (budget.steps or math.inf),
            self._meter[SIMULATIONS] / (budget.simulations or math.inf),
            (thinking_time() - self._started) / budget.seconds if budget.seconds else 0,
        )

    def episodes_in(self, share: float) -> float:
        """Return about how many episodes a share of the budget pays for."""
        simulations = self.settings.budget.simulations or math.inf
        return share * min(self.calls / self.known.length, simulations)

    def rounded_up(self, count: int, each: int = 1) -> int:
        """Return at least so many groups of `each` episodes, which keep all of the team busy."""
        step = self.team.size // math.gcd(self.team.size, each)
        return -(-count // step) * step

    def batch_size(self, share: float) -> float:
        """Return the episodes that a share pays for, or as many as one batch may hold."""
        return min(self.episodes_in(share), MAX_BATCH_STEPS / self.horizon)

    def run(self, work: Work) -> str:
        """Play the batches that `work` yields until the budget ends, and name the limit reached."""

        def run_slice() -> None:
            while may_continue(self._meter):
                if self._batch is None or self.finished == len(self._batch.seeds):
                    self._note_batch()
                    self._batch = next(work)
                    self._first = int(self._meter[SIMULATIONS])
                    self._player.start(self._batch, self._present_policies())
                self._player.run_slice()
                # A slice is sized by the last one's pace, which may have been a compiled search's.
                if self.settings.budget.seconds and self.progress() >= 1:
                    return

        stopped_by = spend(self.settings.budget, self._meter, run_slice)
        self._note_batch()
        return stopped_by

    @property
    def finished(self) -> int:
        """How many episodes of the latest batch have been played to their end."""
        return int(self._meter[SIMULATIONS]) - self._first

    def search(self, planner: UCT | GraphSearch, share: float, earlier: Any) -> Any:
        """Run another planner's own search, on a share of the budget."""
        planner, engine = self._fitted(planner, self._budget_for(share)), self.engine
        found: Any
        if isinstance(planner, UCT):
            found = planner._search_on(self.team, self.rng, earlier)
        else:  # Its stored states cannot be shared with other processes.
            model = engine.description.model
            found = planner.search(model, engine.root, seed=self.rng, reuse=earlier)
        self._charge(found.decision)
        return found

    def explore(
        self, planner: ArchiveSearch, share: float, earlier: Archived | None, members: int
    ) -> tuple[Archived, list[int]]:
        """Run so many searches side by side. Return the first, and the best one's path."""
        budgets = split_budget(self._budget_for(share), members)
        first, *others = (self._fitted(planner, each) for each in budgets)
        model, root = self.engine.description.model, self.engine.root
        tasks: dict[int, Task[Any]] = {
            rank: functools.partial(_path_of, each, int(self.rng.integers(2**63)))
            for rank, each in enumerate(others, 1)
        }
        tasks[0] = lambda _: first.search(model, root, seed=self.rng, reuse=earlier)
        *others_paths, found = self.team.run(tasks)
        paths = [(found.decision, found._plan), *others_paths]
        for decision, _ in paths:
            self._charge(decision)
        return found, max(paths, key=lambda each: each[0].value)[1]

    def _budget_for(self, share: float) -> Budget:
        budget, engine = self.settings.budget, self.engine
        share = min(share, 1 - self.progress())
        steps = budget.steps and max(1, int(share * budget.steps))
        if budget.seconds and not engine.compiled:  # One of its simulations could take too long.
            steps = min(steps or UNLIMITED, max(1, math.ceil(TIME_SLACK * share * self.calls)))
        return Budget(
            steps=steps,
            simulations=budget.simulations and max(1, int(share * budget.simulations)),
            seconds=budget.seconds and max(share * budget.seconds, 1e-9),
        )

    def _fitted(self, planner: AnyPlanner, budget: Budget) -> AnyPlanner:
        steps_left = min(self.engine.sim.steps_left, self.settings.lookahead)
        return dataclasses.replace(planner, **limits_of(budget)).within(steps_left)

    def _charge(self, decision: Decision) -> None:
        self._meter[STEPS] += decision.steps
        self._meter[SIMULATIONS] += decision.simulations

    # Episodes.

    def new_seeds(self, count: int) -> np.ndarray:
        self._seeds += count
        return (self._seeds - np.arange(count)) * SEEDS_PER_EPISODE

    def batch(
        self, controllers: Sequence[Controller], seeds: np.ndarray, horizon: int | None = None
    ) -> Batch:
        """Return a batch in which all the controllers play the first seed, then the next."""
        known, horizon = self.known, horizon or self.horizon
        count = len(controllers) * len(seeds)
        batch = Batch(
            episodes=Episodes.blank(count, horizon, len(known.scaling.mean), self.action_size),
            policies=np.array([each.policy for each in controllers] * len(seeds), np.int64),
            weights=np.zeros((count, *known.policy_shape)),
            is_drawn=np.array([each.is_drawn for each in controllers] * len(seeds), bool),
            seeds=np.repeat(seeds, len(controllers)),
            was_random=np.zeros(count, bool),
            actions=blank_actions(self.engine, count, horizon),
        )
        for at, each in enumerate(controllers):
            rows = slice(at, None, len(controllers))
            batch.episodes.entries[rows, : len(each.plan)] = each.plan[:horizon]
            if each.weights is not None:
                batch.weights[rows] = each.weights
        return batch

    def first_step(self, controller: Controller) -> tuple[Action, np.ndarray]:
        """Return a controller's action at the root, and that action's entries."""
        sim = cast(ContinuousSimulator, self.engine.sim)
        player = player_for(self.engine, self._present_policies(), in_python=True)
        batch = self.batch([controller], self.new_seeds(1), horizon=1)
        sim.write_numbers(sim.root, batch.episodes.numbers[0, 0])
        batch.episodes.legal[0, 0] = player.slots.legal(sim, sim.root, self.action_count)
        step = batch.episodes.entries[0, 0]
        if not math.isnan(step[0]):
            action = player.follow(sim, sim.root, self.action_count, step, controller.is_drawn)
        else:
            action = player.choose(sim, batch, 0, 0, sim.root, self.action_count)
        return self.engine.model_action(action), step

    def actions_in(
        self, controller: Controller, episode: Episodes, noted: np.ndarray
    ) -> Iterator[Action]:
        """Return the actions of one of a controller's episodes."""
        sim, steps = cast(ContinuousSimulator, self.engine.sim), episode.entries[0].tolist()
        player = player_for(self.engine, self._present_policies(), in_python=True)

        def decode(at: int) -> Action:
            is_drawn = controller.is_drawn and at < len(controller.plan)
            return player.follow(sim, sim.root, self.action_count, steps[at], is_drawn)

        return noted_actions(self.engine, noted[: episode.lengths[0]], decode)

    def plan_of(self, action: Action) -> np.ndarray:
        """Return the plan of one step that takes a listed action at the root."""
        sim, count = self.engine.sim, self.action_count
        actions = [self.engine.model_action(sim.action_at(sim.root, at)) for at in range(count)]
        return np.array([[(actions.index(action) + 0.5) / count]])

    def returns(self, episodes: Episodes, discount: float = TIE_BREAK_DISCOUNT) -> np.ndarray:
        """Return each episode's return, discounted by the user's discount times `discount`."""
        return episodes.returns(discount * self.settings.discount)

    def latest_returns(self) -> list[float]:
        """Return those of the last batch that was played, or 0 if the budget went elsewhere."""
        if not self.played:
            return [0.0]
        return list(self.returns(self.played[-1], 1)[self.played[-1].lengths > 0].tolist())

    def scores(self, episodes: Episodes, decay: float = 1.0) -> np.ndarray:
        """Return each episode's lambda-return, with learnt values as far as they are trusted.

        With no decay that is the return, and the value of the last state if the episode goes on.
        """
        horizon, trust = episodes.rewards.shape[1], min(self.known.slope.value, 1.0)
        scores = self.returns(episodes, TIE_BREAK_DISCOUNT * decay)
        for depth in range(1 if decay < 1 else horizon, horizon + 1) if trust > 0 else ():
            goes_on = episodes.lengths >= depth + episodes.has_ended
            if depth < self.settings.lookahead and goes_on.any():
                values = self.values(episodes, depth)
                # A poor policy's costs must not make it seem a gain to end the episode.
                values -= goes_on * min(values[goes_on].mean(), 0)
                weight = decay ** (depth - 1) * (1 - decay if depth < horizon else 1)
                scores += trust * weight * self.settings.discount**depth * values
        return scores

    # Learning.

    def values(self, episodes: Episodes, depth: int) -> np.ndarray:
        return self.known.values(episodes, depth, self.settings.lookahead)

    def learn(self, replays: bool = False) -> None:
        """Bring the action value up to date with all that has been played."""
        known = self.known
        sees_end = self.horizon >= self.settings.lookahead or known.length < self.horizon
        discount = 1 - (_TD_DISCOUNTING if sees_end else 1) / max(known.scaling.longest, 2)
        rng = self.rng if replays else None
        known.learner.learn(known.scaling, discount * self.settings.discount, rng)
        self._policies = None

    def _first_knowledge(self) -> Knowledge:
        sim, slots = self.engine.sim, 0
        if self.is_listed and self.action_count <= policies.MAX_SLOTS:
            # Actions that are whole numbers get a slot each, even if some are not yet legal.
            actions = [sim.action_at(sim.root, index) for index in range(self.action_count)]
            numbers = [int(each) for each in actions if isinstance(each, int | np.integer)]
            most = self.engine.description.max_actions or 0
            slots = max(self.action_count, most, 1 + max([0, *numbers]) - min([0, *numbers]))
            slots = slots if slots <= policies.MAX_SLOTS else 0
        known = Knowledge(slots, self.action_size, self.horizon, sim.steps_left, self.rng)
        if slots:  # Now, so that all the members of a team number them alike.
            others = (each for each in actions if not isinstance(each, int | np.integer))
            known.action_numbers = {each: at for at, each in enumerate(others)}
        return known

    def _note_batch(self) -> None:
        if (batch := self._batch) is None or not batch.episodes.lengths.any():
            return
        known, episodes = self.known, batch.episodes
        self._player.finish()
        known.is_random |= bool(batch.was_random.any())
        if self.is_listed or not batch.is_drawn.any():  # Or its actions are not known.
            known.add(episodes)
        self.played = [*self.played[-_KEPT_BATCHES:], episodes]

    def _present_policies(self) -> policies.Policies:
        """Return the same object for as long as no policy changes."""
        known = self.known
        now = policies.Policies(
            scaling=known.scaling,
            value=known.learner.value,
            slots=known.slots,
            action_size=self.action_size,
            action_numbers=known.action_numbers,
            given=self.settings.policy,
            graph=known.graph,
        )
        if self._policies is None or not identical(now, self._policies):
            self._policies = now
        return self._policies


def _path_of(planner: ArchiveSearch, seed: int, member: Member) -> tuple[Decision, list[int]]:
    found = planner.search(member.model, member.root, seed=seed)
    return found.decision, found._plan
