"""The archive: a tree of paths, and the best of them to each cell.

A cell is a set of states that count as one: their floats lie in the same bins, and the rest is
equal.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcts_gym.jit import jitable
from mcts_gym.jit.bits import combine
from mcts_gym.model.protocol import Action, Outcome, State
from mcts_gym.model.simulator import Column, Key, Simulator
from mcts_gym.planners.features import Features
from mcts_gym.runtime.index import MISSING, Index
from mcts_gym.runtime.tables import Actions, Bytes, Floats, Ints, Keys, Longs, States

_LEAST_SPAN, _LAST_BIN = 1e-30, 1e18
_BIN_OFFSET = 0.37  # So that no edge lies at a round number, where states often rest.

ROOT = 0
_SLIGHT_GAIN = 0.01


@jitable
class Binning(NamedTuple):
    """The map from a state to its cell's key. It also notes the range of each float."""

    features: Features
    low: np.ndarray  # The range that each float has had.
    high: np.ndarray
    scale: np.ndarray  # Its bins per unit.

    def key(self, sim: Simulator, state: State) -> Key:
        """Return the key, and widen the ranges. A float that is not finite counts as 0."""
        key, floats, bins = self.features.read(sim, state), self.features.floats, 0
        for at in range(len(floats)):
            number = floats[at] if abs(floats[at]) < math.inf else 0.0
            self.low[at], self.high[at] = min(self.low[at], number), max(self.high[at], number)
            scaled = max(-_LAST_BIN, min(number * self.scale[at] + _BIN_OFFSET, _LAST_BIN))
            bins = combine(bins, math.floor(scaled))
        return sim.alternate_key(key, bins)


def fitted_binning(features: Features, bins: float, earlier: Binning | None) -> Binning:
    """Return a map with so many bins across the range that each float has had so far."""
    size = len(features.floats)
    low, high = np.full(size, math.inf), np.full(size, -math.inf)
    if earlier is not None and len(earlier.low) == size:
        low, high = earlier.low.copy(), earlier.high.copy()
    scale = np.divide(bins, high - low, out=np.zeros(size), where=high - low > _LEAST_SPAN)
    return Binning(features, low, high, scale)


@jitable
class PathNodes(NamedTuple):
    """A tree of paths from the root. A parent comes before its children."""

    state: States
    parent: Ints
    random_u32: Longs  # Chooses the action that led here, and a legal one in any other state.
    action: Actions
    reward: Floats
    has_ended: Bytes
    depth: Ints
    weight: Floats  # The discount at this depth.
    earned: Floats  # The return on the way here.
    is_swept: Bytes  # Whether each of its actions has been tried.
    cell: Ints  # The cell to which it was once the best path, or else MISSING.


@jitable
class Cells(NamedTuple):
    key: Keys
    node: Ints  # The end of the best path to it.
    seen: Longs


@dataclass(slots=True)
class ArchiveStatus:
    """The single numbers that a search changes."""

    node_count: int = 0
    cell_count: int = 0
    last_step: int = 0  # The call at which this round ends.
    best_ending: int = MISSING
    best_reward: float = -math.inf  # The best of any step that did not end the episode,
    best_last_reward: float = -math.inf  # and of any that did.
    usual_reward: float = 0.0
    may_prune: bool = False  # Whether the best ending is a goal, and no mere failure.
    replays_plan: bool = False
    next_to_sweep: int = 0  # A cell.
    # The calls of this round's sweeps and runs, and the cells that they have found.
    sweep_calls: int = 10
    sweep_finds: int = 1
    run_calls: int = 10
    run_finds: int = 1


@jitable
class Archive(NamedTuple):
    """All the tables of one round of the search."""

    nodes: PathNodes
    cells: Cells
    lookup: Index
    binning: Binning
    status: ArchiveStatus
    plan: Column[int]  # The `random_u32` of each step of a path to try first.
    order: Column[int]  # Room for the order of the actions in a sweep.
    run_length: int
    discount: float
    horizon: int


@jitable
def is_open(archive: Archive, node: int, prunes: bool) -> bool:
    """Return whether a path can go on and, if it `prunes`, could still beat the best ending.

    That is judged by the best rewards that have been seen.
    """
    nodes, status = archive.nodes, archive.status
    steps_left = archive.horizon - nodes.depth[node]
    if nodes.has_ended[node] or steps_left <= 0:
        return False
    if not prunes or status.best_ending == MISSING:
        return True
    gain = max(status.best_reward, 0.0) * steps_left + status.best_last_reward
    gain = gain if archive.discount == 1 else max(gain, 0.0)
    most = nodes.earned[node] + nodes.weight[node] * gain
    return is_better(archive, most, nodes.depth[node] + 1, status.best_ending)


@jitable
def is_better(archive: Archive, earned: float, depth: int, other: int) -> bool:
    """Return whether a path beats another node's. Of equal returns, the sooner is better."""
    rival = archive.nodes.earned[other]
    return bool(earned > rival or (earned == rival and depth < archive.nodes.depth[other]))


