"""The TwoBigP transposition table ("Improved Monte-Carlo Search", section 2.2).

Each slot holds two positions: one kept for its nearness to the root, one for its parent's visits.
A position is stored with the entries of all its moves or not at all, and one that is not stored
samples at random.
"""

from typing import Any

from mcts_gym.core.bits import combine, shift_right
from mcts_gym.core.index import MISSING
from mcts_gym.core.jit import jitable
from mcts_gym.core.model import State
from mcts_gym.core.simulator import Simulator
from mcts_gym.core.states import fingerprint
from mcts_gym.planners.uct.tree import Nodes, Tree, start_node

_MOST_VISITS = 2**31 - 1


@jitable
def slot_of(nodes: Nodes, key: Any) -> int:
    return 2 * (shift_right(combine(0, fingerprint(key)), 1) % (len(nodes.key) // 2))


@jitable
def find_in_table(nodes: Nodes, key: Any, parent_visits: int) -> int:
    first = slot_of(nodes, key)
    for node in range(first, first + 2):
        if nodes.sign[node] != 0 and nodes.key[node] == key:
            nodes.parent_visits[node] = min(parent_visits, _MOST_VISITS)
            return node
    return MISSING


@jitable
def store_in_table(
    sim: Simulator, tree: Tree, key: Any, state: State, depth: int, parent_visits: int
) -> int:
    nodes = tree.nodes
    node = slot_of(nodes, key)
    if nodes.sign[node] != 0 and nodes.depth[node] <= depth:
        node += 1
        if nodes.sign[node] != 0 and (
            nodes.parent_visits[node] >= parent_visits or is_on_path(tree, node, depth)
        ):
            return MISSING
    start_node(sim, nodes, node, key, state, depth)
    nodes.first_edge[node] = node * tree.slot_width
    nodes.parent_visits[node] = min(parent_visits, _MOST_VISITS)
    return node


@jitable
def is_on_path(tree: Tree, node: int, length: int) -> bool:
    depth = tree.nodes.depth[node]
    return bool(depth < length and tree.path.node[depth] == node)
