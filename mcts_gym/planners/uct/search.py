"""The UCT search loop: Figure 1 of "Bandit based Monte-Carlo Planning", without recursion.

A simulation is `descend`, `evaluate` and `back_up`. All that passes between them is a path and a
leaf, so several descents can wait for their values together, as they do in `batches`.
"""

from typing import NamedTuple

from mcts_gym.jit import jitable
from mcts_gym.jit.bits import non_negative
from mcts_gym.model.protocol import State
from mcts_gym.model.simulator import FINISHED, SIMULATIONS, STEPS, Simulator
from mcts_gym.planners.rollout import rollout
from mcts_gym.planners.uct.parts import TreeSettings
from mcts_gym.planners.uct.tree import DETERMINISTIC, ESTIMATED, PROVEN, Path, Tree, TreeNodes
from mcts_gym.runtime.budget import may_continue, out_of_steps
from mcts_gym.runtime.index import MISSING

# Why a descent stopped: to have its state valued, with nothing left to earn, or for lack of budget.
OPEN, ENDED, CUT_SHORT = range(3)

# Branches are numbered like the root's edges. A node inherited from an earlier move is in none.
NO_BRANCH, FIRST_BRANCH = 0, 1

NOTING_PERIOD = 8  # Noting an edge's child at every visit would slow a search by a tenth.


class Leaf(NamedTuple):
    """Where a descent has stopped."""

    kind: int
    state: State
    node: int  # MISSING if the state has none.
    depth: int  # The length of the path.


def search(sim: Simulator, tree: Tree, path: Path, settings: TreeSettings) -> None:
    """Run simulations until the slice ends, a table has to grow, or the root is proven."""
    place_root(sim, tree, path, settings)
    while may_continue(sim.meter) and may_descend(tree):
        leaf = descend(sim, tree, path, settings)
        value, is_usable = evaluate(sim, tree, path, settings, leaf)
        if is_usable:
            back_up(sim, tree, path, settings, leaf, value)
        sim.keep_only(sim.root)
    sim.meter[FINISHED] |= tree.nodes.proven[tree.status.root]


@jitable
def place_root(sim: Simulator, tree: Tree, path: Path, settings: TreeSettings) -> None:
    if tree.status.root == MISSING:
        depth = settings.root_depth
        key = sim.key(sim.root, depth)
        tree.status.root = tree.store.find_or_add(sim, tree, path, key, sim.root, depth)


@jitable
def may_descend(tree: Tree) -> bool:
    """Return whether the root is still unproven, and every table has room for a descent."""
    status, used, room = tree.status, tree.used, tree.room
    return bool(
        not tree.nodes.proven[status.root]
        and used.nodes <= room.nodes
        and used.edges + status.edges_wanted <= room.edges
        and used.kept <= room.kept
        and used.links <= room.links
    )


@jitable
def descend(sim: Simulator, tree: Tree, path: Path, settings: TreeSettings) -> Leaf:
    """Follow the tree from the root, writing the steps into `path`."""
    nodes = tree.nodes
    node, state, depth = int(tree.status.root), sim.root, 0
    while not out_of_steps(sim.meter):
        node = non_negative(node)
        edge = select(sim, tree, settings, node, state, depth)
        if edge == MISSING:
            return Leaf(OPEN, state, node, depth)
        edge = non_negative(edge)
        if depth <= 1 and settings.common_random_numbers:
            seed_step(sim, tree, settings, edge, depth)
        path.node[depth], path.edge_offset[depth] = node, edge - nodes.first_edge[node]
        state, path.reward[depth], has_ended = take(sim, tree, settings, node, edge, state)
        depth += 1
        if has_ended or depth == settings.horizon:
            return Leaf(ENDED if has_ended else OPEN, state, MISSING, depth)
        node = node_in_branch(sim, tree, path, settings, state, depth)
        if node == MISSING or nodes.visits[node] == 0 or nodes.proven[node]:
            return Leaf(OPEN, state, node, depth)
        if settings.stop_early and sim.random() * (nodes.visits[node] + 1) < settings.stop_early:
            return Leaf(OPEN, state, node, depth)
    return Leaf(CUT_SHORT, state, node, depth)


@jitable
def select(
    sim: Simulator, tree: Tree, settings: TreeSettings, node: int, state: State, depth: int
) -> int:
    """Return the edge to take, or MISSING if there is no legal action or no room for an edge."""
    nodes = tree.nodes
    count_actions(sim, nodes, node, state)
    if nodes.edge_count[node] < nodes.action_count[node] and not settings.waits_for_priors:
        edge = settings.selection.expand(sim, tree, node, state)
        if edge != MISSING:
            return edge
    return settings.selection.choose(sim, tree, node, depth)


@jitable
def count_actions(sim: Simulator, nodes: TreeNodes, node: int, state: State) -> None:
    """Count a node's actions, if that has not been done. A node with none is worth 0."""
    if nodes.action_count[node] == MISSING:
        nodes.action_count[node] = sim.action_count(state)
        if nodes.action_count[node] == 0:
            nodes.proven[node], nodes.value[node] = 1, 0.0


@jitable
def take(
    sim: Simulator, tree: Tree, settings: TreeSettings, node: int, edge: int, state: State
) -> tuple[State, float, bool]:
    """Step along an edge. A proven one pays its whole value at once, and ends the descent."""
    edges = tree.edges
    tests_determinism = settings.solver.is_on and edges.visits[edge] == 0
    rng_before = sim.rng_state() if tests_determinism else 0
    after, reward, terminated = sim.step(state, edges.action[edge])
    if tests_determinism:
        edges.proof[edge] = DETERMINISTIC if sim.rng_state() == rng_before else ESTIMATED
    if edges.proof[edge] == PROVEN:
        return after, tree.nodes.sign[node] * edges.value[edge], True
    if not terminated:
        after = settings.outcomes.keep(sim, tree, edge, after)
    return after, reward, terminated


