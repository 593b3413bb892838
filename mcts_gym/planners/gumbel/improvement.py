"""The improved policy: the softmax of each action's logit plus sigma of its completed Q."""

import math
from typing import NamedTuple

from mcts_gym.jit import jitable
from mcts_gym.planners.uct.tree import Tree, edges_of

_FIRST_VISITS = 50  # The paper's c_visit.
_LEAST_SPREAD = 1e-8


class Sigma(NamedTuple):
    """What one node's values add to its logits. They are measured from the best action."""

    mixed_value: float  # Stands for the Q of an unvisited action.
    best_value: float
    slope: float
    visits: int


@jitable
def sigma_at(tree: Tree, node: int, value_scale: float) -> Sigma:
    """Q is completed by the paper's v_mix, and scaled to run from 0 to 1."""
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
    slope = (_FIRST_VISITS + most_visits) * value_scale / max(best - worst, _LEAST_SPREAD)
    return Sigma(mixed, best, slope, visits)


@jitable
def shift(tree: Tree, edge: int, sigma: Sigma) -> float:
    value = tree.edges.value[edge] if tree.edges.visits[edge] > 0 else sigma.mixed_value
    return float(sigma.slope * (value - sigma.best_value))


@jitable
def weight(tree: Tree, edge: int, sigma: Sigma) -> float:
    """In proportion to the improved probability."""
    return float(tree.edges.prior[edge] * math.exp(shift(tree, edge, sigma)))


@jitable
def total_weight(tree: Tree, node: int, sigma: Sigma) -> float:
    total = 0.0
    for edge in edges_of(tree.nodes, node):
        total += weight(tree, edge, sigma)
    return total
