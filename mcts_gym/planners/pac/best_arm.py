"""UGapE-MCTS and LUCB-MCTS, which differ only in their guess.

The mixture bound is a guarantee for this reason. For samples in [0, 1] with mean p, sum S and count
n, and any t > 0, exp(t S) / (1 - p + p e^t)^n is a supermartingale that starts at 1. So is a
weighted average over a fixed set of t. By Ville's inequality it ever reaches 1 / a with probability
at most a. The values of p for which it has done so lie below a lower bound, which thus holds at all
n at once. The upper bound is its mirror image.

The search stops when no other move's upper bound is epsilon above its guess's lower bound. So delta
is divided among only the leaves' bounds that a wrong answer could rest on: see `ends_relied_on`.
"""

import math
from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple

from mcts_gym.arguments import check_choice
from mcts_gym.jit import jitable
from mcts_gym.model.simulator import FINISHED, Column, Simulator
from mcts_gym.planners.base import Kernel
from mcts_gym.planners.pac.base import FixedConfidencePlanner
from mcts_gym.planners.pac.bounds import KL, MIXTURE, Bound, lower_end, make_bound, upper_end
from mcts_gym.planners.pac.tree import (
    ROOT,
    GameTree,
    children,
    leaf_mean,
    pass_interval_up,
    sample_leaf,
)
from mcts_gym.runtime.budget import has_budget, may_continue
from mcts_gym.runtime.engine import Engine
from mcts_gym.runtime.tables import Longs

# Sampling 1 + n / 200 at a time spreads the cost of inverting a bound, for few more samples.
_BATCH_DIVISOR = 200
_UPPER_FRACTION_OF_DELTA = 0.6


class BestArmSettings(NamedTuple):
    """What the kernel needs besides the tree. A log risk is -ln(a leaf's part of delta)."""

    epsilon: float
    lower_log_risk: float
    upper_log_risk: float
    bound: Bound
    guess_by_mean: bool


@dataclass(frozen=True, kw_only=True, repr=False)
class BestArmPlanner(FixedConfidencePlanner):
    """A planner that sets a guess against its strongest rival, and samples the less certain.

    Attributes:
        bound: ``"mixture"``, which is proven, or ``"kl"``, which is usual in practice but is not.
    """

    bound: Literal["mixture", "kl"] = "mixture"

    _guess_by_mean: ClassVar[bool]

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("bound", self.bound, ("mixture", "kl"))

    def _kernel(self, engine: Engine, tree: GameTree, epsilon: float, leaves: int) -> Kernel:
        lower_risk = upper_risk = self.delta / leaves
        if self.bound == "mixture":
            scratch = (engine.column(Longs, int(tree.status.size)) for _ in range(2))
            lower_ends, upper_ends = engine.run(ends_relied_on, tree, *scratch)
            lower_risk = self.delta * (1 - _UPPER_FRACTION_OF_DELTA) / lower_ends
            upper_risk = self.delta * _UPPER_FRACTION_OF_DELTA / upper_ends
        bound = make_bound(MIXTURE if self.bound == "mixture" else KL, epsilon)
        risks = -math.log(lower_risk), -math.log(upper_risk)
        return identify_best_arm, BestArmSettings(epsilon, *risks, bound, self._guess_by_mean)


@dataclass(frozen=True, kw_only=True, repr=False)
class UGapE(BestArmPlanner):
    """UGapE-MCTS, from "Monte-Carlo Tree Search by Best Arm Identification" (Kaufmann and Koolen,
    2017).

    Its guess is the move that could be beaten by the least.
    """

    _guess_by_mean: ClassVar[bool] = False


@dataclass(frozen=True, kw_only=True, repr=False)
class LUCB(BestArmPlanner):
    """LUCB-MCTS, from "Monte-Carlo Tree Search by Best Arm Identification" (Kaufmann and Koolen,
    2017).

    Its guess is the move with the best mean at its representative leaf.
    """

    _guess_by_mean: ClassVar[bool] = True


