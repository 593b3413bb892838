"""The game tree that all fixed-confidence planners share, with an interval at each node.

Samples are rescaled to [0, 1] and seen from the side of the player at the root, who therefore
always maximises. Nodes are numbered breadth first: children lie together, after their parent.
"""

from dataclasses import dataclass
from typing import NamedTuple

from mcts_gym.jit import jitable
from mcts_gym.model.simulator import SIMULATIONS, Simulator
from mcts_gym.planners.rollout import rollout
from mcts_gym.runtime.budget import may_continue
from mcts_gym.runtime.random_numbers import is_deterministic
from mcts_gym.runtime.tables import Actions, Bytes, Floats, Ints, Longs, States

ROOT = 0

_ROUNDING = 1e-9


class RandomMoveError(Exception):
    """The move to `status.faulty_node` is random, but leads to no leaf."""


class OutOfRangeError(Exception):
    """The faulty node gave a sample outside the stated range, which is left in its `earned`."""


class GameNodes(NamedTuple):
    """A row for each node, with the samples of the leaves."""

    parent: Ints
    first_child: Ints
    child_count: Ints  # 0 at a leaf.
    depth: Ints
    maximises: Bytes  # +1 or -1, and 0 at a leaf.
    action: Actions  # The move from the parent.
    state: States  # Leaves have none: sampling one replays its move from the parent.
    earned: Floats  # The rewards on the way here, or for a leaf, on the way to its parent.
    count: Longs  # At an inner node, filled in by `summarise`.
    total: Floats
    squares: Floats


class Intervals(NamedTuple):
    """A row for each node, with what the planner concludes from the samples."""

    lower: Floats
    upper: Floats
    estimate: Floats
    pruned: Bytes
    next_leaf: Ints  # The leaf below that the planner would sample.
    width: Floats  # The width of that leaf's interval.
    halvings: Ints  # How often FindTopWinner has halved a leaf's part of delta.


class Objective(NamedTuple):
    """What a sample of a leaf measures."""

    depth: int  # Where the tree is cut.
    horizon: int
    discount: float
    worst: float  # The return that counts as 0, and the one that counts as 1.
    best: float


@dataclass(slots=True)
class GameTreeStatus:
    """The single numbers that a search changes."""

    size: int = 1  # The number of nodes.
    listed: int = 0  # The nodes whose children are known.
    has_intervals: bool = False  # Whether the planner has set them up from the first samples.
    guess: int = ROOT  # The planner's move, once it has one.
    faulty_node: int = ROOT


class GameTree(NamedTuple):
    """All the tables of one search."""

    nodes: GameNodes
    intervals: Intervals
    objective: Objective
    status: GameTreeStatus


def list_nodes(sim: Simulator, tree: GameTree) -> bool:
    """Enumerate the tree, and return False if it needs more room.

    The only way to learn that a move ends the game is to make it, so that is its first sample.
    """
    nodes, status, root_sign = tree.nodes, tree.status, sim.sign(sim.root)
    while status.listed < status.size and (status.listed == ROOT or may_continue(sim.meter)):
        node, state, inner = status.listed, sim.root, True
        if node != ROOT and nodes.depth[node] == tree.objective.depth:
            inner = False
        elif node != ROOT and nodes.maximises[node] != 0:
            state = sim.load(nodes.state, node)  # Reached before room ran out.
        elif node != ROOT:
            parent, rng_before = nodes.parent[node], sim.rng_state()
            before = sim.load(nodes.state, parent)
            outcome = sim.step(before, nodes.action[node])
            state, reward, terminated = outcome
            earned = nodes.earned[node] + tree.objective.discount ** nodes.depth[parent] * reward
            inner = not terminated and sim.action_count(state) > 0
            if not inner:
                record(sim, tree, node, earned)
            elif not is_deterministic(sim, rng_before, before, nodes.action[node], outcome):
                status.faulty_node = node
                raise RandomMoveError
            else:
                nodes.earned[node] = earned
        if inner:
            sim.store(nodes.state, node, state)
            nodes.maximises[node] = sim.sign(state) * root_sign
            first, count = status.size, sim.action_count(state)
            if first + count > len(nodes.parent):
                return False
            nodes.first_child[node], nodes.child_count[node] = first, count
            for child in range(first, first + count):
                nodes.parent[child], nodes.depth[child] = node, nodes.depth[node] + 1
                nodes.action[child] = sim.action_at(state, child - first)
                nodes.earned[child] = nodes.earned[node]
            status.size += count
        status.listed += 1
    return True


