"""What the rules that follow upper bounds share."""

import math
from typing import NamedTuple

from mcts_gym.jit import jitable
from mcts_gym.planners.uct.selection.neglect import VisitFloor
from mcts_gym.planners.uct.tree import Tree, edges_of
from mcts_gym.runtime.index import MISSING


@jitable
class UpperBounds(NamedTuple):
    """An edge's bound is ``value + exploration * scale * growth * bonus_factor``."""

    root_exploration: float
    exploration: float
    adapts_scale: bool  # To the range of the returns that each node has seen.
    fixed_scale: float
    floor: VisitFloor

    def highest(self, tree: Tree, node: int, depth: int, growth: float) -> int:
        """Edges lie in random order, so keeping the first of equals breaks ties uniformly."""
        neglected = self.floor.neglected_edge(tree, node)
        if neglected != MISSING:
            return neglected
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