def ends_relied_on(tree: GameTree, lower: Column[int], upper: Column[int]) -> tuple[int, int]:
    """Count the leaves' lower ends, and upper ends, that must hold for the answer to be right.

    A wrong answer needs the best move's upper bound to fail, or another move's lower bound. A MAX
    node's upper bound rests on its truly best child alone, and its lower bound on every child; a
    MIN node's the other way round. The best children are unknown, so the largest count is taken.
    """
    nodes = tree.nodes
    for node in range(tree.status.size - 1, -1, -1):
        if nodes.child_count[node] == 0:
            lower[node] = upper[node] = 1
        summed, largest = (lower, upper) if nodes.maximises[node] > 0 else (upper, lower)
        for child in children(nodes, node):
            summed[node] += summed[child]
            largest[node] = max(largest[node], largest[child])
    spared = lower[ROOT]
    for move in children(nodes, ROOT):
        spared = min(spared, lower[move])
    return lower[ROOT] - spared, upper[ROOT]


def identify_best_arm(sim: Simulator, tree: GameTree, settings: BestArmSettings) -> None:
    """Sample until the guess is certified. It ends, as no leaf narrower than epsilon is sampled."""
    nodes, intervals = tree.nodes, tree.intervals
    if not tree.status.has_intervals:
        tree.status.has_intervals = True
        for node in range(tree.status.size - 1, -1, -1):
            update(tree, settings, node)
    while True:
        guess = choose_guess(tree, settings)
        rival = highest_upper(tree, guess)
        guess_width, rival_width = width(tree, guess), width(tree, rival)
        is_narrow = max(guess_width, rival_width) < settings.epsilon
        if is_narrow and intervals.upper[rival] - intervals.lower[guess] >= settings.epsilon:
            # The rival then has the highest upper bound of all, and passes the test itself.
            guess, rival = rival, highest_upper(tree, rival)
        if intervals.upper[rival] - intervals.lower[guess] < settings.epsilon:
            sim.meter[FINISHED], tree.status.guess = 1, guess
            return
        if not may_continue(sim.meter):
            tree.status.guess = guess
            return
        node = intervals.next_leaf[rival if rival_width > guess_width else guess]
        for _ in range(1 + nodes.count[node] // _BATCH_DIVISOR):
            if has_budget(sim.meter):
                sample_leaf(sim, tree, node)
        while node != ROOT:
            update(tree, settings, node)
            node = nodes.parent[node]


@jitable
def width(tree: GameTree, node: int) -> float:
    return float(tree.intervals.upper[node] - tree.intervals.lower[node])


@jitable
def choose_guess(tree: GameTree, settings: BestArmSettings) -> int:
    intervals = tree.intervals
    first = highest_upper(tree, ROOT)
    second = highest_upper(tree, first)
    guess, best = first, -math.inf
    for move in children(tree.nodes, ROOT):
        if settings.guess_by_mean:
            score = leaf_mean(tree.nodes, intervals.next_leaf[move])
        else:
            score = intervals.lower[move] - intervals.upper[second if move == first else first]
        if score > best:
            guess, best = move, score
    return guess


@jitable
def highest_upper(tree: GameTree, excluded: int) -> int:
    """Return the root's move with the highest upper bound, apart from one."""
    found, highest = ROOT, -math.inf
    for move in children(tree.nodes, ROOT):
        if move != excluded and tree.intervals.upper[move] > highest:
            found, highest = move, tree.intervals.upper[move]
    return found


@jitable
def update(tree: GameTree, settings: BestArmSettings, node: int) -> None:
    """Update a node's interval and its representative leaf."""
    nodes, intervals = tree.nodes, tree.intervals
    if nodes.child_count[node] == 0:
        intervals.next_leaf[node] = node
        if nodes.count[node] > 0:
            bound_leaf(tree, settings, node)
        return
    pass_interval_up(tree, node)
    ends = intervals.upper if nodes.maximises[node] > 0 else intervals.lower
    for child in children(nodes, node):
        if ends[child] == ends[node]:
            intervals.next_leaf[node] = intervals.next_leaf[child]
            break


@jitable
def bound_leaf(tree: GameTree, settings: BestArmSettings, leaf: int) -> None:
    intervals, bound = tree.intervals, settings.bound
    mean, count = leaf_mean(tree.nodes, leaf), tree.nodes.count[leaf]
    # The mixture's intervals hold at all counts at once, so each may start from the last.
    floor = intervals.lower[leaf] if bound.kind == MIXTURE else 0.0
    ceiling = intervals.upper[leaf] if bound.kind == MIXTURE else 1.0
    intervals.lower[leaf] = lower_end(bound, mean, count, settings.lower_log_risk, floor)
    intervals.upper[leaf] = upper_end(bound, mean, count, settings.upper_log_risk, ceiling)
