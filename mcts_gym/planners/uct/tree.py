"""UCT's statistics, and how they are laid out.

A node is a (state, depth) pair, found through an index, so transpositions share it. Only the
actions that were tried have edges; they lie side by side in a block that doubles when it is full.
"""

import math
from typing import Any, NamedTuple

from mcts_gym.core.bits import count_bits
from mcts_gym.core.engine import Actions, Bytes, Floats, Ints, Keys, Longs, States
from mcts_gym.core.index import MISSING, Index
from mcts_gym.core.jit import jitable
from mcts_gym.core.model import Action, State
from mcts_gym.core.simulator import Simulator

# The cells of `Tree.counters`. EDGES_WANTED is the size of the latest block that did not fit.
# From FREE_BLOCKS on, one for each size of block: the end of the latest to be outgrown, or 0.
NODES, EDGES, OUTCOMES, ROOT, EPISODE_STEPS, EDGES_WANTED, FREE_BLOCKS = range(7)
COUNTER_CELLS = FREE_BLOCKS + 32

# An edge's weight before its first return, and once its value is exact.
UNVISITED, PROVEN = 1e150, 0.0


class Nodes(NamedTuple):
    """A row fills one cache line."""

    key: Keys
    visits: Longs
    mean: Floats  # Of the returns from here, for the player to move; exact once proven.
    lowest: Floats
    highest: Floats
    depth: Ints
    parent_visits: Ints  # Kept by TwoBigP alone.
    action_count: Ints
    first_edge: Ints
    edge_count: Ints
    sign: Bytes
    proven: Bytes

    interleaved = True  # type: ignore[misc]


class Edges(NamedTuple):
    action: Actions
    drawn: Ints  # This edge's swap in the lazy shuffle of its node's actions.
    visits: Longs
    mean: Floats  # For the player to move, so that selection always maximises.
    weight: Floats  # The edge's factor in the exploration bonus.
    certain: Bytes
    first_outcome: Ints


class Outcomes(NamedTuple):
    """Linked lists of the states that edges have led to, under widening. Row 0 ends a list."""

    state: States
    draws: Longs
    following: Ints


class Path(NamedTuple):
    """The steps of the simulation under way."""

    node: Ints
    edge: Ints
    reward: Floats


class Tree(NamedTuple):
    nodes: Nodes
    edges: Edges
    outcomes: Outcomes
    path: Path
    lookup: Index
    counters: Any
    slot_width: int  # Edges reserved for each node of a TwoBigP table; 0 for a growing tree.


@jitable
def start_node(sim: Simulator, nodes: Nodes, node: int, key: Any, state: State, depth: int) -> None:
    nodes.key[node] = key
    nodes.depth[node] = depth
    nodes.sign[node] = sim.sign(state)
    nodes.visits[node] = nodes.edge_count[node] = nodes.proven[node] = 0
    nodes.mean[node], nodes.lowest[node], nodes.highest[node] = 0.0, math.inf, -math.inf
    nodes.action_count[node] = MISSING  # Most nodes are never visited again, so never need it.


@jitable
def append_node(sim: Simulator, tree: Tree, key: Any, state: State, depth: int) -> int:
    node = int(tree.counters[NODES])
    if node == len(tree.nodes.key):
        return MISSING
    tree.counters[NODES] += 1
    start_node(sim, tree.nodes, node, key, state, depth)
    tree.lookup.add(tree.nodes.key, node)
    return node


@jitable
def block_size(edge_count: int) -> int:
    size = 2
    while size < edge_count:
        size *= 2
    return size


@jitable
def reserve_edges(tree: Tree, node: int, wanted: int) -> bool:
    """Make room for a node to have `wanted` edges; False if the table must grow first."""
    nodes, edges = tree.nodes, tree.edges
    present = nodes.edge_count[node]
    if tree.slot_width > 0 or (present > 0 and wanted <= block_size(present)):
        return True
    counters, size = tree.counters, block_size(wanted)
    first = counters[free_list(size)] - size
    if first >= 0:
        counters[free_list(size)] = edges.drawn[first]
    else:
        first = counters[EDGES]
        if first + min(size, nodes.action_count[node]) > len(edges.mean):
            counters[EDGES_WANTED] = size
            return False
        counters[EDGES] += min(size, nodes.action_count[node])
    outgrown, nodes.first_edge[node] = nodes.first_edge[node], first
    for offset in range(present):
        copy_edge(edges, outgrown + offset, edges, first + offset)
    if present > 0:
        edges.drawn[outgrown] = counters[free_list(present)]
        counters[free_list(present)] = outgrown + present
    return True


@jitable
def free_list(size: int) -> int:
    return FREE_BLOCKS + count_bits(size - 1)


@jitable
def copy_edge(source: Edges, edge: int, target: Edges, row: int) -> None:
    target.action[row] = source.action[edge]
    target.drawn[row] = source.drawn[edge]
    target.visits[row] = source.visits[edge]
    target.mean[row] = source.mean[edge]
    target.weight[row] = source.weight[edge]
    target.certain[row] = source.certain[edge]
    target.first_outcome[row] = source.first_outcome[edge]


@jitable
def append_untried_edge(sim: Simulator, tree: Tree, node: int, state: State) -> int:
    """Add the edge of an action drawn uniformly from those that have none.

    This is one step of a Fisher-Yates shuffle, with the earlier swaps undone instead of stored.
    """
    nodes, edges = tree.nodes, tree.edges
    first, tried = nodes.first_edge[node], nodes.edge_count[node]
    index = drawn = tried + int(sim.random() * (nodes.action_count[node] - tried))
    for earlier in range(tried - 1, -1, -1):
        if edges.drawn[first + earlier] == index:
            index = earlier
    action: Action = sim.action_at(state, index)
    edge = int(first + tried)
    nodes.edge_count[node] += 1
    edges.action[edge], edges.drawn[edge] = action, drawn
    edges.visits[edge] = edges.certain[edge] = edges.first_outcome[edge] = 0
    edges.mean[edge], edges.weight[edge] = 0.0, UNVISITED
    return edge
