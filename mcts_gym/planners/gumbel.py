"""Gumbel search: a selection rule for UCT's loop, and the planner that runs it.

The improved policy is the softmax of each action's logit plus sigma of its completed Q. Below the
root, visits follow that policy. At the root, Sequential Halving drops the worse half in each phase.
"""

import dataclasses
import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from mcts_gym.arguments import Seed, as_generator, check_float, check_int
from mcts_gym.guidance.heuristics import Evaluator, Heuristics, Prior, RolloutPolicy
from mcts_gym.jit import jitable
from mcts_gym.model.description import ModelDescription
from mcts_gym.model.protocol import Model, State
from mcts_gym.model.simulator import EXPECTED_STEPS, SIMULATION_LIMIT, STEPS, Column, Simulator
from mcts_gym.planners.base import AnytimePlanner, decision_from, sorted_if_possible
from mcts_gym.planners.rollout import rollout_length
from mcts_gym.planners.uct.backups import MeanBackup
from mcts_gym.planners.uct.batches import adapted_to_batches
from mcts_gym.planners.uct.parts import Solver, TreeSettings
from mcts_gym.planners.uct.searcher import Searcher, growing_tree
from mcts_gym.planners.uct.selection import add_edges_with_priors, outcomes_for
from mcts_gym.planners.uct.tree import Tree, edges_of
from mcts_gym.planners.uct.view import SearchTree
from mcts_gym.runtime.budget import UNLIMITED, spend
from mcts_gym.runtime.decision import Decision
from mcts_gym.runtime.engine import Engine
from mcts_gym.runtime.index import MISSING
from mcts_gym.runtime.tables import Bytes, Floats
from mcts_gym.runtime.team import Kept

_C_VISIT = 50  # As in the paper.
_LEAST_SPREAD = 1e-8


class Sigma(NamedTuple):
    """What one node's values add to its logits. They are measured from the best action."""

    mixed_value: float  # Stands for the Q of an unvisited action.
    best_value: float
    slope: float
    visits: int


@jitable
def sigma_at(tree: Tree, node: int, value_scale: float) -> Sigma:
    """Return a node's sigma. Q is completed by the paper's v_mix, and scaled to run from 0 to 1."""
    nodes, edges = tree.nodes, tree.edges
    visits, most_visits, visited, prior, weighted = 0, 0, 0, 0.0, 0.0
    worst, best = math.inf, -math.inf
    for edge in edges_of(nodes, node):
        if edges.visits[edge] > 0:
            visits, most_visits = visits + edges.visits[edge], max(most_visits, edges.visits[edge])
            visited, prior = visited + 1, prior + edges.prior[edge]
            weighted += edges.prior[edge] * edges.value[edge]
            worst, best = min(worst, edges.value[edge]), max(best, edges.value[edge])
    mixed = weighted / prior if visited else 0.0
    if not math.isnan(nodes.leaf_value[node]):
        mixed = (nodes.sign[node] * nodes.leaf_value[node] + visits * mixed) / (1 + visits)
    if visited < nodes.edge_count[node]:
        worst, best = min(worst, mixed), max(best, mixed)
    slope = (_C_VISIT + most_visits) * value_scale / max(best - worst, _LEAST_SPREAD)
    return Sigma(mixed, best, slope, visits)


@jitable
def logit_shift(tree: Tree, edge: int, sigma: Sigma) -> float:
    value = tree.edges.value[edge] if tree.edges.visits[edge] > 0 else sigma.mixed_value
    return float(sigma.slope * (value - sigma.best_value))


@jitable
def weight(tree: Tree, edge: int, sigma: Sigma) -> float:
    """Return a number in proportion to an edge's improved probability."""
    return float(tree.edges.prior[edge] * math.exp(logit_shift(tree, edge, sigma)))


@jitable
def total_weight(tree: Tree, node: int, sigma: Sigma) -> float:
    total = 0.0
    for edge in edges_of(tree.nodes, node):
        total += weight(tree, edge, sigma)
    return total


class RootScores(NamedTuple):
    """A row for each of the root's edges."""

    gumbel: Floats
    score: Floats
    cuts_survived: Bytes  # A candidate is an action that has survived every cut so far.


@dataclass(slots=True)
class HalvingPhase:
    cuts: int = 0
    candidates: int = 0
    visits_before: int = 0  # What each candidate had at the start of the phase.
    visit_target: int = 0


