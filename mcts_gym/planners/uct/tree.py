"""UCT's statistics, and the two stores that lay them out in memory.

A node is a (state, depth) pair, so transpositions share it. A node's values are player 0's. An
edge's value is for the player to move, so that selection always maximises. Under max^n, all
values are for the player to move.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from mcts_gym.jit import jitable
from mcts_gym.jit.bits import combine, count_bits, non_negative, shift_right
from mcts_gym.jit.states import stable_hash
from mcts_gym.model.protocol import State
from mcts_gym.model.simulator import Column, Key, Simulator
from mcts_gym.planners.links import Links
from mcts_gym.runtime.engine import Engine
from mcts_gym.runtime.index import MISSING, Index
from mcts_gym.runtime.tables import Actions, Bytes, Floats, Ints, Keys, Longs, States

# What the solver knows of an edge: nothing, that it is deterministic, or its exact value too.
# Max^n knows only the mover's exact value, so descents go on through an edge that is SETTLED.
ESTIMATED, DETERMINISTIC, PROVEN, SETTLED = range(4)

UNVISITED_BONUS = 1e150
_MOST_VISITS = 2**31 - 1


@jitable
class TreeNodes(NamedTuple):
    key: Keys
    visits: Longs
    value: Floats  # Exact once proven.
    lowest: Floats  # The range of the returns from here.
    highest: Floats
    leaf_value: Floats  # The value before it had edges, for the power backup and Gumbel.
    depth: Ints
    parent_visits: Ints  # These two are kept by TwoBigP alone.
    parent_edge: Ints
    action_count: Ints
    first_edge: Ints
    edge_count: Ints
    sign: Bytes
    proven: Bytes
    branch: Ints  # The root action that came here last. See `search.node_in_branch`.
    is_duplicate: Bytes

    # These are read together, and fill one cache line.
    interleaved = (  # type: ignore[misc]
        *("key", "visits", "value", "lowest", "highest", "depth", "branch"),
        *("action_count", "first_edge", "edge_count", "sign", "proven", "is_duplicate"),
    )


@jitable
class TreeEdges(NamedTuple):
    """A row for each action that has been tried. A node's lie side by side, in random order."""

    action: Actions
    swap: Ints  # This edge's swap in the lazy shuffle of its node's actions.
    visits: Longs
    value: Floats
    bonus_factor: Floats
    prior: Floats
    proof: Bytes
    first_kept: Ints
    first_link: Ints
    total: Floats  # Of the returns' squared deviations under the mean backup, or else of rewards.
    child: Ints  # The most visited node that it has led to, or MISSING.


class KeptOutcomes(NamedTuple):
    """Linked lists of the states that edges have led to, under widening. Row 0 ends a list."""

    state: States
    draws: Longs
    following: Ints


@jitable
class Path(NamedTuple):
    """The steps of one descent. Edges move as their node gains more, so it holds their offsets."""

    node: Ints
    edge_offset: Ints
    reward: Floats


@dataclass(slots=True)
class TreeRows:
    """A number of rows for each table."""

    nodes: int = 0
    edges: int = 0
    kept: int = 0
    links: int = 0


@dataclass(slots=True)
class TreeStatus:
    """The single numbers that a search changes."""

    root: int = MISSING
    finished_steps: int = 0  # The model calls of the simulations that have been backed up.
    edges_wanted: int = 0  # The latest block of edges that did not fit, or a batch's blocks.
    pending: int = 0  # Descents that are waiting for their values.
    is_stochastic: bool = False  # Whether the model has drawn a common random number.


class NodeStore(Protocol):
    """A way to place nodes and their edges in the tables."""

    def find(self, tree: "Tree", key: Key) -> int:
        """Return the node that has a key, or MISSING."""

    def find_or_add(
        self, sim: Simulator, tree: "Tree", path: Path, key: Key, state: State, depth: int
    ) -> int:
        """Return a state's node, or MISSING if it is new and cannot be stored."""

    def reserve_edges(self, tree: "Tree", node: int, wanted: int) -> bool:
        """Make room for a node to have `wanted` edges. Return False if there is none for now."""

    def child_of(self, tree: "Tree", edge: int) -> int:
        """Return the most visited node that an edge has led to, or MISSING if that is gone."""


