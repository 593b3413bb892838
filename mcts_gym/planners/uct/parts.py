"""The parts that a UCT search is put together from.

Each is a ``@jitable`` NamedTuple of its own settings. The loop is compiled with the chosen ones
inlined, so a part costs no more than if it were written there.
"""

from typing import NamedTuple, Protocol

import numpy as np

from mcts_gym.jit import jitable
from mcts_gym.model.protocol import State
from mcts_gym.model.simulator import Simulator
from mcts_gym.planners.uct.tree import ESTIMATED, PROVEN, UNVISITED_BONUS, Tree, edges_of


class Selection(Protocol):
    """The rule that picks a simulation's action at a node, `depth` steps below the root."""

    def expand(self, sim: Simulator, tree: Tree, node: int, state: State) -> int:
        """Add edges to a node that lacks some. Return one to take now, or MISSING."""

    def choose(self, sim: Simulator, tree: Tree, node: int, depth: int) -> int:
        """Return one of the node's edges, or MISSING if it has none."""

    def bonus_factor(self, sim: Simulator, tree: Tree, edge: int, depth: int) -> float:
        """Return the edge's factor in the exploration bonus, which is kept until its next visit."""


class Backup(Protocol):
    """The rule that updates values. Visits have been counted already; returns are player 0's."""

    def update_edge(
        self, tree: Tree, node: int, edge: int, child: int, reward: float, later: float
    ) -> None:
        """Update an edge, given the return `later` from `child`, which may be MISSING."""

    def update_node(self, tree: Tree, node: int, returned: float) -> None:
        """Update a node: the leaf, or one whose edge has just been updated."""


class OutcomeRule(Protocol):
    """The rule that decides which of an action's sampled outcomes are kept."""

    def keep(self, sim: Simulator, tree: Tree, edge: int, state: State) -> State:
        """Return the state that a simulation goes on from, given the one just sampled."""


@jitable
class Solver(NamedTuple):
    """The backup of proven values, from "Monte-Carlo Tree Search Solver" (Winands et al., 2008)."""

    is_on: bool
    least_return: float  # Player 0's, from any state.
    greatest_return: float

    def best_possible(self, sign: int) -> float:
        return self.greatest_return if sign > 0 else -self.least_return

    def prove(self, tree: Tree, node: int, edge: int, value: float) -> None:
        """Give an edge its exact value. Its node is proven if that is unbeatable, or all are."""
        nodes, edges = tree.nodes, tree.edges
        edges.value[edge], edges.proof[edge], edges.bonus_factor[edge] = value, PROVEN, 0.0
        if value < self.best_possible(nodes.sign[node]):
            if nodes.edge_count[node] < nodes.action_count[node]:
                return
            for other in edges_of(nodes, node):
                if edges.proof[other] != PROVEN:
                    return
                value = max(value, edges.value[other])
        nodes.proven[node], nodes.value[node] = 1, nodes.sign[node] * value


@jitable
class TreeSettings(NamedTuple):
    """The parts and the numbers that stay fixed during a search."""

    selection: Selection
    backup: Backup
    outcomes: OutcomeRule
    solver: Solver
    discount: float
    horizon: int
    rollout_length: int
    stop_early: float
    common_random_numbers: bool
    has_branches: bool = True  # See `search.seed_step`.
    waits_for_priors: bool = False  # Then a node is expanded with its batch, not by a descent.
    root_depth: int = 0  # A reused tree goes on counting depths from its first root.


def forget_proofs(tree: Tree) -> None:
    """Turn proven values into estimates, once steps that seemed deterministic were not."""
    nodes, edges = tree.nodes, tree.edges
    for node in np.flatnonzero(nodes.edge_count).tolist():
        nodes.proven[node] = 0
        for edge in edges_of(nodes, node):
            if edges.proof[edge] >= PROVEN:
                edges.bonus_factor[edge] = UNVISITED_BONUS
            edges.proof[edge] = ESTIMATED
