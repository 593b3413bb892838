"""Sampling by the law of the iterated logarithm."""

import math
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from mcts_gym.arguments import check_choice
from mcts_gym.jit import jitable
from mcts_gym.model.simulator import FINISHED, Simulator
from mcts_gym.planners.pac.base import FixedConfidencePlanner
from mcts_gym.planners.pac.bounds import (
    BERNSTEIN,
    EMPIRICAL_FACTOR,
    HOEFFDING_FACTOR,
    Bound,
    iterated_logarithm_radius,
    lower_end,
    make_bound,
    upper_end,
)
from mcts_gym.planners.pac.search import Kernel
from mcts_gym.planners.pac.tree import (
    ROOT,
    Tree,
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

_FACTORS = {"empirical": EMPIRICAL_FACTOR, "hoeffding": HOEFFDING_FACTOR, "bernstein": 0.0}
_REMEMBERED_RADII = 1 << 12


class Settings(NamedTuple):
    epsilon: float
    log_risk: float  # ln(L / delta)
    factor: float  # 0 for the Bernstein bound.
    bernstein: Bound
    counts: Any  # With `radii`, a cache: the leaves pass through the same counts together.
    radii: Any


@dataclass(frozen=True, kw_only=True, repr=False)
class LIL(FixedConfidencePlanner):
    """Algorithms 5 and 7 of "Confidence Bound Algorithms in Game Trees".

    It samples the leaf with the widest interval, one sample at a time, and prunes at once. It
    recommends the highest lower bound, the move that the thesis's guarantee holds for.

    Attributes:
        bound: ``"empirical"`` (equation 4.17, validated by simulation only), ``"hoeffding"``
            (4.7) or ``"bernstein"`` (4.25).
    """

    bound: Literal["empirical", "hoeffding", "bernstein"] = "empirical"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("bound", self.bound, _FACTORS)

    def _kernel(self, engine: Engine, tree: Tree, epsilon: float, leaves: int) -> Kernel:
        return sample_widest, Settings(
            epsilon,
            math.log(leaves / self.delta),
            _FACTORS[self.bound],
            make_bound(BERNSTEIN, epsilon),
            engine.column(Longs, _REMEMBERED_RADII),
            engine.column(Floats, _REMEMBERED_RADII),
        )


def sample_widest(sim: Simulator, tree: Tree, settings: Settings) -> None:
    shape, beliefs = tree.shape, tree.beliefs
    if not tree.status.has_intervals:
        tree.status.has_intervals = True
        for node in range(tree.status.nodes - 1, -1, -1):
            update(tree, settings, node)
    while moves_left(tree) > 1 and beliefs.upper[ROOT] - beliefs.lower[ROOT] > settings.epsilon:
        if not may_continue(sim.meter):
            return
        node = beliefs.next_leaf[ROOT]
        sample_leaf(sim, tree, node)
        while True:
            update(tree, settings, node)
            if node == ROOT:
                break
            node = shape.parent[node]
    sim.meter[FINISHED] = 1
    for move in children(shape, ROOT):
        if not beliefs.pruned[move] and beliefs.lower[move] == beliefs.lower[ROOT]:
            tree.status.guess = move


@jitable
def update(tree: Tree, settings: Settings, node: int) -> None:
    """A node's interval and widest leaf. Keeping both makes a sample cost branching x depth."""
    shape, beliefs = tree.shape, tree.beliefs
    if shape.child_count[node] == 0:
        if shape.count[node] > 0:
            bound_leaf(tree, settings, node)
        beliefs.next_leaf[node] = node
        beliefs.width[node] = beliefs.upper[node] - beliefs.lower[node]
        return
    pass_interval_up(tree, node)
    lower, upper, widest, width = beliefs.lower[node], beliefs.upper[node], 0, -1.0
    for child in children(shape, node):
        if beliefs.pruned[child]:
            continue
        if beliefs.upper[child] < lower or beliefs.lower[child] > upper:
            beliefs.pruned[child] = 1
        elif beliefs.width[child] > width:
            widest, width = child, beliefs.width[child]
    beliefs.next_leaf[node], beliefs.width[node] = beliefs.next_leaf[widest], width


@jitable
def bound_leaf(tree: Tree, settings: Settings, leaf: int) -> None:
    count, log_risk = tree.shape.count[leaf], settings.log_risk
    if settings.factor == 0:
        mean = leaf_mean(tree.shape, leaf)
        tree.beliefs.lower[leaf] = lower_end(settings.bernstein, mean, count, log_risk, 0.0)
        tree.beliefs.upper[leaf] = upper_end(settings.bernstein, mean, count, log_risk, 1.0)
        return
    slot = count & (_REMEMBERED_RADII - 1)
    if settings.counts[slot] != count:
        settings.counts[slot] = count
        settings.radii[slot] = iterated_logarithm_radius(count, log_risk, settings.factor)
    set_radius(tree, leaf, settings.radii[slot])