@jitable
class Tree(NamedTuple):
    """All the tables of one search."""

    nodes: TreeNodes
    edges: TreeEdges
    kept: KeptOutcomes
    links: Links
    lookup: Index
    store: NodeStore
    used: TreeRows
    room: TreeRows  # How much may be used before the kernel returns for a table to grow.
    status: TreeStatus


def empty_tree(engine: Engine, rows: TreeRows, store: NodeStore) -> Tree:
    nodes = engine.table(TreeNodes, rows.nodes)
    return Tree(
        nodes=nodes,
        edges=engine.table(TreeEdges, rows.edges),
        kept=engine.table(KeptOutcomes, rows.kept),
        links=engine.table(Links, rows.links),
        lookup=engine.index(nodes.key if isinstance(store, GrowingStore) else nodes.key[:2]),
        store=store,
        used=engine.record(TreeRows(kept=1, links=1)),
        room=engine.record(rows),
        status=engine.record(TreeStatus()),
    )


@jitable
def start_node(
    sim: Simulator, nodes: TreeNodes, node: int, key: Key, state: State, depth: int
) -> None:
    nodes.key[node] = key
    nodes.depth[node] = depth
    nodes.sign[node] = sim.sign(state)
    nodes.visits[node] = nodes.edge_count[node] = nodes.proven[node] = 0
    nodes.value[node], nodes.lowest[node], nodes.highest[node] = 0.0, math.inf, -math.inf
    nodes.action_count[node] = MISSING  # Most nodes are never visited again, so never need it.


@jitable
def edges_of(nodes: TreeNodes, node: int) -> range:
    first = non_negative(nodes.first_edge[node])
    return range(first, first + nodes.edge_count[node])


@jitable
def copy_edge(source: TreeEdges, edge: int, target: TreeEdges, row: int) -> None:
    target.action[row] = source.action[edge]
    target.swap[row] = source.swap[edge]
    target.visits[row] = source.visits[edge]
    target.value[row] = source.value[edge]
    target.bonus_factor[row] = source.bonus_factor[edge]
    target.prior[row] = source.prior[edge]
    target.proof[row] = source.proof[edge]
    target.first_kept[row] = source.first_kept[edge]
    target.first_link[row] = source.first_link[edge]
    target.total[row] = source.total[edge]
    target.child[row] = source.child[edge]


@jitable
def append_untried_edge(sim: Simulator, tree: Tree, node: int, state: State) -> int:
    """Add the edge of an action drawn uniformly from those that have none.

    This is one step of a Fisher-Yates shuffle, with the earlier swaps undone instead of stored.
    """
    nodes, edges = tree.nodes, tree.edges
    first, tried = non_negative(nodes.first_edge[node]), non_negative(nodes.edge_count[node])
    index = swap = tried + int(sim.random() * (nodes.action_count[node] - tried))
    for earlier in range(tried - 1, -1, -1):
        if edges.swap[first + earlier] == index:
            index = earlier
    action = sim.action_at(state, index)
    edge = int(first + tried)
    nodes.edge_count[node] += 1
    edges.action[edge], edges.swap[edge] = action, swap
    clear_edge(edges, edge)
    return edge


@jitable
def clear_edge(edges: TreeEdges, edge: int) -> None:
    edges.visits[edge] = edges.first_kept[edge] = edges.first_link[edge] = 0
    edges.total[edge], edges.child[edge] = 0.0, MISSING
    edges.value[edge], edges.bonus_factor[edge] = 0.0, UNVISITED_BONUS
    edges.proof[edge] = ESTIMATED


