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
from mcts_gym.planners.uct.luck import node_in_branch, set_luck
from mcts_gym.planners.uct.parts import Settings
from mcts_gym.planners.uct.tree import CERTAIN, ESTIMATED, PROVEN, Nodes, Path, Tree
from mcts_gym.runtime.budget import may_continue, out_of_steps
from mcts_gym.runtime.index import MISSING

# Why a descent stopped: to have its state valued, with nothing left to earn, or for lack of budget.
OPEN, ENDED, CUT_SHORT = range(3)


class Leaf(NamedTuple):
    kind: int
    state: State
    node: int  # MISSING if the state has none.
    depth: int  # The length of the path.


def search(sim: Simulator, tree: Tree, path: Path, settings: Settings) -> None:
    place_root(sim, tree, path, settings)
    while may_continue(sim.meter) and may_descend(tree):
        leaf = descend(sim, tree, path, settings)
        value, is_usable = evaluate(sim, tree, path, settings, leaf)
        if is_usable:
            back_up(sim, tree, path, settings, leaf, value)
    sim.meter[FINISHED] |= tree.nodes.proven[tree.status.root]


@jitable
def place_root(sim: Simulator, tree: Tree, path: Path, settings: Settings) -> None:
    if tree.status.root == MISSING:
        depth = settings.root_depth
        key = sim.key(sim.root, depth)
        tree.status.root = tree.store.find_or_add(sim, tree, path, key, sim.root, depth, 0)


@jitable
def may_descend(tree: Tree) -> bool:
    """Not once the root is proven, nor while a table has to grow."""
    status, used, room = tree.status, tree.used, tree.room
    return bool(
        not tree.nodes.proven[status.root]
        and used.nodes <= room.nodes
        and used.edges + status.edges_wanted <= room.edges
        and used.kept <= room.kept
        and used.links <= room.links
    )


@jitable
def descend(sim: Simulator, tree: Tree, path: Path, settings: Settings) -> Leaf:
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
            set_luck(sim, tree, settings, edge, depth)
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
    sim: Simulator, tree: Tree, settings: Settings, node: int, state: State, depth: int
) -> int:
    """The edge to take; MISSING if there is no legal action, or no room for an edge."""
    nodes = tree.nodes
    count_actions(sim, nodes, node, state)
    if nodes.edge_count[node] < nodes.action_count[node] and not settings.waits_for_priors:
        edge = settings.selection.expand(sim, tree, node, state)
        if edge != MISSING:
            return edge
    return settings.selection.choose(sim, tree, node, depth)


@jitable
def count_actions(sim: Simulator, nodes: Nodes, node: int, state: State) -> None:
    if nodes.action_count[node] == MISSING:
        nodes.action_count[node] = sim.action_count(state)
        if nodes.action_count[node] == 0:
            nodes.proven[node], nodes.value[node] = 1, 0.0


@jitable
def take(
    sim: Simulator, tree: Tree, settings: Settings, node: int, edge: int, state: State
) -> tuple[State, float, bool]:
    """Step along an edge. A proven one pays its whole value at once, and ends the descent."""
    edges = tree.edges
    looks_for_chance = settings.solver.is_on and edges.visits[edge] == 0
    rng_before = sim.rng_state() if looks_for_chance else 0
    after, reward, terminated = sim.step(state, edges.action[edge])
    if looks_for_chance:
        edges.knowledge[edge] = CERTAIN if sim.rng_state() == rng_before else ESTIMATED
    if edges.knowledge[edge] == PROVEN:
        return after, tree.nodes.sign[node] * edges.value[edge], True
    if not terminated:
        after = settings.outcomes.keep(sim, tree, edge, after)
    return after, reward, terminated


@jitable
def is_exact(tree: Tree, leaf: Leaf) -> bool:
    return leaf.kind == ENDED or (leaf.node != MISSING and tree.nodes.proven[leaf.node] != 0)


@jitable
def evaluate(
    sim: Simulator, tree: Tree, path: Path, settings: Settings, leaf: Leaf
) -> tuple[float, bool]:
    """Player 0's return from a leaf, and whether the budget let it be found."""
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
    sim: Simulator, tree: Tree, path: Path, settings: Settings, leaf: Leaf, value: float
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
        if exact and edges.knowledge[edge] != ESTIMATED:
            settings.solver.prove(tree, node, edge, nodes.sign[node] * value)
        elif edges.knowledge[edge] != PROVEN:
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
