"""How a descent picks its actions (`parts.Selection`) and its outcomes (`parts.OutcomeRule`).

Where actions or outcomes never repeat, progressive widening ("Continuous Upper Confidence Trees")
keeps only a slowly growing number of them, so that each is visited again and the tree deepens.
"""

import math
from typing import NamedTuple

import numpy as np

from mcts_gym.jit import jitable
from mcts_gym.jit.states import numbers_in
from mcts_gym.model.compiled import CompiledModel
from mcts_gym.model.histories import History
from mcts_gym.model.layout import holds_floats
from mcts_gym.model.numbers import MAX_NUMBERS
from mcts_gym.model.protocol import State
from mcts_gym.model.simulator import SIMULATIONS, Simulator
from mcts_gym.planners.links import shuffle_actions
from mcts_gym.planners.uct.parts import OutcomeRule
from mcts_gym.planners.uct.tree import PROVEN, Tree, append_untried_edge, clear_edge, edges_of
from mcts_gym.runtime.engine import Engine
from mcts_gym.runtime.index import MISSING

_FORCING_PERIOD = 4  # One visit in so many may be forced.
_WIDTH_AT_FIRST_VISIT = 2.0
_OUTCOME_WIDENING, _OBSERVATION_WIDENING = 0.3, 0.2
_LEAST_PRIOR = 1e-6


