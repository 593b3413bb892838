"""The papers' backup."""

from typing import NamedTuple

from mcts_gym.jit import jitable
from mcts_gym.planners.uct.tree import Tree


@jitable
class MeanBackup(NamedTuple):
    """A value is the mean of the returns that have passed through."""

    discount: float

    def update_edge(
        self, tree: Tree, node: int, edge: int, child: int, reward: float, later: float
    ) -> None:
        edges, returned = tree.edges, tree.nodes.sign[node] * (reward + self.discount * later)
        edges.value[edge] += (returned - edges.value[edge]) / edges.visits[edge]

    def update_node(self, tree: Tree, node: int, returned: float) -> None:
        nodes = tree.nodes
        nodes.value[node] += (returned - nodes.value[node]) / nodes.visits[node]