@jitable
class GrowingStore(NamedTuple):
    """The usual store, in which nodes are appended and found through an index.

    A node's edges lie in a block that doubles when it is full. Outgrown blocks are used again.
    """

    # For each power of two, the end of the latest block of that size to be outgrown, or 0. Such a
    # block's first `swap` holds the end of the one before it.
    free_blocks: Column[int]

    def find(self, tree: Tree, key: Key) -> int:
        return tree.lookup.find(tree.nodes.key, key)

    def find_or_add(
        self, sim: Simulator, tree: Tree, path: Path, key: Key, state: State, depth: int
    ) -> int:
        nodes = tree.nodes
        node = tree.lookup.find(nodes.key, key)
        if node == MISSING and tree.used.nodes < len(nodes.key):
            node = int(tree.used.nodes)
            tree.used.nodes += 1
            start_node(sim, nodes, node, key, state, depth)
            tree.lookup.add(nodes.key, node)
        return node

    def reserve_edges(self, tree: Tree, node: int, wanted: int) -> bool:
        nodes, edges, free_blocks = tree.nodes, tree.edges, self.free_blocks
        present = nodes.edge_count[node]
        if present > 0 and wanted <= block_size(present):
            return True
        size = block_size(wanted)
        first = free_blocks[count_bits(size - 1)] - size
        if first >= 0:
            free_blocks[count_bits(size - 1)] = edges.swap[first]
        else:
            first = tree.used.edges
            if first + min(size, nodes.action_count[node]) > len(edges.value):
                tree.status.edges_wanted = size
                return False
            tree.used.edges += min(size, nodes.action_count[node])
        outgrown, nodes.first_edge[node] = nodes.first_edge[node], first
        for offset in range(present):
            copy_edge(edges, outgrown + offset, edges, first + offset)
        if present > 0:
            edges.swap[outgrown] = free_blocks[count_bits(present - 1)]
            free_blocks[count_bits(present - 1)] = outgrown + present
        return True

    def child_of(self, tree: Tree, edge: int) -> int:
        return int(tree.edges.child[edge])


@jitable
def block_size(edge_count: int) -> int:
    size = 2
    while size < edge_count:
        size *= 2
    return size


@jitable
class TwoBigP(NamedTuple):
    """The transposition table of fixed size in "Improved Monte-Carlo Search", section 2.2.

    Each slot holds two positions: one kept for its nearness to the root, one for its parent's
    visits. A position is stored with the entries of all its moves or not at all, and one that is
    not stored samples at random. Only the present descent's nodes are safe from being replaced.
    """

    max_actions: int

    def find(self, tree: Tree, key: Key) -> int:
        nodes = tree.nodes
        first = slot_of(nodes, key)
        for node in range(first, first + 2):
            if is_taken(nodes, node) and nodes.key[node] == key:
                return node
        return MISSING

    def find_or_add(
        self, sim: Simulator, tree: Tree, path: Path, key: Key, state: State, depth: int
    ) -> int:
        nodes = tree.nodes
        parent_visits = nodes.visits[path.node[depth - 1]] if depth > 0 else 0
        node = self.find(tree, key)
        if node == MISSING:
            node = node_to_replace(nodes, path, slot_of(nodes, key), depth, parent_visits)
            if node == MISSING:
                return MISSING
            start_node(sim, nodes, node, key, state, depth)
            nodes.first_edge[node] = node * self.max_actions
        nodes.parent_visits[node] = min(parent_visits, _MOST_VISITS)
        if depth > 0:
            first = nodes.first_edge[path.node[depth - 1]]
            nodes.parent_edge[node] = first + path.edge_offset[depth - 1]
        return node

    def reserve_edges(self, tree: Tree, node: int, wanted: int) -> bool:
        if tree.nodes.action_count[node] > self.max_actions:
            raise ValueError(
                "A state has more legal actions than the table has room for. "
                "Set the model's max_actions to the most that any state has."
            )
        return True

    def child_of(self, tree: Tree, edge: int) -> int:
        child = int(tree.edges.child[edge])
        return child if child != MISSING and tree.nodes.parent_edge[child] == edge else MISSING


@jitable
def slot_of(nodes: TreeNodes, key: Key) -> int:
    return 2 * (shift_right(combine(0, stable_hash(key)), 1) % (len(nodes.key) // 2))


@jitable
def is_taken(nodes: TreeNodes, node: int) -> bool:
    return bool(nodes.sign[node] != 0)


@jitable
def node_to_replace(nodes: TreeNodes, path: Path, slot: int, depth: int, parent_visits: int) -> int:
    """Return the one of a slot's two nodes that a new position may take, or MISSING."""
    nearest, busiest = slot, slot + 1
    if not is_taken(nodes, nearest) or depth < nodes.depth[nearest]:
        return nearest
    if not is_taken(nodes, busiest):
        return busiest
    is_on_path = nodes.depth[busiest] < depth and path.node[nodes.depth[busiest]] == busiest
    return busiest if parent_visits > nodes.parent_visits[busiest] and not is_on_path else MISSING
