"""The rule of the experiments in "Improved Monte-Carlo Search"."""

import math
from typing import NamedTuple

from mcts_gym.jit import jitable
from mcts_gym.model.protocol import State
from mcts_gym.model.simulator import SIMULATIONS, Simulator
from mcts_gym.planners.uct.selection.bounds import UpperBounds
from mcts_gym.planners.uct.tree import Tree
from mcts_gym.planners.uct.widening import ActionWidening


@jitable
class DepthDecay(NamedTuple):
    """Like UCB1, with a bonus of ``(ln N / n) ** exponent``, which falls faster far down."""

    bounds: UpperBounds
    widening: ActionWidening

    def expand(self, sim: Simulator, tree: Tree, node: int, state: State) -> int:
        return self.widening.untried_edge(sim, tree, node, state)

    def choose(self, sim: Simulator, tree: Tree, node: int, depth: int) -> int:
        growth = math.log(tree.nodes.visits[node] or 1) ** exponent(sim, tree, depth)
        return self.bounds.highest(tree, node, depth, growth)

    def bonus_factor(self, sim: Simulator, tree: Tree, edge: int, depth: int) -> float:
        return float(float(tree.edges.visits[edge]) ** -exponent(sim, tree, depth))


@jitable
def exponent(sim: Simulator, tree: Tree, depth: int) -> float:
    """(D + d) / (2D + d), with the game's remaining length D taken from the episodes so far."""
    remaining = max(tree.status.finished_steps / max(sim.meter[SIMULATIONS], 1) - depth, 1.0)
    return float((remaining + depth) / (2 * remaining + depth))
