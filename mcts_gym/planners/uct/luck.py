"""Common random numbers: the n-th simulation of every root action meets the same luck.

Were those simulations to meet at a transposition, the later would choose by what the earlier had
learnt of that very luck, and so foresee it. Root actions therefore share luck or nodes, never both.
With rollouts, whose noise is what luck cancels, each root action has a branch of nodes to itself.
Without them nodes are shared, and only the first step's luck is.
"""

from typing import Any

from mcts_gym.jit import jitable
from mcts_gym.model.protocol import State
from mcts_gym.model.simulator import STEPS, Simulator
from mcts_gym.planners.uct.parts import Settings
from mcts_gym.planners.uct.tree import Path, Tree
from mcts_gym.runtime.index import MISSING

# Branches are numbered like the root's edges. A node inherited from an earlier move is in none.
NO_BRANCH, FIRST_BRANCH = 0, 1


@jitable
def set_luck(sim: Simulator, tree: Tree, settings: Settings, edge: int, depth: int) -> None:
    """Called before each of a descent's first two steps."""
    if depth == 0:
        tree.status.has_chance = tree.status.has_chance or sim.has_drawn()
        sim.seed_simulation(tree.edges.visits[edge])
    elif settings.rollout_length == 0:
        sim.seed_simulation(-sim.meter[STEPS])  # A number that no other simulation has.


@jitable
def node_in_branch(
    sim: Simulator, tree: Tree, path: Path, settings: Settings, state: State, depth: int
) -> int:
    """A state's node for this descent: a twin, if another root action has the usual one.

    A model without chance has no luck to foresee, so it needs no twins.
    """
    nodes, branch = tree.nodes, FIRST_BRANCH + path.edge_offset[0]
    key: Any = sim.key(state, settings.root_depth + depth)
    is_twin = False
    if tree.status.has_chance and settings.rollout_length > 0:
        usual = tree.store.find(tree, key)
        is_twin = usual != MISSING and nodes.branch[usual] not in (NO_BRANCH, branch)
    if is_twin:
        key = sim.alternate_key(key, branch)
    parent_visits = nodes.visits[path.node[depth - 1]]
    node = tree.store.find_or_add(
        sim, tree, path, key, state, settings.root_depth + depth, parent_visits
    )
    if node != MISSING:
        nodes.branch[node], nodes.is_twin[node] = branch, is_twin
    return node


def locate(sim: Simulator, tree: Tree, state: State, depth: int, branch: int) -> int:
    """A state's node as a branch sees it, or MISSING."""
    key = sim.key(state, depth)
    twin = tree.store.find(tree, sim.alternate_key(key, branch))
    return twin if twin != MISSING else tree.store.find(tree, key)
