"""Gumbel's settings."""

import contextlib
import dataclasses
import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from mcts_gym.arguments import Seed, as_generator, check_float, check_int
from mcts_gym.guidance.heuristics import Evaluator, Heuristics, Prior, RolloutPolicy
from mcts_gym.model.description import ModelDescription
from mcts_gym.model.protocol import Model, State
from mcts_gym.planners.base import AnytimePlanner, Estimate, decision_from
from mcts_gym.planners.gumbel.halving import Entrants, Halving, Phase
from mcts_gym.planners.gumbel.selection import GumbelSelection, conclude
from mcts_gym.planners.rollout import rollout_length
from mcts_gym.planners.uct.backups.mean import MeanBackup
from mcts_gym.planners.uct.batches.asking import for_batches
from mcts_gym.planners.uct.parts import Settings
from mcts_gym.planners.uct.solver import Solver
from mcts_gym.planners.uct.tree import edges_of
from mcts_gym.planners.uct.view import SearchTree
from mcts_gym.planners.uct.widening import outcomes_for
from mcts_gym.planners.uct.worker import Worker, growing_tree
from mcts_gym.runtime.budget import spend
from mcts_gym.runtime.decision import Decision
from mcts_gym.runtime.engine import Engine
from mcts_gym.runtime.tables import Floats


@dataclass(frozen=True, kw_only=True, repr=False)
class Gumbel(AnytimePlanner):
    """The search of "Policy improvement by planning with Gumbel", for a prior and few simulations.

    The root's likeliest actions share the budget by Sequential Halving. Below the root, visits
    follow the improved policy, which is the prior shifted towards the actions of higher value. The
    decision's `policy` is the root's, and is the target to train a prior on.

    Attributes:
        candidates: How many of the root's actions are searched at first.
        noise: The scale of the Gumbel noise on the root's logits. With 0, the candidates are the
            prior's favourites. With the paper's 1 they are drawn from it, as training needs.
        value_scale: How far values move the policy: the paper's c_scale.
        evaluator: As in `UCT`, and so are `prior`, `rollout_policy` and `rollout_steps`. With
            none of them, the prior is uniform and leaves are valued by random rollouts.
    """

    candidates: int = 16
    noise: float = 0.0
    value_scale: float = 0.1
    evaluator: Evaluator | None = None
    prior: Prior | None = None
    rollout_policy: RolloutPolicy | None = None
    rollout_steps: int | None = None

    can_reuse: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_int("candidates", self.candidates, 1)
        check_float("noise", self.noise, least=0, most=1e6)
        check_float("value_scale", self.value_scale, above=0, most=1e6)

    def plan(self, model: Model, state: State, *, seed: Seed = None) -> Decision:
        return self.search(model, state, seed=seed).decision

    def search(
        self, model: Model, state: State, *, seed: Seed = None, reuse: None = None
    ) -> SearchTree:
        """`plan`, but keeping the tree to look at."""
        if reuse is not None:
            raise ValueError("Gumbel divides its budget afresh at each move: drop reuse.")
        rng, budget = as_generator(seed), self._budget()
        engine = self._engine(model, state, rng)
        actions = engine.sim.action_count(engine.sim.root)
        selection = GumbelSelection(
            self._halving(engine, actions, rng), float(self.value_scale), self.evaluator is not None
        )
        settings = self._settings(model, engine, selection)
        worker = Worker(engine, settings, growing_tree(engine, settings, budget, actions))
        stopped_by = spend(budget, engine.sim.meter, worker.run_slice)
        return SearchTree(_decide(worker, selection, stopped_by), model, [worker])

    def _heuristics(self, description: ModelDescription) -> Heuristics:
        return super()._heuristics(description).in_batches(description)

    def _halving(self, engine: Engine, actions: int, rng: np.random.Generator) -> Halving:
        entrants, count = engine.table(Entrants, actions), min(int(self.candidates), actions)
        entrants.gumbel[:] = rng.gumbel(scale=self.noise, size=actions).tolist()
        phases = max(1, math.ceil(math.log2(count)))
        return Halving(entrants, engine.record(Phase()), count, phases)

    def _settings(self, model: Any, engine: Engine, selection: GumbelSelection) -> Settings:
        horizon, discount = self._lookahead(), float(self.discount)
        length = rollout_length(self.rollout_steps, self.evaluator, self.rollout_policy, horizon)
        settings = Settings(
            selection=selection,
            backup=MeanBackup(discount),
            outcomes=outcomes_for(model, engine.root),
            solver=Solver(False, -math.inf, math.inf),
            discount=discount,
            horizon=horizon,
            rollout_length=length,
            stop_early=0.0,
            common_random_numbers=True,
        )
        return for_batches(settings, engine, expands_by_priors=True)


def _decide(worker: Worker, selection: GumbelSelection, stopped_by: str) -> Decision:
    engine, tree = worker.engine, worker.tree
    edges, sign = edges_of(tree.nodes, worker.root), int(tree.nodes.sign[worker.root])
    chances = engine.column(Floats, len(edges))
    chosen = engine.run(conclude, tree, selection, chances)
    estimates = {
        move.edge: Estimate(move.action, sign * move.value, move.visits)
        for move in worker.moves(worker.root)
    }
    meters = [engine.sim.meter]
    decision = decision_from(list(estimates.values()), estimates[chosen], meters, stopped_by)
    actions = map(engine.model_action, tree.edges.action[edges.start : edges.stop])
    policy = list(zip(actions, map(float, chances), strict=True))
    with contextlib.suppress(TypeError):  # Actions need not have an order.
        policy = sorted(policy)
    return dataclasses.replace(decision, policy=dict(policy))
