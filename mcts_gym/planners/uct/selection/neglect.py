"""A floor under each action's visits, for bonuses that are scaled by the returns seen so far.

Such a bonus allows for nothing better than what has turned up. An action with a rare large reward
would get about ln N tries, and no budget would find the reward.
"""

import math
from typing import NamedTuple

from mcts_gym.jit import jitable
from mcts_gym.planners.uct.tree import PROVEN, Tree
from mcts_gym.runtime.index import MISSING

_PERIOD = 4  # One visit in so many may go to a neglected action.


@jitable
class VisitFloor(NamedTuple):
    is_on: bool
    least_return: float  # As the model states them; infinite if it does not.
    greatest_return: float

    def neglected_edge(self, tree: Tree, node: int) -> int:
        """The edge whose turn it is, if it is short of visits; or else MISSING.

        Of N visits each of K actions is due sqrt(N / K). Where a better return is known to be
        possible, it is due more until one such return would no longer make up its lag.
        """
        nodes, edges = tree.nodes, tree.edges
        visits, count = nodes.visits[node], nodes.edge_count[node]
        if not self.is_on or visits % _PERIOD != 0 or count == 0:
            return MISSING
        edge = int(nodes.first_edge[node] + visits // _PERIOD % count)
        tries = float(edges.visits[edge])
        lag = nodes.sign[node] * nodes.value[node] - edges.value[edge]
        if nodes.sign[node] > 0:
            unseen = self.greatest_return - nodes.highest[node]
        else:
            unseen = nodes.lowest[node] - self.least_return
        is_short = tries * tries * count < visits or 0 < tries * lag < unseen < math.inf
        return edge if is_short and edges.knowledge[edge] != PROVEN else MISSING
