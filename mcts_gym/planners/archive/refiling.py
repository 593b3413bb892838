"""Moving an archive's paths into a new one: with other bins, or from the next move's root."""

from typing import Any

import numpy as np

from mcts_gym.model.simulator import Simulator
from mcts_gym.planners.archive.answer import outlook_of
from mcts_gym.planners.archive.paths import ROOT, Archive, add_node, file_node
from mcts_gym.runtime.compiled_engine import run_compiled
from mcts_gym.runtime.engine import Engine
from mcts_gym.runtime.index import MISSING
from mcts_gym.runtime.tables import Ints


def refile(engine: Engine, old: Archive, new: Archive) -> None:
    """Only the paths that were the best to somewhere are kept."""
    count, places = int(old.status.nodes), slice(old.status.places)
    is_needed, seen = np.zeros(count, bool), np.zeros(count, np.int64)
    if count > 0:
        outlook = outlook_of(old)
        seen[old.places.node[places]] = old.places.seen[places]
        is_needed[old.places.node[places]] = is_needed[outlook.best] = True
        is_needed[max(old.status.best_ending, ROOT)] = True
        new.status.usual_reward = outlook.usual_reward
        new.status.may_prune = outlook.is_promising and bool(old.nodes.has_ended[outlook.best])
    run_compiled(mark_ancestors, np.array(old.nodes.parent[:count], np.int32), is_needed)
    columns = (each if engine.compiled else each.tolist() for each in (is_needed, seen))
    engine.run(copy_paths, engine.sim, old, new, *columns, engine.column(Ints, count))


def mark_ancestors(parents: Any, is_marked: Any) -> None:
    for node in range(len(parents) - 1, ROOT, -1):
        is_marked[parents[node]] |= is_marked[node]


def copy_paths(
    sim: Simulator, old: Archive, new: Archive, is_needed: Any, seen: Any, copies: Any
) -> None:
    """Those that pass through the root's very state, so no slip or other action can mislead."""
    source, nodes = old.nodes, new.nodes
    sim.store(nodes.state, ROOT, sim.root)
    nodes.weight[ROOT], new.status.nodes = 1.0, 1
    file_node(sim, new, ROOT)
    for node in range(old.status.nodes):
        copies[node] = MISSING
        if not is_needed[node]:
            continue
        parent, has_ended = int(copies[source.parent[node]]), source.has_ended[node] != 0
        if parent != MISSING and nodes.depth[parent] < new.horizon:
            state, random_u32 = sim.load(source.state, node), source.random_u32[node]
            copy = add_node(sim, new, parent, random_u32, state, source.reward[node], has_ended)
            copies[node], nodes.is_swept[copy] = copy, source.is_swept[node]
            file_node(sim, new, copy)
            if nodes.place[copy] != MISSING:
                new.places.seen[nodes.place[copy]] = seen[node]
        elif not has_ended and sim.holds(source.state, node, sim.root):
            copies[node] = ROOT
