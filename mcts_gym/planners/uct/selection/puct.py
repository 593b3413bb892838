"""PUCT, for a search with a prior."""

import math
from typing import NamedTuple

from mcts_gym.jit import jitable
from mcts_gym.model.protocol import State
from mcts_gym.model.simulator import Simulator
from mcts_gym.planners.uct.selection.bounds import UpperBounds
from mcts_gym.planners.uct.selection.priors import add_edges_with_priors
from mcts_gym.planners.uct.tree import Tree
from mcts_gym.runtime.index import MISSING


@jitable
class PUCT(NamedTuple):
    """A bonus of ``prior * sqrt(N) / (1 + n)``."""

    bounds: UpperBounds

    def expand(self, sim: Simulator, tree: Tree, node: int, state: State) -> int:
        add_edges_with_priors(sim, tree, node, state)
        return MISSING

    def choose(self, sim: Simulator, tree: Tree, node: int, depth: int) -> int:
        return self.bounds.highest(tree, node, depth, math.sqrt(tree.nodes.visits[node] or 1))

    def bonus_factor(self, sim: Simulator, tree: Tree, edge: int, depth: int) -> float:
        return float(tree.edges.prior[edge] / (1 + tree.edges.visits[edge]))
