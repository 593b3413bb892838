"""UCT's statistics, and how they are laid out.

A node is a (state, depth) pair, so transpositions share it. A node's values are player 0's. An
edge's value is for the player to move, so that selection always maximises.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from mcts_gym.jit import jitable
from mcts_gym.jit.bits import non_negative
from mcts_gym.model.protocol import Action, State
from mcts_gym.model.simulator import Simulator
from mcts_gym.planners.links import Links
from mcts_gym.runtime.index import MISSING, Index
from mcts_gym.runtime.tables import Actions, Bytes, Floats, Ints, Keys, Longs, States

# What is known of an edge: nothing, that it involves no chance, or its exact value too.
ESTIMATED, CERTAIN, PROVEN = range(3)

UNVISITED_BONUS = 1e150


@jitable
class Nodes(NamedTuple):
    key: Keys
    visits: Longs
    value: Floats  # Exact once proven.
    lowest: Floats  # Of the returns from here.
    highest: Floats
    leaf_value: Floats  # From before it had edges. Kept by the power backup, and by Gumbel.
    depth: Ints
    parent_visits: Ints  # Kept by TwoBigP alone.
    action_count: Ints
    first_edge: Ints
    edge_count: Ints
    sign: Bytes
    proven: Bytes
    branch: Ints  # The root action that came here last. This and `is_twin` are for `luck`.
    is_twin: Bytes

    # One cache line.
    interleaved = (  # type: ignore[misc]
        *("key", "visits", "value", "lowest", "highest", "depth", "branch"),
        *("action_count", "first_edge", "edge_count", "sign", "proven", "is_twin"),
    )


@jitable
class Edges(NamedTuple):
    """Only actions that were tried have one. A node's lie side by side, in random order."""

    action: Actions
    drawn: Ints  # This edge's swap in the lazy shuffle of its node's actions.
    visits: Longs
    value: Floats
    bonus_factor: Floats
    prior: Floats
    knowledge: Bytes
    first_kept: Ints
    first_link: Ints
    reward: Floats  # Player 0's, in total. With it go the values of outcomes that have no link.


class Kept(NamedTuple):
    """Linked lists of the states that edges have led to, under widening. Row 0 ends a list."""

    state: States
    draws: Longs
    following: Ints


@jitable
class Path(NamedTuple):
    """The steps of one descent. Edges move as their node gains more, so it holds no edge's row."""

    node: Ints
    edge_offset: Ints
    reward: Floats


@dataclass(slots=True)
class Rows:
    """A number for each table."""

    nodes: int = 0
    edges: int = 0
    kept: int = 0
    links: int = 0


@dataclass(slots=True)
class Status:
    root: int = MISSING
    finished_steps: int = 0  # The model calls of the simulations that have been backed up.
    edges_wanted: int = 0  # The latest block of edges that did not fit, or those of a batch.
    pending: int = 0  # Descents that are waiting for their values.
    has_chance: bool = False  # Whether the model has used the luck that root actions share.


class Store(Protocol):
    """Where nodes and their edges lie."""

    def find(self, tree: "Tree", key: Any) -> int: ...

    def find_or_add(
        self,
        sim: Simulator,
        tree: "Tree",
        path: Path,
        key: Any,
        state: State,
        depth: int,
        parent_visits: int,
    ) -> int:
        """MISSING if the node is new and cannot be stored."""

    def reserve_edges(self, tree: "Tree", node: int, wanted: int) -> bool:
        """Make room for a node to have `wanted` edges; False if there is none for now."""


@jitable
class Tree(NamedTuple):
    nodes: Nodes
    edges: Edges
    kept: Kept
    links: Links
    lookup: Index
    store: Store
    used: Rows
    room: Rows  # How much may be used before the kernel returns for a table to grow.
    status: Status


@jitable
def start_node(sim: Simulator, nodes: Nodes, node: int, key: Any, state: State, depth: int) -> None:
    nodes.key[node] = key
    nodes.depth[node] = depth
    nodes.sign[node] = sim.sign(state)
    nodes.visits[node] = nodes.edge_count[node] = nodes.proven[node] = 0
    nodes.value[node], nodes.lowest[node], nodes.highest[node] = 0.0, math.inf, -math.inf
    nodes.action_count[node] = MISSING  # Most nodes are never visited again, so never need it.


@jitable
def edges_of(nodes: Nodes, node: int) -> range:
    first = non_negative(nodes.first_edge[node])
    return range(first, first + nodes.edge_count[node])


@jitable
def copy_edge(source: Edges, edge: int, target: Edges, row: int) -> None:
    target.action[row] = source.action[edge]
    target.drawn[row] = source.drawn[edge]
    target.visits[row] = source.visits[edge]
    target.value[row] = source.value[edge]
    target.bonus_factor[row] = source.bonus_factor[edge]
    target.prior[row] = source.prior[edge]
    target.knowledge[row] = source.knowledge[edge]
    target.first_kept[row] = source.first_kept[edge]
    target.first_link[row] = source.first_link[edge]
    target.reward[row] = source.reward[edge]


@jitable
def append_untried_edge(sim: Simulator, tree: Tree, node: int, state: State) -> int:
    """Add the edge of an action drawn uniformly from those that have none.

    This is one step of a Fisher-Yates shuffle, with the earlier swaps undone instead of stored.
    """
    nodes, edges = tree.nodes, tree.edges
    first, tried = non_negative(nodes.first_edge[node]), non_negative(nodes.edge_count[node])
    index = drawn = tried + int(sim.random() * (nodes.action_count[node] - tried))
    for earlier in range(tried - 1, -1, -1):
        if edges.drawn[first + earlier] == index:
            index = earlier
    action: Action = sim.action_at(state, index)
    edge = int(first + tried)
    nodes.edge_count[node] += 1
    edges.action[edge], edges.drawn[edge] = action, drawn
    clear_edge(edges, edge)
    return edge


@jitable
def clear_edge(edges: Edges, edge: int) -> None:
    edges.visits[edge] = edges.first_kept[edge] = edges.first_link[edge] = 0
    edges.reward[edge] = 0.0
    edges.value[edge], edges.bonus_factor[edge] = 0.0, UNVISITED_BONUS
    edges.knowledge[edge] = ESTIMATED
