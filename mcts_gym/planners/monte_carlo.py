"""Plain Monte-Carlo planning."""

import functools
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from mcts_gym.arguments import Seed, as_generator
from mcts_gym.guidance.heuristics import Evaluator, RolloutPolicy
from mcts_gym.model.protocol import Model, State
from mcts_gym.model.simulator import SIMULATIONS, Meter, Simulator
from mcts_gym.planners.base import (
    AnytimePlanner,
    Estimate,
    best_estimate,
    decision_from,
    standard_error,
)
from mcts_gym.planners.rollout import rollout, rollout_length
from mcts_gym.runtime.budget import Budget, may_continue, spend
from mcts_gym.runtime.decision import Decision, Search
from mcts_gym.runtime.engine import Engine
from mcts_gym.runtime.tables import Floats, Longs
from mcts_gym.runtime.team import Member, Team, split_budget


class Arms(NamedTuple):
    """A row for each of the root's actions, in random order."""

    order: Longs
    visits: Longs
    mean: Floats
    squared_deviations: Floats


@dataclass(frozen=True, kw_only=True, repr=False)
class MonteCarlo(AnytimePlanner):
    """MC in "Improved Monte-Carlo Search" (Kocsis et al., 2006): random episodes, and the root
    action with the best mean.

    The root's actions take turns, so that each gets equally many. The options are `UCT`'s.
    """

    evaluator: Evaluator | None = None
    rollout_policy: RolloutPolicy | None = None
    rollout_steps: int | None = None

    _takes_any_game: ClassVar[bool] = True
    _takes_histories: ClassVar[bool] = True

    def plan(self, model: Model, state: State, *, seed: Seed = None) -> Decision:
        return self._search_on(Team(model, state), as_generator(seed), None).decision

    def _search_on(self, team: Team, rng: np.random.Generator, reuse: None) -> Search:
        engine = self._engine(team.model, team.root, rng)
        sim, budgets = engine.sim, split_budget(self._budget(), team.size)
        order = rng.permutation(sim.action_count(sim.root))
        tasks = {0: functools.partial(self._sample, engine, order, budgets[0])}
        for rank, budget in list(enumerate(budgets))[1:]:
            # Each begins with other actions, in case the budget does not reach them all.
            own_order = np.roll(order, -rank * len(order) // len(budgets))
            seed = int(rng.integers(2**63))
            tasks[rank] = functools.partial(self._sample, seed, own_order, budget)
        tables, meters, reasons = zip(*team.run(tasks), strict=True)
        _, visits, means, squares = map(np.array, zip(*tables, strict=True))
        counts = visits.sum(axis=0)
        pooled = np.sum(means * (visits / np.maximum(counts, 1)), axis=0)
        errors = map(
            standard_error, np.sum(squares + visits * (means - pooled) ** 2, axis=0), counts
        )
        rows = list(zip(pooled.tolist(), counts.tolist(), errors, strict=True))
        estimates = [
            Estimate(sim.action_at(sim.root, index), *rows[index])
            for index in order.tolist()
            if counts[index]
        ]
        chosen = best_estimate(estimates, sim.sign(sim.root), rng)
        return Search(decision_from(estimates, chosen, list(meters), reasons[0]))

    def _sample(
        self, engine: Engine | Seed, order: np.ndarray, budget: Budget, member: Member
    ) -> tuple[Arms, Meter, str]:
        """Spend a budget on an engine, or on a new one. Return the arms in the actions' order."""
        if not isinstance(engine, Engine):
            engine = self._engine(member.model, member.root, as_generator(engine))
        sim, arms, horizon = engine.sim, engine.table(Arms, len(order)), self._lookahead()
        arms.order[:] = engine.as_column(order)
        length = rollout_length(self.rollout_steps, self.evaluator, self.rollout_policy, horizon)
        arguments = (sample_arms, sim, arms, min(length, horizon - 1), float(self.discount))
        stopped_by = spend(budget, sim.meter, functools.partial(engine.run, *arguments))
        return Arms._make(np.array(each)[order.argsort()] for each in arms), sim.meter, stopped_by


def sample_arms(sim: Simulator, arms: Arms, length: int, discount: float) -> None:
    while may_continue(sim.meter):
        arm = sim.meter[SIMULATIONS] % len(arms.order)
        action = sim.action_at(sim.root, arms.order[arm])
        state, value, terminated = sim.rollout_step(sim.root, action)
        if not terminated:
            later, usable = rollout(sim, state, 1, length, discount)
            if not usable:
                return
            value += discount * later
        sim.meter[SIMULATIONS] += 1
        arms.visits[arm] += 1
        deviation = value - arms.mean[arm]
        arms.mean[arm] += deviation / arms.visits[arm]
        arms.squared_deviations[arm] += deviation * (value - arms.mean[arm])
