"""MaxUCT's backup, from "Trial-Based Heuristic Tree Search for Finite Horizon MDPs"."""

import math
from typing import NamedTuple

from mcts_gym.jit import jitable
from mcts_gym.planners.uct.backups.bellman import update_from_outcomes
from mcts_gym.planners.uct.tree import Tree, edges_of


@jitable
class MaxBackup(NamedTuple):
    """A node is worth its best action."""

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
