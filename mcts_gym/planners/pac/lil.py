"""Sampling by the law of the iterated logarithm."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

from mcts_gym.arguments import check_choice
from mcts_gym.jit import jitable
from mcts_gym.model.simulator import FINISHED, Column, Simulator
from mcts_gym.planners.base import Kernel
from mcts_gym.planners.pac import bounds
from mcts_gym.planners.pac.base import FixedConfidencePlanner
from mcts_gym.planners.pac.tree import (
    ROOT,
    GameTree,
    children,
    leaf_mean,
    moves_left,
    pass_interval_up,
    sample_leaf,
    set_radius,
)
from mcts_gym.runtime.budget import may_continue
from mcts_gym.runtime.engine import Engine
from mcts_gym.runtime.tables import Floats, Longs

_FACTORS = {"empirical": bounds.EMPIRICAL_FACTOR, "hoeffding": bounds.HOEFFDING_FACTOR}
_CACHED_RADII = 1 << 12


class LILSettings(NamedTuple):
    epsilon: float
    log_risk: float  # ln(L / delta)
    factor: float  # 0 for the Bernstein bound.
    bernstein: bounds.Bound
    counts: Column[int]  # With `radii`, a cache: the leaves pass through the same counts together.
    radii: Column[float]


@dataclass(frozen=True, kw_only=True, repr=False)
class LIL(FixedConfidencePlanner):
    """Algorithms 5 and 7 of "Confidence Bound Algorithms in Game Trees" (Volkert, 2017).

    It samples the leaf with the widest interval, one sample at a time, and prunes at once. It
    recommends the highest lower bound, the move that the thesis's guarantee holds for.

    Attributes:
        bound: ``"empirical"`` (equation 4.17, validated by simulation only), ``"hoeffding"``
            (4.7) or ``"bernstein"`` (4.25).
    """

    bound: Literal["empirical", "hoeffding", "bernstein"] = "empirical"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("bound", self.bound, (*_FACTORS, "bernstein"))

    def _kernel(self, engine: Engine, tree: GameTree, epsilon: float, leaves: int) -> Kernel:
        return sample_widest, LILSettings(
            epsilon,
            math.log(leaves / self.delta),
            _FACTORS.get(self.bound, 0.0),
            bounds.make_bound(bounds.BERNSTEIN, epsilon),
            engine.column(Longs, _CACHED_RADII),
            engine.column(Floats, _CACHED_RADII),
        )


def sample_widest(sim: Simulator, tree: GameTree, settings: LILSettings) -> None:
    nodes, intervals = tree.nodes, tree.intervals
    if not tree.status.has_intervals:
        tree.status.has_intervals = True
        for node in range(tree.status.size - 1, -1, -1):
            update(tree, settings, node)
    while moves_left(tree) > 1 and intervals.upper[ROOT] - intervals.lower[ROOT] > settings.epsilon:
        if not may_continue(sim.meter):
            return
        node = intervals.next_leaf[ROOT]
        sample_leaf(sim, tree, node)
        while True:
            update(tree, settings, node)
            if node == ROOT:
                break
            node = nodes.parent[node]
    sim.meter[FINISHED] = 1
    for move in children(nodes, ROOT):
        if not intervals.pruned[move] and intervals.lower[move] == intervals.lower[ROOT]:
            tree.status.guess = move


@jitable
def update(tree: GameTree, settings: LILSettings, node: int) -> None:
    """Update a node's interval and widest leaf, so that a sample costs only branching x depth."""
    nodes, intervals = tree.nodes, tree.intervals
    if nodes.child_count[node] == 0:
        if nodes.count[node] > 0:
            bound_leaf(tree, settings, node)
        intervals.next_leaf[node] = node
        intervals.width[node] = intervals.upper[node] - intervals.lower[node]
        return
    pass_interval_up(tree, node)
    lower, upper, widest, width = intervals.lower[node], intervals.upper[node], 0, -1.0
    for child in children(nodes, node):
        if intervals.pruned[child]:
            continue
        if intervals.upper[child] < lower or intervals.lower[child] > upper:
            intervals.pruned[child] = 1
        elif intervals.width[child] > width:
            widest, width = child, intervals.width[child]
    intervals.next_leaf[node], intervals.width[node] = intervals.next_leaf[widest], width


@jitable
def bound_leaf(tree: GameTree, settings: LILSettings, leaf: int) -> None:
    count, log_risk, bernstein = tree.nodes.count[leaf], settings.log_risk, settings.bernstein
    if settings.factor == 0:
        mean = leaf_mean(tree.nodes, leaf)
        tree.intervals.lower[leaf] = bounds.lower_end(bernstein, mean, count, log_risk, 0.0)
        tree.intervals.upper[leaf] = bounds.upper_end(bernstein, mean, count, log_risk, 1.0)
        return
    slot = count & (_CACHED_RADII - 1)
    if settings.counts[slot] != count:
        settings.counts[slot] = count
        settings.radii[slot] = bounds.iterated_logarithm_radius(count, log_risk, settings.factor)
    set_radius(tree, leaf, settings.radii[slot])
