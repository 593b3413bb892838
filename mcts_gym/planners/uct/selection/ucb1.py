"""UCB1, the rule of "Bandit based Monte-Carlo Planning"."""

import math
from typing import NamedTuple

from mcts_gym.jit import jitable
from mcts_gym.model.protocol import State
from mcts_gym.model.simulator import Simulator
from mcts_gym.planners.uct.selection.bounds import UpperBounds
from mcts_gym.planners.uct.tree import Tree
from mcts_gym.planners.uct.widening import ActionWidening


@jitable
class UCB1(NamedTuple):
    """Every action once, and then a bonus of ``sqrt(ln N / n)``."""

    bounds: UpperBounds
    widening: ActionWidening

    def expand(self, sim: Simulator, tree: Tree, node: int, state: State) -> int:
        return self.widening.untried_edge(sim, tree, node, state)

    def choose(self, sim: Simulator, tree: Tree, node: int, depth: int) -> int:
        growth = math.sqrt(math.log(tree.nodes.visits[node] or 1))
        return self.bounds.highest(tree, node, depth, growth)

    def bonus_factor(self, sim: Simulator, tree: Tree, edge: int, depth: int) -> float:
        return 1 / math.sqrt(tree.edges.visits[edge])
