"""The loop of "First return, then explore": go back to a cell, and play on from there.

Runs carry far, which continuous states need. Sweeps waste no call, which suits mazes and puzzles.
Whichever has been finding more cells for its calls is mostly used.
"""

import numpy as np

from mcts_gym.jit import jitable
from mcts_gym.model.simulator import SIMULATIONS, STEPS, Column, Simulator
from mcts_gym.planners.archive import paths
from mcts_gym.planners.archive.paths import ROOT, Archive
from mcts_gym.runtime.budget import may_continue, out_of_steps
from mcts_gym.runtime.compiled_engine import run_compiled
from mcts_gym.runtime.engine import Engine
from mcts_gym.runtime.index import MISSING
from mcts_gym.runtime.random_numbers import U32_BITS
from mcts_gym.runtime.tables import Ints

MOST_SWEPT_ACTIONS = 64
_TOURNAMENT_SIZE = 4  # A run starts from the least seen of so many cells.
_REPEAT_PROBABILITY = 0.9  # That a step takes the last one's action.
_UNPRUNED_FRACTION = 0.2  # Some runs go on, in case a better reward than any yet lies ahead.
_MINORITY_FRACTION = 0.05  # The simulations left to the kind that has been finding less.
_MOST_SKIPPED = 32


def explore(sim: Simulator, archive: Archive) -> None:
    status = archive.status
    while may_continue(sim.meter) and sim.meter[STEPS] < status.last_step and has_room(archive):
        calls, known = sim.meter[STEPS], status.cell_count
        sweeps_find_more = (
            status.sweep_finds * status.run_calls >= status.run_finds * status.sweep_calls
        )
        tries_other_kind = sim.random() < _MINORITY_FRACTION
        wants_sweep = sweeps_find_more != tries_other_kind and not status.replays_plan
        node = next_unswept(sim, archive) if wants_sweep else MISSING
        if node != MISSING:
            sweep(sim, archive, node)
            status.sweep_calls += sim.meter[STEPS] - calls
            status.sweep_finds += status.cell_count - known
        else:
            prunes = status.may_prune and sim.random() >= _UNPRUNED_FRACTION
            start = ROOT if status.replays_plan else choose_start(sim, archive, prunes)
            run_from(sim, archive, start, prunes)
            status.run_calls += sim.meter[STEPS] - calls
            status.run_finds += status.cell_count - known
        status.replays_plan = False
        sim.meter[SIMULATIONS] += 1
        sim.keep_only(sim.root)


@jitable
def has_room(archive: Archive) -> bool:
    longest = max(archive.run_length, MOST_SWEPT_ACTIONS)
    return bool(archive.status.node_count + longest <= len(archive.nodes.parent))


@jitable
def next_unswept(sim: Simulator, archive: Archive) -> int:
    """Return a node to sweep, or MISSING. Cells take turns as they were found: breadth first."""
    nodes, status = archive.nodes, archive.status
    for _ in range(min(_MOST_SKIPPED, status.cell_count)):
        status.next_to_sweep %= status.cell_count
        node = int(archive.cells.node[status.next_to_sweep])
        status.next_to_sweep += 1
        if not nodes.is_swept[node] and paths.is_open(archive, node, status.may_prune):
            nodes.is_swept[node] = 1
            if sim.action_count(sim.load(nodes.state, node)) <= MOST_SWEPT_ACTIONS:
                return node
    return MISSING


@jitable
def sweep(sim: Simulator, archive: Archive, node: int) -> None:
    """Try each action once, in random order so that none wins the ties."""
    count = sim.action_count(sim.load(archive.nodes.state, node))
    order = archive.order
    for index in range(count):
        other = int(sim.random() * (index + 1))
        order[index] = order[other]
        order[other] = index
    for index in range(count):
        random_u32 = (2 * order[index] + 1 << U32_BITS) // (2 * count)
        child, is_kept = step_from(sim, archive, node, random_u32)
        if child == MISSING:
            archive.nodes.is_swept[node] = 0
        elif not is_kept:
            archive.status.node_count = child


@jitable
def choose_start(sim: Simulator, archive: Archive, prunes: bool) -> int:
    """Return the node of the least seen among a few random cells that are open."""
    cells, chosen, candidates = archive.cells, ROOT, 0
    for _ in range(4 * _TOURNAMENT_SIZE):
        cell = int(sim.random() * archive.status.cell_count)
        if candidates < _TOURNAMENT_SIZE and paths.is_open(archive, cells.node[cell], prunes):
            if candidates == 0 or cells.seen[cell] < cells.seen[chosen]:
                chosen = cell
            candidates += 1
    cells.seen[chosen] += 1
    return int(cells.node[chosen]) if candidates else ROOT


