"""Proven values, from "Monte-Carlo Tree Search Solver"."""

from typing import NamedTuple

import numpy as np

from mcts_gym.jit import jitable
from mcts_gym.planners.uct.tree import ESTIMATED, PROVEN, UNVISITED_BONUS, Tree, edges_of


@jitable
class Solver(NamedTuple):
    is_on: bool
    least_return: float  # Player 0's, from any state.
    greatest_return: float

    def best_possible(self, sign: int) -> float:
        return self.greatest_return if sign > 0 else -self.least_return

    def prove(self, tree: Tree, node: int, edge: int, value: float) -> None:
        """Give an edge its exact value. One that cannot be bettered settles its node, as do all."""
        nodes, edges = tree.nodes, tree.edges
        edges.value[edge], edges.knowledge[edge], edges.bonus_factor[edge] = value, PROVEN, 0.0
        if value < self.best_possible(nodes.sign[node]):
            if nodes.edge_count[node] < nodes.action_count[node]:
                return
            for other in edges_of(nodes, node):
                if edges.knowledge[other] != PROVEN:
                    return
                value = max(value, edges.value[other])
        nodes.proven[node], nodes.value[node] = 1, nodes.sign[node] * value


def forget_proofs(tree: Tree) -> None:
    """For when steps that seemed certain were not. The proven values become estimates."""
    nodes, edges = tree.nodes, tree.edges
    for node in np.flatnonzero(nodes.edge_count).tolist():
        nodes.proven[node] = 0
        for edge in edges_of(nodes, node):
            if edges.knowledge[edge] == PROVEN:
                edges.bonus_factor[edge] = UNVISITED_BONUS
            edges.knowledge[edge] = ESTIMATED
