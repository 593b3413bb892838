"""The usual store: nodes are appended and found through an index.

A node's edges lie in a block that doubles when it is full, and outgrown blocks are used again.
"""

from typing import Any, NamedTuple

from mcts_gym.jit import jitable
from mcts_gym.jit.bits import count_bits
from mcts_gym.model.protocol import State
from mcts_gym.model.simulator import Simulator
from mcts_gym.planners.uct.tree import Path, Tree, copy_edge, start_node
from mcts_gym.runtime.index import MISSING

BLOCK_SIZES = 32


@jitable
class GrowingStore(NamedTuple):
    # For each power of two, the end of the latest block of that size to be outgrown, or 0. Such a
    # block's first `drawn` holds the end of the one before it.
    free_blocks: Any

    def find(self, tree: Tree, key: Any) -> int:
        return tree.lookup.find(tree.nodes.key, key)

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
            free_blocks[count_bits(size - 1)] = edges.drawn[first]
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
            edges.drawn[outgrown] = free_blocks[count_bits(present - 1)]
            free_blocks[count_bits(present - 1)] = outgrown + present
        return True


@jitable
def block_size(edge_count: int) -> int:
    size = 2
    while size < edge_count:
        size *= 2
    return size
