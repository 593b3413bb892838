"""Gumbel's selection rule, at the root and below it."""

import math
from typing import Any, NamedTuple

from mcts_gym.jit import jitable
from mcts_gym.model.protocol import State
from mcts_gym.model.simulator import Simulator
from mcts_gym.planners.gumbel.halving import Halving
from mcts_gym.planners.gumbel.improvement import sigma_at, total_weight, weight
from mcts_gym.planners.uct.selection.priors import add_edges_with_priors
from mcts_gym.planners.uct.tree import Tree, edges_of
from mcts_gym.runtime.index import MISSING


@jitable
class GumbelSelection(NamedTuple):
    halving: Halving
    value_scale: float
    has_evaluator: bool

    def expand(self, sim: Simulator, tree: Tree, node: int, state: State) -> int:
        """A node's own value is that of its first visit, which the root does not have."""
        nodes = tree.nodes
        nodes.leaf_value[node] = nodes.value[node]
        if node == tree.status.root:
            if nodes.action_count[node] != len(self.halving.entrants.score):
                raise ValueError("action_count must give the same answer each time for a state.")
            nodes.leaf_value[node] = sim.evaluate(state, 0) if self.has_evaluator else math.nan
        add_edges_with_priors(sim, tree, node, state)
        return MISSING

    def choose(self, sim: Simulator, tree: Tree, node: int, depth: int) -> int:
        """Below the root, visits are kept in proportion to the improved policy."""
        if tree.nodes.edge_count[node] == 0:
            return MISSING
        sigma = sigma_at(tree, node, self.value_scale)
        if depth == 0:
            return self.halving.next_edge(sim, tree, sigma)
        best, highest, total = MISSING, -math.inf, total_weight(tree, node, sigma)
        for edge in edges_of(tree.nodes, node):
            lack = weight(tree, edge, sigma) / total - tree.edges.visits[edge] / (1 + sigma.visits)
            if lack > highest:
                best, highest = edge, lack
        return best

    def bonus_factor(self, sim: Simulator, tree: Tree, edge: int, depth: int) -> float:
        return 0.0


def conclude(tree: Tree, selection: GumbelSelection, policy: Any) -> int:
    """Write the root's improved policy, and return the best candidate's edge."""
    halving, root = selection.halving, tree.status.root
    sigma, first = sigma_at(tree, root, selection.value_scale), tree.nodes.first_edge[root]
    halving.rank(tree, sigma)
    score, best, total = halving.entrants.score, MISSING, total_weight(tree, root, sigma)
    for row in range(len(policy)):
        policy[row] = weight(tree, first + row, sigma) / total
        is_tried = halving.is_candidate(row) and tree.edges.visits[first + row] > 0
        if is_tried and (best == MISSING or score[row] > score[best]):
            best = row
    return int(first + best)
