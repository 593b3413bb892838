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
    """Chance was met above the leaves, at the faulty node."""


class OutOfRangeError(Exception):
    """The faulty node gave a sample outside the stated range, left in its `earned`."""


class Shape(NamedTuple):
    parent: Ints
    first_child: Ints
    child_count: Ints  # 0 at a leaf.
    depth: Ints
    maximises: Bytes
    action: Actions  # The move from the parent.
    state: States  # Leaves have none: sampling one replays its move from the parent.
    earned: Floats  # The rewards on the way here, or for a leaf, on the way to its parent.
    count: Longs  # At an inner node, filled in by `summarise`.
    total: Floats
    squares: Floats


class Beliefs(NamedTuple):
    lower: Floats
    upper: Floats
    estimate: Floats
    pruned: Bytes
    next_leaf: Ints  # The leaf below that the planner would sample.
    width: Floats  # Of that leaf's interval.
    halvings: Ints  # How often FindTopWinner has halved a leaf's share of delta.


class Problem(NamedTuple):
    depth: int  # Where the tree is cut.
    horizon: int
    discount: float
    worst: float  # The return that counts as 0, and the one that counts as 1.
    best: float


@dataclass(slots=True)
class Status:
    nodes: int = 1
    listed: int = 0  # The nodes whose children are known.
    has_intervals: bool = False  # Whether the planner has set them up from the first samples.
    guess: int = ROOT  # The planner's move, once it has one.
    faulty_node: int = ROOT


class Tree(NamedTuple):
    shape: Shape
    beliefs: Beliefs
    problem: Problem
    status: Status


def list_nodes(sim: Simulator, tree: Tree) -> bool:
    """Enumerate the tree; false if it needs more room.

    The only way to learn that a move ends the game is to make it, so that is its first sample.
    """
    shape, status, root_sign = tree.shape, tree.status, sim.sign(sim.root)
    while status.listed < status.nodes and (status.listed == ROOT or may_continue(sim.meter)):
        node, state, inner = status.listed, sim.root, True
        if node != ROOT and shape.depth[node] == tree.problem.depth:
            inner = False
        elif node != ROOT and shape.maximises[node] != 0:
            state = sim.load(shape.state, node)  # Reached before room ran out.
        elif node != ROOT:
            parent, rng_before = shape.parent[node], sim.rng_state()
            before = sim.load(shape.state, parent)
            outcome = sim.step(before, shape.action[node])
            state, reward, terminated = outcome
            earned = shape.earned[node] + tree.problem.discount ** shape.depth[parent] * reward
            inner = not terminated and sim.action_count(state) > 0
            if not inner:
                record(sim, tree, node, earned)
            elif not is_deterministic(sim, rng_before, before, shape.action[node], outcome):
                status.faulty_node = node
                raise RandomMoveError
            else:
                shape.earned[node] = earned
        if inner:
            sim.store(shape.state, node, state)
            shape.maximises[node] = sim.sign(state) * root_sign
            first, count = status.nodes, sim.action_count(state)
            if first + count > len(shape.parent):
                return False
            shape.first_child[node], shape.child_count[node] = first, count
            for child in range(first, first + count):
                shape.parent[child], shape.depth[child] = node, shape.depth[node] + 1
                shape.action[child] = sim.action_at(state, child - first)
                shape.earned[child] = shape.earned[node]
            status.nodes += count
        status.listed += 1
    return True


@jitable
def sample_leaf(sim: Simulator, tree: Tree, leaf: int) -> None:
    """The leaf's move, and where the tree was cut, a random playout."""
    shape, problem = tree.shape, tree.problem
    state = sim.load(shape.state, shape.parent[leaf])
    state, value, terminated = sim.rollout_step(state, shape.action[leaf])
    if not terminated:
        if shape.depth[leaf] < problem.depth and sim.action_count(state) > 0:
            tree.status.faulty_node = leaf
            raise RandomMoveError
        depth = int(shape.depth[leaf])
        later, usable = rollout(sim, state, depth, problem.horizon - depth, problem.discount)
        if not usable:
            return
        value += problem.discount * later
    if problem.discount != 1:
        value *= problem.discount ** (shape.depth[leaf] - 1)
    record(sim, tree, leaf, shape.earned[leaf] + value)


@jitable
def record(sim: Simulator, tree: Tree, leaf: int, result: float) -> None:
    shape, problem = tree.shape, tree.problem
    sample = (result - problem.worst) / (problem.best - problem.worst)
    if not -_ROUNDING <= sample <= 1 + _ROUNDING:
        tree.status.faulty_node, shape.earned[leaf] = leaf, result
        raise OutOfRangeError
    shape.count[leaf] += 1
    shape.total[leaf] += sample
    shape.squares[leaf] += sample * sample
    sim.meter[SIMULATIONS] += 1


@jitable
def leaf_mean(shape: Shape, leaf: int) -> float:
    if shape.count[leaf] == 0:
        return 0.5
    return float(min(max(shape.total[leaf] / shape.count[leaf], 0.0), 1.0))


@jitable
def children(shape: Shape, node: int) -> range:
    return range(shape.first_child[node], shape.first_child[node] + shape.child_count[node])


@jitable
def set_radius(tree: Tree, leaf: int, radius: float) -> None:
    mean = leaf_mean(tree.shape, leaf)
    tree.beliefs.lower[leaf] = max(mean - radius, 0.0)
    tree.beliefs.upper[leaf] = min(mean + radius, 1.0)


@jitable
def pass_interval_up(tree: Tree, node: int) -> None:
    """Minimax of both ends over the children that remain (the thesis's equation 4.11)."""
    beliefs, side = tree.beliefs, float(tree.shape.maximises[node])
    lower = upper = -2.0
    for child in children(tree.shape, node):
        if not beliefs.pruned[child]:
            lower = max(lower, side * beliefs.lower[child])
            upper = max(upper, side * beliefs.upper[child])
    beliefs.lower[node], beliefs.upper[node] = side * lower, side * upper


@jitable
def summarise(tree: Tree) -> None:
    """Bring every inner node's interval, estimate and count up to date."""
    shape, beliefs = tree.shape, tree.beliefs
    for node in range(tree.status.nodes - 1, -1, -1):
        if shape.child_count[node] == 0:
            beliefs.estimate[node] = leaf_mean(shape, node)
            continue
        side, best, count = float(shape.maximises[node]), -2.0, 0
        for child in children(shape, node):
            count += shape.count[child]
            if not beliefs.pruned[child] and shape.count[child] > 0:
                best = max(best, side * beliefs.estimate[child])
        beliefs.estimate[node], shape.count[node] = side * best if best > -2 else 0.5, count
        pass_interval_up(tree, node)


@jitable
def moves_left(tree: Tree) -> int:
    left = 0
    for child in children(tree.shape, ROOT):
        left += 0 if tree.beliefs.pruned[child] else 1
    return left
