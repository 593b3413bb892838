"""UGapE-MCTS and LUCB-MCTS, which differ only in their guess."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple

from mcts_gym.arguments import check_choice
from mcts_gym.jit import jitable
from mcts_gym.model.simulator import FINISHED, Simulator
from mcts_gym.planners.pac.base import FixedConfidencePlanner
from mcts_gym.planners.pac.bounds import KL, MIXTURE, Bound, lower_end, make_bound, upper_end
from mcts_gym.planners.pac.search import Kernel
from mcts_gym.planners.pac.tree import (
    ROOT,
    Tree,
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
_UPPER_SHARE_OF_DELTA = 0.6


class Settings(NamedTuple):
    epsilon: float
    lower_log_risk: float
    upper_log_risk: float
    bound: Bound
    guess_by_mean: bool


@dataclass(frozen=True, kw_only=True, repr=False)
class BestArmPlanner(FixedConfidencePlanner):
    """Sets a guess against its strongest challenger, and samples under the less certain of them.

    Attributes:
        bound: ``"mixture"``, which is proven, or ``"kl"``, which is usual in practice but is not.
    """

    bound: Literal["mixture", "kl"] = "mixture"

    _guess_by_mean: ClassVar[bool]

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("bound", self.bound, ("mixture", "kl"))

    def _kernel(self, engine: Engine, tree: Tree, epsilon: float, leaves: int) -> Kernel:
        lower_risk = upper_risk = self.delta / leaves
        if self.bound == "mixture":
            scratch = (engine.column(Longs, int(tree.status.nodes)) for _ in range(2))
            lower_ends, upper_ends = engine.run(ends_relied_on, tree, *scratch)
            lower_risk = self.delta * (1 - _UPPER_SHARE_OF_DELTA) / lower_ends
            upper_risk = self.delta * _UPPER_SHARE_OF_DELTA / upper_ends
        bound = make_bound(MIXTURE if self.bound == "mixture" else KL, epsilon)
        risks = -math.log(lower_risk), -math.log(upper_risk)
        return identify_best_arm, Settings(epsilon, *risks, bound, self._guess_by_mean)


@dataclass(frozen=True, kw_only=True, repr=False)
class UGapE(BestArmPlanner):
    """UGapE-MCTS, from "Monte-Carlo Tree Search by Best Arm Identification".

    Its guess is the move that could be beaten by the least.
    """

    _guess_by_mean: ClassVar[bool] = False


@dataclass(frozen=True, kw_only=True, repr=False)
class LUCB(BestArmPlanner):
    """LUCB-MCTS, from "Monte-Carlo Tree Search by Best Arm Identification".

    Its guess is the move with the best mean at its representative leaf.
    """

    _guess_by_mean: ClassVar[bool] = True


def ends_relied_on(tree: Tree, lower: Any, upper: Any) -> tuple[int, int]:
    """How many leaves' lower ends, and upper ends, must hold for the answer to be right.

    A wrong answer needs the best move's upper bound to fail, or another move's lower bound. A MAX
    node's upper bound rests on its truly best child alone, and its lower bound on every child; a
    MIN node's the other way round. The best children are unknown, so the largest count is taken.
    """
    shape = tree.shape
    for node in range(tree.status.nodes - 1, -1, -1):
        if shape.child_count[node] == 0:
            lower[node] = upper[node] = 1
        summed, largest = (lower, upper) if shape.maximises[node] > 0 else (upper, lower)
        for child in children(shape, node):
            summed[node] += summed[child]
            largest[node] = max(largest[node], largest[child])
    spared = lower[ROOT]
    for move in children(shape, ROOT):
        spared = min(spared, lower[move])
    return lower[ROOT] - spared, upper[ROOT]


def identify_best_arm(sim: Simulator, tree: Tree, settings: Settings) -> None:
    """It ends, since it samples only leaves whose intervals are at least epsilon wide."""
    shape, beliefs = tree.shape, tree.beliefs
    if not tree.status.has_intervals:
        tree.status.has_intervals = True
        for node in range(tree.status.nodes - 1, -1, -1):
            update(tree, settings, node)
    while True:
        guess = choose_guess(tree, settings)
        rival = highest_upper(tree, guess)
        guess_width, rival_width = width(tree, guess), width(tree, rival)
        is_narrow = max(guess_width, rival_width) < settings.epsilon
        if is_narrow and beliefs.upper[rival] - beliefs.lower[guess] >= settings.epsilon:
            # The rival then has the highest upper bound of all, and passes the test itself.
            guess, rival = rival, highest_upper(tree, rival)
        if beliefs.upper[rival] - beliefs.lower[guess] < settings.epsilon:
            sim.meter[FINISHED], tree.status.guess = 1, guess
            return
        if not may_continue(sim.meter):
            tree.status.guess = guess
            return
        node = beliefs.next_leaf[rival if rival_width > guess_width else guess]
        for _ in range(1 + shape.count[node] // _BATCH_DIVISOR):
            if has_budget(sim.meter):
                sample_leaf(sim, tree, node)
        while node != ROOT:
            update(tree, settings, node)
            node = shape.parent[node]


@jitable
def width(tree: Tree, node: int) -> float:
    return float(tree.beliefs.upper[node] - tree.beliefs.lower[node])


@jitable
def choose_guess(tree: Tree, settings: Settings) -> int:
    beliefs = tree.beliefs
    first = highest_upper(tree, ROOT)
    second = highest_upper(tree, first)
    guess, best = first, -math.inf
    for move in children(tree.shape, ROOT):
        if settings.guess_by_mean:
            score = leaf_mean(tree.shape, beliefs.next_leaf[move])
        else:
            score = beliefs.lower[move] - beliefs.upper[second if move == first else first]
        if score > best:
            guess, best = move, score
    return guess


@jitable
def highest_upper(tree: Tree, excluded: int) -> int:
    found, highest = ROOT, -math.inf
    for move in children(tree.shape, ROOT):
        if move != excluded and tree.beliefs.upper[move] > highest:
            found, highest = move, tree.beliefs.upper[move]
    return found


@jitable
def update(tree: Tree, settings: Settings, node: int) -> None:
    """A node's interval and its representative leaf."""
    shape, beliefs = tree.shape, tree.beliefs
    if shape.child_count[node] == 0:
        beliefs.next_leaf[node] = node
        if shape.count[node] > 0:
            bound_leaf(tree, settings, node)
        return
    pass_interval_up(tree, node)
    ends = beliefs.upper if shape.maximises[node] > 0 else beliefs.lower
    for child in children(shape, node):
        if ends[child] == ends[node]:
            beliefs.next_leaf[node] = beliefs.next_leaf[child]
            break


@jitable
def bound_leaf(tree: Tree, settings: Settings, leaf: int) -> None:
    beliefs, bound = tree.beliefs, settings.bound
    mean, count = leaf_mean(tree.shape, leaf), tree.shape.count[leaf]
    # The mixture's intervals hold at all counts at once, so each may start from the last.
    floor = beliefs.lower[leaf] if bound.kind == MIXTURE else 0.0
    ceiling = beliefs.upper[leaf] if bound.kind == MIXTURE else 1.0
    beliefs.lower[leaf] = lower_end(bound, mean, count, settings.lower_log_risk, floor)
    beliefs.upper[leaf] = upper_end(bound, mean, count, settings.upper_log_risk, ceiling)
