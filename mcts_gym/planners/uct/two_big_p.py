"""The TwoBigP transposition table ("Improved Monte-Carlo Search", section 2.2).

Each slot holds two positions: one kept for its nearness to the root, one for its parent's visits.
A position is stored with the entries of all its moves or not at all, and one that is not stored
samples at random. Only the present descent's nodes are safe from being replaced.
"""

from typing import Any, NamedTuple

from mcts_gym.jit import jitable
from mcts_gym.jit.bits import combine, shift_right
from mcts_gym.jit.states import stable_hash
from mcts_gym.model.protocol import State
from mcts_gym.model.simulator import Simulator
from mcts_gym.planners.uct.tree import Nodes, Path, Tree, start_node
from mcts_gym.runtime.index import MISSING

_MOST_VISITS = 2**31 - 1


@jitable
class TwoBigP(NamedTuple):
    max_actions: int

    def find(self, tree: Tree, key: Any) -> int:
        nodes = tree.nodes
        first = slot_of(nodes, key)
        for node in range(first, first + 2):
            if is_taken(nodes, node) and nodes.key[node] == key:
                return node
        return MISSING

    def find_or_add(
        self,
        sim: Simulator,
        tree: Tree,
        path: Path,
        key: Any,
        state: State,
        depth: int,
        parent_visits: int,
    ) -> int:
        nodes = tree.nodes
        node = self.find(tree, key)
        if node == MISSING:
            node = place_to_take(nodes, path, slot_of(nodes, key), depth, parent_visits)
            if node == MISSING:
                return MISSING
            start_node(sim, nodes, node, key, state, depth)
            nodes.first_edge[node] = node * self.max_actions
        nodes.parent_visits[node] = min(parent_visits, _MOST_VISITS)
        return node

    def reserve_edges(self, tree: Tree, node: int, wanted: int) -> bool:
        if tree.nodes.action_count[node] > self.max_actions:
            raise ValueError(
                "A state has more legal actions than the table has room for. "
                "Set the model's max_actions to the most that any state has."
            )
        return True


@jitable
def slot_of(nodes: Nodes, key: Any) -> int:
    return 2 * (shift_right(combine(0, stable_hash(key)), 1) % (len(nodes.key) // 2))


@jitable
def is_taken(nodes: Nodes, node: int) -> bool:
    return bool(nodes.sign[node] != 0)


@jitable
def place_to_take(nodes: Nodes, path: Path, slot: int, depth: int, parent_visits: int) -> int:
    nearest, busiest = slot, slot + 1
    if not is_taken(nodes, nearest) or depth < nodes.depth[nearest]:
        return nearest
    if not is_taken(nodes, busiest):
        return busiest
    is_on_path = nodes.depth[busiest] < depth and path.node[nodes.depth[busiest]] == busiest
    return busiest if parent_visits > nodes.parent_visits[busiest] and not is_on_path else MISSING
