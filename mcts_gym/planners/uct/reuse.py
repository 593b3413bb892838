"""Carrying a tree over to a later move."""

import numpy as np

from mcts_gym.jit import jitable
from mcts_gym.model.simulator import SIMULATIONS, Column, Simulator
from mcts_gym.planners.links import NO_LINK, add_link
from mcts_gym.planners.uct.parts import TreeSettings
from mcts_gym.planners.uct.searcher import Searcher, growing_tree
from mcts_gym.planners.uct.tree import KeptOutcomes, Tree, block_size, copy_edge, edges_of
from mcts_gym.runtime.budget import Budget
from mcts_gym.runtime.engine import Engine
from mcts_gym.runtime.index import MISSING

_MOST_STEPS_BETWEEN_MOVES = 8


def resumed_searcher(
    old: Searcher, engine: Engine, settings: TreeSettings, budget: Budget
) -> Searcher | None:
    """Return a searcher that starts from what `old` knows of the new root, or None if nothing.

    The root is looked up by the real state, so it is right whichever action and outcome led there.
    """
    moved = settings._replace(
        horizon=old.settings.horizon,
        rollout_length=old.settings.rollout_length,
        root_depth=old.settings.root_depth,
    )
    # Compared as text, since tuples of different classes can be equal.
    if repr(moved) != repr(old.settings) or old.engine.compiled != engine.compiled:
        return None
    depths = [*range(1, _MOST_STEPS_BETWEEN_MOVES + 1), 0]
    if settings.horizon < old.settings.horizon:
        # A time limit tells how many steps have passed. Nearer nodes have looked past it.
        passed = old.settings.horizon - settings.horizon
        depths = [passed, *(depth for depth in depths if depth > passed)]
    root = next((n for d in depths if (n := old.node_of(engine.root, d)) != MISSING), MISSING)
    if root == MISSING or settings.horizon > old.settings.horizon:
        return None
    nodes, used = old.tree.nodes, old.tree.used
    visits = np.asarray(nodes.visits[: used.nodes])
    is_deeper = np.asarray(nodes.depth[: used.nodes]) > nodes.depth[root]
    # Duplicates belong to the old root's actions.
    deeper = np.flatnonzero(is_deeper & (np.asarray(nodes.is_duplicate[: used.nodes]) == 0))
    busiest = deeper[np.argsort(-visits[deeper], kind="stable")]
    survivors = np.concatenate([[root], busiest[: old.engine.sim.meter[SIMULATIONS]]])
    settings = settings._replace(root_depth=int(nodes.depth[root]))
    held = max(len(survivors), used.edges // 2, used.kept, used.links)
    tree = growing_tree(engine, settings, budget, int(held))
    rows = engine.as_column(survivors)
    engine.run(copy_nodes, engine.sim, old.tree, tree, rows, settings.discount)
    return Searcher(engine, settings, tree)


def copy_nodes(
    sim: Simulator, source: Tree, target: Tree, survivors: Column[int], discount: float
) -> None:
    """Copy some nodes into an empty tree. Edges hold their own statistics, so any set will do."""
    old, new, used = source.nodes, target.nodes, target.used
    for row in range(len(survivors)):
        node = survivors[row]
        new.key[row], new.depth[row], new.sign[row] = old.key[node], old.depth[node], old.sign[node]
        new.visits[row], new.value[row] = old.visits[node], old.value[node]
        new.leaf_value[row] = old.leaf_value[node]
        new.lowest[row], new.highest[row] = old.lowest[node], old.highest[node]
        new.proven[row], new.action_count[row] = old.proven[node], old.action_count[node]
        new.first_edge[row], new.edge_count[row] = used.edges, old.edge_count[node]
        target.lookup.add(new.key, row)
        for offset in range(old.edge_count[node]):
            edge = used.edges + offset
            copy_edge(source.edges, old.first_edge[node] + offset, target.edges, edge)
            first = target.edges.first_kept[edge]
            target.edges.first_kept[edge] = copy_kept(sim, source.kept, first, target)
        if old.edge_count[node] > 0:
            used.edges += min(block_size(old.edge_count[node]), old.action_count[node])
    used.nodes, target.status.root = len(survivors), 0
    for row in range(len(survivors)):
        for edge in edges_of(new, row):
            copy_links(source, target, edge, discount)


@jitable
def copy_links(source: Tree, target: Tree, edge: int, discount: float) -> None:
    """Copy an edge's links. A dropped outcome is counted permanently at its last value."""
    old, edges = source.links, target.edges
    if edges.child[edge] != MISSING:
        key = source.nodes.key[edges.child[edge]]
        edges.child[edge] = target.lookup.find(target.nodes.key, key)
    link, edges.first_link[edge] = edges.first_link[edge], NO_LINK
    while link != NO_LINK:
        child = target.lookup.find(target.nodes.key, source.nodes.key[old.node[link]])
        if child == MISSING:
            edges.total[edge] += old.count[link] * discount * source.nodes.value[old.node[link]]
        else:
            target.links.count[add_link(target, edge, child)] = old.count[link]
        link = old.following[link]


@jitable
def copy_kept(sim: Simulator, old: KeptOutcomes, row: int, target: Tree) -> int:
    """Copy a list of kept outcomes, and return its first row."""
    new, first = target.kept, 0
    while row != 0:
        copy = int(target.used.kept)
        target.used.kept += 1
        sim.store(new.state, copy, sim.load(old.state, row))
        new.draws[copy], new.following[copy] = old.draws[row], first
        first, row = copy, old.following[row]
    return first