@jitable
def run_from(sim: Simulator, archive: Archive, node: int, prunes: bool) -> None:
    """Play a run that mostly repeats one action, which goes further than changing at every step."""
    status, kept, random_u32 = archive.status, archive.status.node_count, sim.rollout_u32()
    for step in range(len(archive.plan) if status.replays_plan else archive.run_length):
        random_u32 = archive.plan[step] if status.replays_plan else random_u32
        node, is_kept = step_from(sim, archive, node, random_u32)
        if is_kept:
            kept = node + 1
        if node == MISSING or not paths.is_open(archive, node, prunes):
            break
        # With no floats, a step that gains nothing is not just part of the way across a bin.
        is_stuck = not is_kept and len(archive.binning.low) == 0
        if is_stuck or sim.random() >= _REPEAT_PROBABILITY:
            random_u32 = sim.rollout_u32()
    status.node_count = kept


@jitable
def step_from(sim: Simulator, archive: Archive, parent: int, random_u32: int) -> tuple[int, bool]:
    """Add a node, and return it and whether it is worth keeping. It is MISSING if out of steps."""
    if out_of_steps(sim.meter):
        return MISSING, False
    state = sim.load(archive.nodes.state, parent)
    action = sim.uniform_action(state, random_u32)[1]
    outcome = sim.step(state, action)
    node = paths.add_node(sim, archive, parent, random_u32, action, outcome)
    if not outcome[2] and sim.action_count(sim.load(archive.nodes.state, node)) == 0:
        archive.nodes.has_ended[node] = 1
    is_kept = paths.offer_node(sim, archive, node)
    return node, is_kept or node == ROOT + 1  # There must be some answer.


def rebuild(engine: Engine, old: Archive, new: Archive) -> None:
    """Move the paths that are the best to somewhere into an archive with other bins or root."""
    count, rows = int(old.status.node_count), slice(old.status.cell_count)
    is_needed, seen = np.zeros(count, bool), np.zeros(count, np.int64)
    if count > 0:
        valued = paths.value_paths(old)
        seen[old.cells.node[rows]] = old.cells.seen[rows]
        is_needed[old.cells.node[rows]] = is_needed[valued.best] = True
        is_needed[max(old.status.best_ending, ROOT)] = True
        new.status.usual_reward = valued.usual_reward
        new.status.may_prune = valued.is_promising and bool(old.nodes.has_ended[valued.best])
    run_compiled(mark_ancestors, np.array(old.nodes.parent[:count], np.int32), is_needed)
    copies = engine.column(Ints, count)
    engine.run_with_callbacks(copy_paths, engine.sim, old, new, is_needed, seen, copies)


def mark_ancestors(parents: np.ndarray, is_marked: np.ndarray) -> None:
    for node in range(len(parents) - 1, ROOT, -1):
        is_marked[parents[node]] |= is_marked[node]


def copy_paths(
    sim: Simulator, old: Archive, new: Archive, is_needed: Column, seen: Column, copies: Column
) -> None:
    """Copy the needed paths through the new root's exact state, which the plan may have missed."""
    source, nodes = old.nodes, new.nodes
    sim.store(nodes.state, ROOT, sim.root)
    nodes.weight[ROOT], new.status.node_count = 1.0, 1
    paths.offer_node(sim, new, ROOT)
    for node in range(old.status.node_count):
        copies[node] = MISSING
        if not is_needed[node]:
            continue
        parent, has_ended = int(copies[source.parent[node]]), source.has_ended[node] != 0
        if parent != MISSING and nodes.depth[parent] < new.horizon:
            outcome = sim.load(source.state, node), source.reward[node], has_ended
            copy = paths.add_node(
                sim, new, parent, source.random_u32[node], source.action[node], outcome
            )
            copies[node], nodes.is_swept[copy] = copy, source.is_swept[node]
            paths.offer_node(sim, new, copy)
            if nodes.cell[copy] != MISSING:
                new.cells.seen[nodes.cell[copy]] = seen[node]
        elif not has_ended and sim.holds(source.state, node, sim.root):
            copies[node] = ROOT