@jitable
class ForcedExploration(NamedTuple):
    """A floor under each action's visits, for bonuses that are scaled by the returns seen so far.

    Such a bonus allows for nothing better than what has turned up. An action with a rare large
    reward would get about ln N tries, and no budget would find the reward.
    """

    is_on: bool
    has_prior: bool
    least_return: float  # As the model states them; infinite if it does not.
    greatest_return: float

    def forced_edge(self, tree: Tree, node: int) -> int:
        """Return the edge whose turn it is if it is short of visits, or else MISSING.

        Of N visits each of K actions gets sqrt(N / K). Where a better return is known to be
        possible, it gets more, until one such return would no longer make up its lag.
        """
        nodes, edges = tree.nodes, tree.edges
        visits, count = nodes.visits[node], nodes.edge_count[node]
        if not self.is_on or visits % _FORCING_PERIOD != 0 or count == 0:
            return MISSING
        if self.has_prior:
            return forced_edge_by_prior(tree, node)
        edge = int(nodes.first_edge[node] + visits // _FORCING_PERIOD % count)
        tries = float(edges.visits[edge])
        lag = nodes.sign[node] * nodes.value[node] - edges.value[edge]
        if nodes.sign[node] > 0:
            unseen = self.greatest_return - nodes.highest[node]
        else:
            unseen = nodes.lowest[node] - self.least_return
        is_short = tries * tries * count < visits or 0 < tries * lag < unseen < math.inf
        return edge if is_short and edges.proof[edge] < PROVEN else MISSING


@jitable
def forced_edge_by_prior(tree: Tree, node: int) -> int:
    """Return the edge with the highest prior among those short of the fourth root of N / K."""
    edges, best = tree.edges, MISSING
    least = math.floor((tree.nodes.visits[node] / tree.nodes.edge_count[node]) ** 0.25)
    for edge in edges_of(tree.nodes, node):
        is_short = edges.visits[edge] < least and edges.proof[edge] < PROVEN
        if is_short and (best == MISSING or edges.prior[edge] > edges.prior[best]):
            best = edge
    return best


@jitable
class UpperBounds(NamedTuple):
    """The bounds that UCB rules follow: ``value + exploration * scale * growth * bonus_factor``."""

    root_exploration: float
    exploration: float
    adapts_scale: bool  # Whether the scale is the range of the returns that a node has seen.
    fixed_scale: float
    forcing: ForcedExploration

    def highest(self, tree: Tree, node: int, depth: int, growth: float) -> int:
        """Return the edge with the highest bound. Edges lie in random order, which breaks ties."""
        forced = self.forcing.forced_edge(tree, node)
        if forced != MISSING:
            return forced
        nodes, scale = tree.nodes, self.fixed_scale
        if self.adapts_scale:
            # Where all returns have been equal, any bonus that survives rounding will do.
            scale, least = nodes.highest[node] - nodes.lowest[node], 1e-9 * abs(nodes.value[node])
            if scale <= least:
                scale = least or 1.0
        bonus = (self.exploration if depth else self.root_exploration) * scale * growth
        value, bonus_factor = tree.edges.value, tree.edges.bonus_factor
        best, highest = MISSING, -math.inf
        for edge in edges_of(nodes, node):
            bound = value[edge] + bonus * bonus_factor[edge]
            if bound > highest:
                best, highest = edge, bound
        return best


@jitable
def may_widen(present: int, visits: int, exponent: float) -> bool:
    return bool(present < _WIDTH_AT_FIRST_VISIT * (visits or 1) ** exponent)


@jitable
class ActionWidening(NamedTuple):
    """Progressive widening of a node's actions."""

    exponent: float
    least_actions: int  # A node with fewer tries them all at once.

    def untried_edge(self, sim: Simulator, tree: Tree, node: int, state: State) -> int:
        """Return a new edge if the node may have another, or else MISSING."""
        nodes, tried = tree.nodes, tree.nodes.edge_count[node]
        may_add = nodes.action_count[node] < self.least_actions or may_widen(
            tried, nodes.visits[node], self.exponent
        )
        if may_add and tree.store.reserve_edges(tree, node, tried + 1):
            return append_untried_edge(sim, tree, node, state)
        return MISSING


@jitable
class UCB1(NamedTuple):
    """UCB1, which tries every action once and then adds a bonus of ``sqrt(ln N / n)``."""

    bounds: UpperBounds
    widening: ActionWidening

    def expand(self, sim: Simulator, tree: Tree, node: int, state: State) -> int:
        return self.widening.untried_edge(sim, tree, node, state)

    def choose(self, sim: Simulator, tree: Tree, node: int, depth: int) -> int:
        growth = math.sqrt(math.log(tree.nodes.visits[node] or 1))
        return self.bounds.highest(tree, node, depth, growth)

    def bonus_factor(self, sim: Simulator, tree: Tree, edge: int, depth: int) -> float:
        return 1 / math.sqrt(tree.edges.visits[edge])


@jitable
class DepthDecay(UCB1):
    """The rule of the experiments in "Improved Monte-Carlo Search".

    It is UCB1 with a bonus of ``(ln N / n) ** exponent``, which falls faster deep in the tree.
    """

    def choose(self, sim: Simulator, tree: Tree, node: int, depth: int) -> int:
        growth = math.log(tree.nodes.visits[node] or 1) ** decay_exponent(sim, tree, depth)
        return self.bounds.highest(tree, node, depth, growth)

    def bonus_factor(self, sim: Simulator, tree: Tree, edge: int, depth: int) -> float:
        return float(float(tree.edges.visits[edge]) ** -decay_exponent(sim, tree, depth))


@jitable
def decay_exponent(sim: Simulator, tree: Tree, depth: int) -> float:
    """Return (D + d) / (2D + d), taking the game's remaining length D from the episodes so far."""
    remaining = max(tree.status.finished_steps / max(sim.meter[SIMULATIONS], 1) - depth, 1.0)
    return float((remaining + depth) / (2 * remaining + depth))


@jitable
class PUCT(NamedTuple):
    """PUCT, for a search with a prior. Its bonus is ``prior * sqrt(N) / (1 + n)``."""

    bounds: UpperBounds

    def expand(self, sim: Simulator, tree: Tree, node: int, state: State) -> int:
        add_edges_with_priors(sim, tree, node, state)
        return MISSING

    def choose(self, sim: Simulator, tree: Tree, node: int, depth: int) -> int:
        return self.bounds.highest(tree, node, depth, math.sqrt(tree.nodes.visits[node] or 1))

    def bonus_factor(self, sim: Simulator, tree: Tree, edge: int, depth: int) -> float:
        return float(tree.edges.prior[edge] / (1 + tree.edges.visits[edge]))


@jitable
def add_edges_with_priors(sim: Simulator, tree: Tree, node: int, state: State) -> None:
    """Give every action an edge that is valued like the node, if there is room."""
    nodes, edges = tree.nodes, tree.edges
    count, total = nodes.action_count[node], 0.0
    if tree.store.reserve_edges(tree, node, count):
        nodes.edge_count[node], first = count, nodes.first_edge[node]
        shuffle_actions(sim, state, count, edges.action, first)
        weights = sim.prior_weights(state)
        for edge in edges_of(nodes, node):
            clear_edge(edges, edge)
            edges.prior[edge] = sim.prior_weight(weights, state, edges.action[edge])
            total += edges.prior[edge]
        for edge in edges_of(nodes, node):
            prior = max(edges.prior[edge] / total if total > 0 else 1 / count, _LEAST_PRIOR)
            edges.prior[edge] = edges.bonus_factor[edge] = prior
            edges.value[edge] = nodes.sign[node] * nodes.value[node]


@jitable
class AllOutcomes(NamedTuple):
    """The rule that goes on from every sampled outcome."""

    def keep(self, sim: Simulator, tree: Tree, edge: int, state: State) -> State:
        return state


@jitable
class OutcomeWidening(NamedTuple):
    """Progressive widening of an action's outcomes."""

    exponent: float

    def keep(self, sim: Simulator, tree: Tree, edge: int, state: State) -> State:
        """Return the sampled state, or an earlier one if it is new and the edge has enough.

        Rewards and endings are always the fresh sample's.
        """
        kept, draws = tree.kept, draws_if_full(sim, tree, edge, state, self.exponent)
        if draws == 0:
            return state
        left, row = int(sim.random() * draws), tree.edges.first_kept[edge]
        while left >= kept.draws[row]:
            left, row = left - kept.draws[row], kept.following[row]
        return sim.load(kept.state, row)


@jitable
class ObservationWidening(NamedTuple):
    """Progressive widening of what is seen after an action, where states are histories.

    An observation for which there is no room counts as the nearest one that is kept. The simulation
    goes on with its own hidden state, so a node never comes to stand for a single particle.
    """

    exponent: float
    numbers: np.ndarray  # Rows for the two observations compared, and for the widest gaps so far.

    def keep(self, sim: Simulator, tree: Tree, edge: int, state: State) -> State:
        if draws_if_full(sim, tree, edge, state, self.exponent) == 0:
            return state
        kept, row = tree.kept, tree.edges.first_kept[edge]
        nearest, least = row, math.inf
        sim.write_numbers(state, self.numbers[0])
        while row != 0:
            sim.write_numbers(sim.load(kept.state, row), self.numbers[1])
            distance = self.distance()
            if distance < least:
                nearest, least = row, distance
            row = kept.following[row]
        return sim.as_outcome(kept.state, nearest, state)

    def distance(self) -> float:
        """Return the squared distance between the two, with each entry scaled by its widest gap."""
        numbers, total = self.numbers, 0.0
        for at in range(numbers.shape[1]):
            gap = abs(numbers[0, at] - numbers[1, at])
            if gap > numbers[2, at]:
                numbers[2, at] = gap
            if gap > 0:
                total += (gap / numbers[2, at]) ** 2
        return total


@jitable
def draws_if_full(sim: Simulator, tree: Tree, edge: int, state: State, exponent: float) -> int:
    """Count or keep an outcome, and return 0. If there is no room, return all the others' draws.

    Each outcome that has come twice is a sign that there are few in all, and makes room for two
    more, so a die's faces are soon all kept.
    """
    kept, first = tree.kept, tree.edges.first_kept[edge]
    row, unrepeated, draws = first, 0, 0
    while row != 0:
        if sim.holds(kept.state, row, state):
            kept.draws[row] += 1
            return 0
        unrepeated += 1 if kept.draws[row] == 1 else -1
        draws, row = draws + kept.draws[row], kept.following[row]
    if not may_widen(unrepeated, tree.edges.visits[edge], exponent):
        return draws
    row = tree.used.kept
    if row < len(kept.draws):
        tree.used.kept += 1
        sim.store(kept.state, row, state)
        kept.draws[row], kept.following[row] = 1, first
        tree.edges.first_kept[edge] = row
    return 0


def outcomes_for(engine: Engine, exponent: float | None = None) -> OutcomeRule:
    """Return the rule for a widening exponent, or for None the one that suits the model."""
    if isinstance(engine.root, History) and engine.description.is_game:
        return AllOutcomes()  # Another player's information set cannot stand in for the mover's.
    if isinstance(engine.root, History):
        size = min(len(numbers_in(engine.root.observation)), MAX_NUMBERS)
        exponent = _OBSERVATION_WIDENING if exponent is None else exponent
        return ObservationWidening(float(exponent), np.zeros((3, size)))
    if exponent is None:
        # Whole-number states usually recur, and keeping them would slow the fastest searches.
        is_compiled = isinstance(engine.description.model, CompiledModel)
        exponent = 1 if is_compiled and not holds_floats(engine.root) else _OUTCOME_WIDENING
    return AllOutcomes() if exponent == 1 else OutcomeWidening(float(exponent))
