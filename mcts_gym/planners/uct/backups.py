"""The ways in which UCT turns returns into values. Each implements `parts.Backup`."""

import math
from typing import NamedTuple

from mcts_gym.jit import jitable
from mcts_gym.planners.links import NO_LINK, add_link, expected
from mcts_gym.planners.uct.tree import Tree, edges_of
from mcts_gym.runtime.index import MISSING

_FIRST_POWER, _POWER_GROWTH = 16, 2
_MOST_LINKS = 32  # For each edge, which bounds the time of a backup.


@jitable
class MeanBackup(NamedTuple):
    """The papers' backup: a value is the mean of the returns that have passed through.

    An edge's `total` is the sum of their squared deviations from it.
    """

    discount: float

    def update_edge(
        self, tree: Tree, node: int, edge: int, child: int, reward: float, later: float
    ) -> None:
        edges, returned = tree.edges, tree.nodes.sign[node] * (reward + self.discount * later)
        deviation, visits = returned - edges.value[edge], edges.visits[edge]
        step = deviation / visits
        edges.value[edge] += step
        edges.total[edge] += deviation * step * (visits - 1)

    def update_node(self, tree: Tree, node: int, returned: float) -> None:
        nodes = tree.nodes
        nodes.value[node] += (returned - nodes.value[node]) / nodes.visits[node]


@jitable
class MaxBackup(NamedTuple):
    """MaxUCT's backup, from "Trial-Based Heuristic Tree Search for Finite Horizon MDPs" (Keller and
    Helmert, 2013).

    A node is worth its best action.
    """

    discount: float

    def update_edge(
        self, tree: Tree, node: int, edge: int, child: int, reward: float, later: float
    ) -> None:
        update_from_outcomes(tree, self.discount, node, edge, child, reward, later)

    def update_node(self, tree: Tree, node: int, returned: float) -> None:
        nodes, edges, best = tree.nodes, tree.edges, -math.inf
        for edge in edges_of(nodes, node):
            if edges.visits[edge] > 0:
                best = max(best, edges.value[edge])
        nodes.value[node] = returned if best == -math.inf else nodes.sign[node] * best


@jitable
class PowerMeanBackup(NamedTuple):
    """A backup after "Generalized Mean Estimation in Monte-Carlo Tree Search" (Dam et al., 2020).

    A node is worth the power mean of its actions' values, weighted by their visits. That lies
    between the mean, which exploring drags down, and the maximum, which seeks out noise. The power
    grows with the visits, as the noise dies down and the drag would add up over depth. Values are
    measured from the node's worst action, so their scale and sign do not matter.
    """

    discount: float
    leaf_weight: float  # How many visits a node's value as a leaf goes on counting for.

    def update_edge(
        self, tree: Tree, node: int, edge: int, child: int, reward: float, later: float
    ) -> None:
        update_from_outcomes(tree, self.discount, node, edge, child, reward, later)

    def update_node(self, tree: Tree, node: int, returned: float) -> None:
        nodes, edges = tree.nodes, tree.edges
        worst, best, visits = math.inf, -math.inf, 0
        for edge in edges_of(nodes, node):
            if edges.visits[edge] > 0:
                worst, best = min(worst, edges.value[edge]), max(best, edges.value[edge])
                visits += edges.visits[edge]
        if visits == 0:
            nodes.value[node] = nodes.leaf_value[node] = returned
            return
        total, power = 0.0, _FIRST_POWER + int(_POWER_GROWTH * math.sqrt(visits))
        if best > worst:
            for edge in edges_of(nodes, node):
                if edges.visits[edge] > 0:
                    normalised = (edges.value[edge] - worst) / (best - worst)
                    total += edges.visits[edge] * normalised**power
        value = nodes.sign[node] * (worst + (best - worst) * (total / visits) ** (1 / power))
        leaf_fraction = self.leaf_weight / (self.leaf_weight + visits)
        nodes.value[node] = value + leaf_fraction * (nodes.leaf_value[node] - value)


@jitable
def update_from_outcomes(
    tree: Tree, discount: float, node: int, edge: int, child: int, reward: float, later: float
) -> None:
    """Value an edge as its mean reward plus its outcomes' present values, weighted by counts.

    Its `total` has player 0's rewards. An outcome that has no link is added to that, permanently,
    at the value that it has now.
    """
    nodes, edges = tree.nodes, tree.edges
    link = NO_LINK if child == MISSING else link_for(tree, edge, child)
    if link != NO_LINK:
        tree.links.count[link] += 1
    else:
        reward += discount * (later if child == MISSING else nodes.value[child])
    edges.total[edge] += reward
    value = edges.total[edge] / edges.visits[edge] + discount * expected(tree, edge, nodes.value)
    edges.value[edge] = nodes.sign[node] * value


@jitable
def link_for(tree: Tree, edge: int, child: int) -> int:
    """Return the edge's link to a child, adding one if there is room, or else NO_LINK."""
    links, link, count = tree.links, tree.edges.first_link[edge], 0
    while link != NO_LINK and links.node[link] != child:
        link, count = links.following[link], count + 1
    if link == NO_LINK and count < _MOST_LINKS and tree.used.links < len(links.node):
        return add_link(tree, edge, child)
    return int(link)