@jitable
def sample_leaf(sim: Simulator, tree: GameTree, leaf: int) -> None:
    """Make the leaf's move and, where the tree was cut, a random playout; and record the return."""
    nodes, objective = tree.nodes, tree.objective
    state = sim.load(nodes.state, nodes.parent[leaf])
    state, value, terminated = sim.rollout_step(state, nodes.action[leaf])
    if not terminated:
        if nodes.depth[leaf] < objective.depth and sim.action_count(state) > 0:
            tree.status.faulty_node = leaf
            raise RandomMoveError
        depth = int(nodes.depth[leaf])
        later, usable = rollout(sim, state, depth, objective.horizon - depth, objective.discount)
        if not usable:
            return
        value += objective.discount * later
    if objective.discount != 1:
        value *= objective.discount ** (nodes.depth[leaf] - 1)
    record(sim, tree, leaf, nodes.earned[leaf] + value)


@jitable
def record(sim: Simulator, tree: GameTree, leaf: int, result: float) -> None:
    nodes, objective = tree.nodes, tree.objective
    sample = (result - objective.worst) / (objective.best - objective.worst)
    if not -_ROUNDING <= sample <= 1 + _ROUNDING:
        tree.status.faulty_node, nodes.earned[leaf] = leaf, result
        raise OutOfRangeError
    nodes.count[leaf] += 1
    nodes.total[leaf] += sample
    nodes.squares[leaf] += sample * sample
    sim.meter[SIMULATIONS] += 1


@jitable
def leaf_mean(nodes: GameNodes, leaf: int) -> float:
    if nodes.count[leaf] == 0:
        return 0.5
    return float(min(max(nodes.total[leaf] / nodes.count[leaf], 0.0), 1.0))


@jitable
def children(nodes: GameNodes, node: int) -> range:
    return range(nodes.first_child[node], nodes.first_child[node] + nodes.child_count[node])


@jitable
def set_radius(tree: GameTree, leaf: int, radius: float) -> None:
    mean = leaf_mean(tree.nodes, leaf)
    tree.intervals.lower[leaf] = max(mean - radius, 0.0)
    tree.intervals.upper[leaf] = min(mean + radius, 1.0)


@jitable
def pass_interval_up(tree: GameTree, node: int) -> None:
    """Take the minimax of both ends over the children that remain (the thesis's equation 4.11)."""
    intervals, side = tree.intervals, float(tree.nodes.maximises[node])
    lower = upper = -2.0
    for child in children(tree.nodes, node):
        if not intervals.pruned[child]:
            lower = max(lower, side * intervals.lower[child])
            upper = max(upper, side * intervals.upper[child])
    intervals.lower[node], intervals.upper[node] = side * lower, side * upper


@jitable
def summarise(tree: GameTree) -> None:
    """Bring every inner node's interval, estimate and count up to date."""
    nodes, intervals = tree.nodes, tree.intervals
    for node in range(tree.status.size - 1, -1, -1):
        if nodes.child_count[node] == 0:
            intervals.estimate[node] = leaf_mean(nodes, node)
            continue
        side, best, count = float(nodes.maximises[node]), -2.0, 0
        for child in children(nodes, node):
            count += nodes.count[child]
            if not intervals.pruned[child] and nodes.count[child] > 0:
                best = max(best, side * intervals.estimate[child])
        intervals.estimate[node], nodes.count[node] = side * best if best > -2 else 0.5, count
        pass_interval_up(tree, node)


@jitable
def moves_left(tree: GameTree) -> int:
    left = 0
    for child in children(tree.nodes, ROOT):
        left += 0 if tree.intervals.pruned[child] else 1
    return left
