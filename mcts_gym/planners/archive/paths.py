"""The archive: a tree of paths, and the best of them to each cell."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from mcts_gym.jit import jitable
from mcts_gym.model.protocol import State
from mcts_gym.model.simulator import Simulator
from mcts_gym.planners.archive.cells import Cells
from mcts_gym.runtime.index import MISSING, Index
from mcts_gym.runtime.tables import Bytes, Floats, Ints, Keys, Longs, States

ROOT = 0
_SLIGHT_GAIN = 0.01


@jitable
class Nodes(NamedTuple):
    """A tree of paths from the root. A parent comes before its children."""

    state: States
    parent: Ints
    random_u32: Longs  # Chooses the action that led here, and a legal one in any other state.
    reward: Floats
    has_ended: Bytes
    depth: Ints
    weight: Floats  # The discount at this depth.
    earned: Floats  # The return on the way here.
    is_swept: Bytes  # Whether each of its actions has been tried.
    place: Ints  # That of the cell to which it was once the best path, or else MISSING.


@jitable
class Places(NamedTuple):
    """A row for each cell."""

    key: Keys
    node: Ints  # The end of the best path to it.
    seen: Longs


@dataclass(slots=True)
class Status:
    nodes: int = 0
    places: int = 0
    last_step: int = 0  # Of this round.
    best_ending: int = MISSING
    best_reward: float = -math.inf  # Of any step that did not end the episode,
    best_last_reward: float = -math.inf  # and of any that did.
    usual_reward: float = 0.0
    may_prune: bool = False  # Whether the best ending is a goal, and no mere failure.
    is_plan_due: bool = False
    next_to_sweep: int = 0  # A place.
    # The calls of this round's sweeps and runs, and the cells that they have found.
    sweep_calls: int = 10
    sweep_finds: int = 1
    run_calls: int = 10
    run_finds: int = 1


@jitable
class Archive(NamedTuple):
    nodes: Nodes
    places: Places
    lookup: Index
    cells: Cells
    status: Status
    plan: Any  # Tickets to try first.
    order: Any  # Of the actions in a sweep.
    run_length: int
    discount: float
    horizon: int


@jitable
def is_open(archive: Archive, node: int, prunes: bool) -> bool:
    """Whether a path can go on; and if asked, beat the best ending by such rewards as were seen."""
    nodes, status = archive.nodes, archive.status
    steps_left = archive.horizon - nodes.depth[node]
    if nodes.has_ended[node] or steps_left <= 0:
        return False
    if not prunes or status.best_ending == MISSING:
        return True
    gain = max(status.best_reward, 0.0) * steps_left + status.best_last_reward
    most = nodes.earned[node] + nodes.weight[node] * (
        gain if archive.discount == 1 else max(gain, 0)
    )
    return is_better(archive, most, nodes.depth[node] + 1, status.best_ending)


@jitable
def is_better(archive: Archive, earned: float, depth: int, other: int) -> bool:
    """Of equal returns, the sooner."""
    nodes = archive.nodes
    return bool(
        earned > nodes.earned[other]
        or (earned == nodes.earned[other] and depth < nodes.depth[other])
    )


@jitable
def is_better_ending(archive: Archive, earned: float, depth: int) -> bool:
    """A slight gain is not worth the time for a second try, since rounding can spoil the first."""
    nodes, best = archive.nodes, archive.status.best_ending
    is_late = depth > max(nodes.depth[best], (archive.horizon - archive.run_length) / 2)
    if is_late and archive.status.may_prune and len(archive.cells.floats) > 0:
        earned -= _SLIGHT_GAIN * abs(nodes.earned[best])
    return is_better(archive, earned, depth, best)


@jitable
def add_node(
    sim: Simulator,
    archive: Archive,
    parent: int,
    random_u32: int,
    state: State,
    reward: float,
    has_ended: bool,
) -> int:
    nodes, node = archive.nodes, int(archive.status.nodes)
    archive.status.nodes += 1
    sim.store(nodes.state, node, state)
    nodes.parent[node], nodes.random_u32[node], nodes.place[node] = parent, random_u32, MISSING
    nodes.reward[node], nodes.has_ended[node], nodes.is_swept[node] = reward, has_ended, 0
    nodes.depth[node] = nodes.depth[parent] + 1
    nodes.weight[node] = nodes.weight[parent] * archive.discount
    nodes.earned[node] = nodes.earned[parent] + nodes.weight[parent] * reward
    return node


@jitable
def file_node(sim: Simulator, archive: Archive, node: int) -> bool:
    """Whether it is worth keeping: as the best path to its cell or to an end, or for its reward."""
    nodes, places, status = archive.nodes, archive.places, archive.status
    earned, depth, reward = nodes.earned[node], nodes.depth[node], nodes.reward[node]
    if nodes.has_ended[node]:
        status.best_last_reward = max(status.best_last_reward, reward)
        if status.best_ending == MISSING or is_better_ending(archive, earned, depth):
            status.best_ending = node
        return bool(status.best_ending == node)
    if node != ROOT:
        status.best_reward = max(status.best_reward, reward)
    key = archive.cells.key(sim, sim.load(nodes.state, node))
    place = archive.lookup.find(places.key, key)
    if place == MISSING:
        place = int(status.places)
        status.places += 1
        places.key[place] = key
        archive.lookup.add(places.key, place)
    elif not is_better(archive, earned, depth, places.node[place]):
        places.seen[place] += 1
        return bool(reward == status.best_reward > status.usual_reward)
    places.node[place], places.seen[place], nodes.place[node] = node, 0, place
    return True