@jitable
def is_exact(tree: Tree, leaf: Leaf) -> bool:
    return leaf.kind == ENDED or (leaf.node != MISSING and tree.nodes.proven[leaf.node] != 0)


@jitable
def evaluate(
    sim: Simulator, tree: Tree, path: Path, settings: TreeSettings, leaf: Leaf
) -> tuple[float, bool]:
    """Return player 0's return from a leaf, and whether the budget allowed it to be found."""
    nodes = tree.nodes
    if leaf.kind != OPEN:
        return 0.0, leaf.kind == ENDED
    if is_exact(tree, leaf):
        return nodes.value[leaf.node], True
    steps = min(settings.rollout_length, settings.horizon - leaf.depth)
    if steps > 0 and settings.common_random_numbers:
        first_edge = nodes.first_edge[path.node[0]] + path.edge_offset[0]
        sim.seed_rollout(tree.edges.visits[first_edge], leaf.depth)
    return rollout(sim, leaf.state, leaf.depth, steps, settings.discount)


@jitable
def back_up(
    sim: Simulator, tree: Tree, path: Path, settings: TreeSettings, leaf: Leaf, value: float
) -> None:
    """Pass a leaf's value up its path. Exact values go up as far as they prove nodes."""
    nodes, edges, backup = tree.nodes, tree.edges, settings.backup
    sim.meter[SIMULATIONS] += 1
    tree.status.finished_steps = sim.meter[STEPS]
    child, exact = leaf.node, is_exact(tree, leaf)
    if child != MISSING and not exact:
        count_visit(tree, child, value)
        backup.update_node(tree, child, value)
    for depth in range(leaf.depth - 1, -1, -1):
        node, reward = non_negative(path.node[depth]), path.reward[depth]
        edge = non_negative(nodes.first_edge[node] + path.edge_offset[depth])
        later, value = value, reward + settings.discount * value
        count_visit(tree, node, value)
        edges.visits[edge] += 1
        if edges.visits[edge] % NOTING_PERIOD == 1:
            note_child(tree, edge, child)
        if exact and edges.proof[edge] != ESTIMATED:
            settings.solver.prove(tree, node, edge, nodes.sign[node] * value)
        elif edges.proof[edge] != PROVEN:
            backup.update_edge(tree, node, edge, child, reward, later)
            edges.bonus_factor[edge] = settings.selection.bonus_factor(sim, tree, edge, depth)
        child, exact = node, nodes.proven[node] != 0
        if exact:
            value = nodes.value[node]
        else:
            backup.update_node(tree, node, value)


@jitable
def count_visit(tree: Tree, node: int, returned: float) -> None:
    nodes = tree.nodes
    nodes.visits[node] += 1
    if returned < nodes.lowest[node]:
        nodes.lowest[node] = returned
    if returned > nodes.highest[node]:
        nodes.highest[node] = returned


@jitable
def note_child(tree: Tree, edge: int, child: int) -> None:
    """Keep the most visited of the nodes that an edge has led to. `child` may be MISSING."""
    visits, busiest = tree.nodes.visits, tree.edges.child[edge]
    if child != MISSING and (busiest == MISSING or visits[child] > visits[busiest]):
        tree.edges.child[edge] = child


@jitable
def seed_step(sim: Simulator, tree: Tree, settings: TreeSettings, edge: int, depth: int) -> None:
    """Give the n-th simulation of every root action the same random numbers.

    It is called before each of a descent's first two steps. Were those simulations to meet at a
    transposition, the later would choose by what the earlier had learnt of those very numbers, and
    so foresee them. Root actions therefore share random numbers or nodes, never both. With
    rollouts, whose noise is what common random numbers cancel, each root action has a branch of
    nodes to itself. Without them nodes are shared, and only the first step's numbers are common.
    """
    if depth == 0:
        tree.status.is_stochastic |= settings.has_branches and sim.has_drawn()
        sim.seed_simulation(tree.edges.visits[edge])
    elif settings.rollout_length == 0:
        sim.seed_simulation(-sim.meter[STEPS])  # A number that no other simulation has.


@jitable
def node_in_branch(
    sim: Simulator, tree: Tree, path: Path, settings: TreeSettings, state: State, depth: int
) -> int:
    """Return a state's node for this descent: a duplicate, if another branch has the usual one.

    A deterministic model has no random numbers to foresee, so it needs no duplicates.
    """
    nodes, branch = tree.nodes, FIRST_BRANCH + path.edge_offset[0]
    key = sim.key(state, settings.root_depth + depth)
    is_duplicate = False
    if tree.status.is_stochastic and settings.rollout_length > 0:
        usual = tree.store.find(tree, key)
        is_duplicate = usual != MISSING and nodes.branch[usual] not in (NO_BRANCH, branch)
    if is_duplicate:
        key = sim.alternate_key(key, int(branch))
    node = tree.store.find_or_add(sim, tree, path, key, state, settings.root_depth + depth)
    if node != MISSING:
        nodes.branch[node], nodes.is_duplicate[node] = branch, is_duplicate
    return node


def locate(sim: Simulator, tree: Tree, state: State, depth: int, branch: int) -> int:
    """Return a state's node as a branch sees it, or MISSING."""
    key = sim.key(state, depth)
    duplicate = tree.store.find(tree, sim.alternate_key(key, branch))
    return duplicate if duplicate != MISSING else tree.store.find(tree, key)