@jitable
def is_better_ending(archive: Archive, earned: float, depth: int) -> bool:
    """Return whether an ending beats the best one.

    A slight gain is not worth losing the time for a second try, since rounding can spoil the first.
    """
    nodes, best = archive.nodes, archive.status.best_ending
    is_late = depth > max(nodes.depth[best], (archive.horizon - archive.run_length) / 2)
    if is_late and archive.status.may_prune and len(archive.binning.low) > 0:
        earned -= _SLIGHT_GAIN * abs(nodes.earned[best])
    return is_better(archive, earned, depth, best)


@jitable
def add_node(
    sim: Simulator, archive: Archive, parent: int, random_u32: int, action: Action, outcome: Outcome
) -> int:
    state, reward, has_ended = outcome
    nodes, node = archive.nodes, int(archive.status.node_count)
    archive.status.node_count += 1
    sim.store(nodes.state, node, state)
    nodes.parent[node], nodes.random_u32[node], nodes.cell[node] = parent, random_u32, MISSING
    nodes.reward[node], nodes.has_ended[node], nodes.is_swept[node] = reward, bool(has_ended), 0
    nodes.action[node], nodes.depth[node] = action, nodes.depth[parent] + 1
    nodes.weight[node] = nodes.weight[parent] * archive.discount
    nodes.earned[node] = nodes.earned[parent] + nodes.weight[parent] * reward
    return node


@jitable
def offer_node(sim: Simulator, archive: Archive, node: int) -> bool:
    """Enter a node in its cell, and return whether it is worth keeping.

    It is if it ends the best path to its cell or to an ending, or if it has the best reward.
    """
    nodes, cells, status = archive.nodes, archive.cells, archive.status
    earned, depth, reward = nodes.earned[node], nodes.depth[node], nodes.reward[node]
    if nodes.has_ended[node]:
        status.best_last_reward = max(status.best_last_reward, reward)
        if status.best_ending == MISSING or is_better_ending(archive, earned, depth):
            status.best_ending = node
        return bool(status.best_ending == node)
    if node != ROOT and reward > status.best_reward:
        status.best_reward = reward
    key = archive.binning.key(sim, sim.load(nodes.state, node))
    cell = archive.lookup.find(cells.key, key)
    if cell == MISSING:
        cell = int(status.cell_count)
        status.cell_count += 1
        cells.key[cell] = key
        archive.lookup.add(cells.key, cell)
    elif not is_better(archive, earned, depth, cells.node[cell]):
        cells.seen[cell] += 1
        return bool(reward == status.best_reward > status.usual_reward)
    cells.node[cell], cells.seen[cell], nodes.cell[node] = node, 0, cell
    return True


class PathValues(NamedTuple):
    """What the archive's paths are worth, and which is the best."""

    usual_reward: float
    value: np.ndarray  # Each path's, if it goes on earning the usual reward up to the horizon.
    best: int
    is_promising: bool  # Whether the best path is better than no plan.


def value_paths(archive: Archive) -> PathValues:
    nodes, discount, horizon = archive.nodes, archive.discount, archive.horizon
    reward, ended, depth, weight, earned = (
        np.asarray(column[: archive.status.node_count])
        for column in (nodes.reward, nodes.has_ended, nodes.depth, nodes.weight, nodes.earned)
    )
    usual, is_majority = _usual_reward(reward[1:][ended[1:] == 0])
    steps_left = horizon - depth if discount == 1 else (weight - discount**horizon) / (1 - discount)
    value = earned + usual * steps_left * (ended == 0)
    if len(value) == 1:
        return PathValues(usual, value, ROOT, False)
    # Where costs vary, an unfinished path that has merely been cheap so far promises nothing.
    is_informative = (ended != 0) | (depth == horizon) | (earned > 0) | is_majority
    candidates = 1 + np.flatnonzero(is_informative[1:] | ~is_informative[1:].any())
    rounding = 1e-9 * np.abs(value).max()
    tied = candidates[value[candidates] >= value[candidates].max() - rounding]
    # Where every step pays, the longest path is the surest to go on.
    best = int(tied[np.argmax(depth[tied]) if usual > 0 else np.argmin(depth[tied])])
    is_promising = is_informative[best] and (usual > 0 or value[best] > value[ROOT] + rounding)
    return PathValues(usual, value, best, bool(is_promising))


def _usual_reward(rewards: np.ndarray) -> tuple[float, bool]:
    """Return the reward that most steps have and True, or else the mean and False."""
    if len(rewards) == 0:
        return 0.0, False
    middle = np.partition(rewards, len(rewards) // 2)[len(rewards) // 2]
    is_majority = bool(2 * np.count_nonzero(rewards == middle) > len(rewards))
    return float(middle if is_majority else rewards.mean()), is_majority
