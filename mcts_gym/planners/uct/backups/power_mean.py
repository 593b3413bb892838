"""A backup after "Generalized Mean Estimation in Monte-Carlo Tree Search"."""

import math
from typing import NamedTuple

from mcts_gym.jit import jitable
from mcts_gym.planners.uct.backups.bellman import update_from_outcomes
from mcts_gym.planners.uct.tree import Tree, edges_of

_FIRST_POWER, _POWER_GROWTH = 16, 2


@jitable
class PowerMeanBackup(NamedTuple):
    """A node is worth the power mean of its actions' values, weighted by their visits.

    That lies between the mean, which exploring drags down, and the maximum, which seeks out noise.
    The power grows with the visits, as the noise dies down and the drag would add up over depth.
    Values are measured from the node's worst action, so their scale and sign do not matter.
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
                    standing = (edges.value[edge] - worst) / (best - worst)
                    total += edges.visits[edge] * standing**power
        value = nodes.sign[node] * (worst + (best - worst) * (total / visits) ** (1 / power))
        leaf_share = self.leaf_weight / (self.leaf_weight + visits)
        nodes.value[node] = value + leaf_share * (nodes.leaf_value[node] - value)