@jitable
class SequentialHalving(NamedTuple):
    """Sequential Halving among the root's actions."""

    scores: RootScores
    phase: HalvingPhase
    first_candidates: int
    phases: int

    def next_edge(self, sim: Simulator, tree: Tree, sigma: Sigma) -> int:
        """Return the best of the least visited candidates, or MISSING if a cut awaits values."""
        first, visits = tree.nodes.first_edge[tree.status.root], tree.edges.visits
        self.rank(tree, sigma)
        if self.is_phase_over(sim, tree):
            if tree.status.pending > 0:
                return MISSING
            self.halve(sim, tree)
        score, fewest, best = self.scores.score, self.visit_range(tree)[0], MISSING
        for row in range(len(score)):
            is_next = self.is_candidate(row) and visits[first + row] == fewest
            if is_next and (best == MISSING or score[row] > score[best]):
                best = row
        return int(first + best)

    def rank(self, tree: Tree, sigma: Sigma) -> None:
        scores, first = self.scores, tree.nodes.first_edge[tree.status.root]
        for row in range(len(scores.score)):
            logit = math.log(tree.edges.prior[first + row])
            scores.score[row] = scores.gumbel[row] + logit + logit_shift(tree, first + row, sigma)

    def is_candidate(self, row: int) -> bool:
        return bool(self.scores.cuts_survived[row] == self.phase.cuts)

    def visit_range(self, tree: Tree) -> tuple[int, int]:
        """Return the fewest and the most visits that any candidate has."""
        first, fewest, most = tree.nodes.first_edge[tree.status.root], UNLIMITED, 0
        for row in range(len(self.scores.score)):
            if self.is_candidate(row):
                visits = tree.edges.visits[first + row]
                fewest, most = min(fewest, visits), max(most, visits)
        return fewest, most

    def is_phase_over(self, sim: Simulator, tree: Tree) -> bool:
        """Return whether a phase has had its equal part of the simulations, steps or time."""
        phase, (fewest, most) = self.phase, self.visit_range(tree)
        fraction_spent = sim.meter[STEPS] / sim.meter[EXPECTED_STEPS]
        is_late = fraction_spent * self.phases >= phase.cuts and phase.candidates > 2
        is_level = phase.visits_before < fewest == most
        return bool(fewest >= phase.visit_target or (is_late and is_level))

    def halve(self, sim: Simulator, tree: Tree) -> None:
        """Begin the next phase with the better half of the candidates, but at least two."""
        scores, phase = self.scores, self.phase
        kept = max(2, phase.candidates // 2) if phase.cuts else self.first_candidates
        if phase.cuts == 0 or kept < phase.candidates:
            for _ in range(kept):
                best, highest = 0, -math.inf
                for row in range(len(scores.score)):
                    if self.is_candidate(row) and scores.score[row] > highest:
                        best, highest = row, scores.score[row]
                scores.cuts_survived[best] += 1
            phase.cuts, phase.candidates = phase.cuts + 1, kept
        each = max(1, sim.meter[SIMULATION_LIMIT] // (self.phases * phase.candidates))
        phase.visits_before = self.visit_range(tree)[0]
        phase.visit_target = phase.visits_before + each


@jitable
class GumbelSelection(NamedTuple):
    """Gumbel's selection rule, at the root and below it."""

    halving: SequentialHalving
    value_scale: float
    has_evaluator: bool

    def expand(self, sim: Simulator, tree: Tree, node: int, state: State) -> int:
        """Add all edges, and note the node's own value: its first visit's, except at the root."""
        nodes = tree.nodes
        nodes.leaf_value[node] = nodes.value[node]
        if node == tree.status.root:
            if nodes.action_count[node] != len(self.halving.scores.score):
                raise ValueError("action_count must give the same answer each time for a state.")
            nodes.leaf_value[node] = sim.evaluate(state, 0) if self.has_evaluator else math.nan
        add_edges_with_priors(sim, tree, node, state)
        return MISSING

    def choose(self, sim: Simulator, tree: Tree, node: int, depth: int) -> int:
        """Halve at the root. Below it, keep the visits in proportion to the improved policy."""
        if tree.nodes.edge_count[node] == 0:
            return MISSING
        sigma = sigma_at(tree, node, self.value_scale)
        if depth == 0:
            return self.halving.next_edge(sim, tree, sigma)
        best, highest, total = MISSING, -math.inf, total_weight(tree, node, sigma)
        for edge in edges_of(tree.nodes, node):
            visited_fraction = tree.edges.visits[edge] / (1 + sigma.visits)
            deficit = weight(tree, edge, sigma) / total - visited_fraction
            if deficit > highest:
                best, highest = edge, deficit
        return best

    def bonus_factor(self, sim: Simulator, tree: Tree, edge: int, depth: int) -> float:
        return 0.0


def conclude(tree: Tree, selection: GumbelSelection, policy: Column[float]) -> int:
    """Write the root's improved policy, and return the best candidate's edge."""
    halving, root = selection.halving, tree.status.root
    sigma, first = sigma_at(tree, root, selection.value_scale), tree.nodes.first_edge[root]
    halving.rank(tree, sigma)
    score, best, total = halving.scores.score, MISSING, total_weight(tree, root, sigma)
    for row in range(len(policy)):
        policy[row] = weight(tree, first + row, sigma) / total
        is_tried = halving.is_candidate(row) and tree.edges.visits[first + row] > 0
        if is_tried and (best == MISSING or score[row] > score[best]):
            best = row
    return int(first + best)


@dataclass(frozen=True, kw_only=True, repr=False)
class Gumbel(AnytimePlanner):
    """The search of "Policy improvement by planning with Gumbel" (Danihelka et al., 2022), for a
    prior and few simulations.

    The root's likeliest actions divide the budget by Sequential Halving. Below the root, visits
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
    _takes_histories: ClassVar[bool] = True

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
        """Plan, and return the whole tree to look at."""
        if reuse is not None:
            raise ValueError("Gumbel divides its budget afresh at each move: drop reuse.")
        rng, budget = as_generator(seed), self._budget()
        engine = self._engine(model, state, rng)
        actions = engine.sim.action_count(engine.sim.root)
        selection = GumbelSelection(
            self._halving(engine, actions, rng), float(self.value_scale), self.evaluator is not None
        )
        settings = self._settings(engine, selection)
        searcher = Searcher(engine, settings, growing_tree(engine, settings, budget, actions))
        stopped_by = spend(budget, engine.sim.meter, searcher.run_slice)
        return SearchTree(_decide(searcher, selection, stopped_by), model, [Kept(searcher)])

    def _heuristics(self, description: ModelDescription) -> Heuristics:
        return super()._heuristics(description).in_batches(description)

    def _halving(self, engine: Engine, actions: int, rng: np.random.Generator) -> SequentialHalving:
        scores, count = engine.table(RootScores, actions), min(int(self.candidates), actions)
        scores.gumbel[:] = engine.as_column(rng.gumbel(scale=self.noise, size=actions))
        phases = max(1, math.ceil(math.log2(count)))
        return SequentialHalving(scores, engine.record(HalvingPhase()), count, phases)

    def _settings(self, engine: Engine, selection: GumbelSelection) -> TreeSettings:
        horizon, discount = self._lookahead(), float(self.discount)
        length = rollout_length(self.rollout_steps, self.evaluator, self.rollout_policy, horizon)
        settings = TreeSettings(
            selection=selection,
            backup=MeanBackup(discount),
            outcomes=outcomes_for(engine),
            solver=Solver(False, -math.inf, math.inf),
            discount=discount,
            horizon=horizon,
            rollout_length=length,
            stop_early=0.0,
            common_random_numbers=True,
        )
        return adapted_to_batches(settings, engine, expands_by_priors=True)


def _decide(searcher: Searcher, selection: GumbelSelection, stopped_by: str) -> Decision:
    engine, tree = searcher.engine, searcher.tree
    edges, moves = edges_of(tree.nodes, searcher.root), searcher.moves(searcher.root)
    probabilities = engine.column(Floats, len(edges))
    estimates = {move.edge: searcher.estimate(move) for move in moves}
    chosen = estimates[engine.run(conclude, tree, selection, probabilities)]
    meters, later = [engine.sim.meter], searcher.line_after(chosen.action, moves)
    decision = decision_from(list(estimates.values()), chosen, meters, stopped_by, later)
    actions = map(engine.model_action, tree.edges.action[edges.start : edges.stop])
    policy = sorted_if_possible(list(zip(actions, map(float, probabilities), strict=True)))
    return dataclasses.replace(decision, policy=dict(policy))
