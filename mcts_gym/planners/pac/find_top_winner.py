"""FindTopWinner, the thesis's Bernstein variant of it, and the naive method that it improves on."""

import math
from dataclasses import dataclass
from typing import Literal

from mcts_gym.arguments import check_choice
from mcts_gym.jit import jitable
from mcts_gym.model.simulator import FINISHED, Simulator
from mcts_gym.planners.base import Kernel
from mcts_gym.planners.pac.base import FixedConfidencePlanner
from mcts_gym.planners.pac.tree import (
    ROOT,
    GameNodes,
    GameTree,
    moves_left,
    sample_leaf,
    set_radius,
    summarise,
)
from mcts_gym.runtime.budget import may_continue
from mcts_gym.runtime.engine import Engine

_DEVIATION_CUTOFF = 0.4
_GROWTH = 1.468
_LOG_2, _LOG_3 = math.log(2), math.log(3)


@dataclass(slots=True)
class Elimination:
    """The rounds of elimination, and where they have got to."""

    rounds: int
    log_risk: float  # ln(L / delta)
    uses_bernstein: bool
    node: int  # The one being estimated; past the last between rounds.
    rounds_begun: int = 0
    target: int = 0  # The sample count that the node is to reach; 0 until that is chosen.
    checks_variance: bool = False  # Whether Bernstein's radius must then confirm the precision.


@dataclass(frozen=True, kw_only=True, repr=False)
class FindTopWinner(FixedConfidencePlanner):
    """Algorithms 1 to 3 of "Efficient Sampling Method for Monte Carlo Tree Search Problem" (Teraoka
    et al., 2014).

    Round m estimates every remaining leaf to within 2**-m, and prunes what is clearly beaten.

    Attributes:
        bound: ``"hoeffding"``, or ``"bernstein"`` for Algorithm 3 (MaxLow and VarCheck) of
            "Confidence Bound Algorithms in Game Trees".
    """

    bound: Literal["hoeffding", "bernstein"] = "hoeffding"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("bound", self.bound, ("hoeffding", "bernstein"))

    def _kernel(self, engine: Engine, tree: GameTree, epsilon: float, leaves: int) -> Kernel:
        rounds = math.ceil(math.log2(2 / epsilon))
        log_risk = math.log(leaves / self.delta)
        start = Elimination(rounds, log_risk, self.bound == "bernstein", node=tree.status.size)
        return find_top_winner, engine.record(start)


def find_top_winner(sim: Simulator, tree: GameTree, progress: Elimination) -> None:
    while True:
        if progress.node >= tree.status.size:
            if progress.rounds_begun > 0:
                prune(tree, 0.5**progress.rounds_begun)
            if progress.rounds_begun == progress.rounds or moves_left(tree) == 1:
                sim.meter[FINISHED] = 1
                return
            progress.rounds_begun += 1
            progress.node = ROOT
        node = progress.node
        if is_live_leaf(tree, node) and not estimate_leaf(sim, tree, progress, node):
            return
        progress.node += 1


@jitable
def estimate_leaf(sim: Simulator, tree: GameTree, progress: Elimination, leaf: int) -> bool:
    """Sample a leaf to this round's precision. Return False if the slice ends first."""
    nodes, halvings = tree.nodes, tree.intervals.halvings
    precision = 0.5**progress.rounds_begun
    if progress.target == 0:
        halvings[leaf] += 1
        log_risk = progress.log_risk + halvings[leaf] * _LOG_2
        deviation = deviation_of(nodes, leaf)
        progress.checks_variance = progress.uses_bernstein and deviation < _DEVIATION_CUTOFF
        if progress.checks_variance:
            progress.target = bernstein_samples(deviation, precision, log_risk)
        else:
            progress.target = hoeffding_samples(precision, log_risk)
    while True:
        while nodes.count[leaf] < progress.target:
            if not may_continue(sim.meter):
                return False
            sample_leaf(sim, tree, leaf)
        count, log_risk = nodes.count[leaf], progress.log_risk + halvings[leaf] * _LOG_2
        if not progress.checks_variance or (
            bernstein_radius(deviation_of(nodes, leaf), count, log_risk) <= precision
        ):
            break
        halvings[leaf] += 1
        progress.target = math.ceil(_GROWTH * count)
    progress.target = 0
    set_radius(tree, leaf, precision)
    return True


@jitable
def hoeffding_samples(precision: float, log_risk: float) -> int:
    return math.ceil((_LOG_2 + log_risk) / (2 * precision**2))


@jitable
def bernstein_samples(deviation: float, precision: float, log_risk: float) -> int:
    """Return the sample count of the thesis's equation 3.8."""
    variance = deviation**2
    spread = math.sqrt(variance * (variance + 6 * precision)) + variance + 3 * precision
    return math.ceil(spread * (_LOG_3 + log_risk) / precision**2)


@jitable
def bernstein_radius(deviation: float, count: int, log_risk: float) -> float:
    """Return the thesis's equation 3.5. Line 16 of its Algorithm 3 misplaces the square root."""
    term = (_LOG_3 + log_risk) / count
    return deviation * math.sqrt(2 * term) + 3 * term


@jitable
def deviation_of(nodes: GameNodes, leaf: int) -> float:
    count = nodes.count[leaf]
    if count < 2:
        return 0.0
    return math.sqrt(max(nodes.squares[leaf] - nodes.total[leaf] ** 2 / count, 0.0) / (count - 1))


@jitable
def prune(tree: GameTree, precision: float) -> None:
    summarise(tree)
    estimate = tree.intervals.estimate
    for node in range(ROOT + 1, tree.status.size):
        if abs(estimate[tree.nodes.parent[node]] - estimate[node]) > 2 * precision:
            tree.intervals.pruned[node] |= is_live(tree, node)


@jitable
def is_live(tree: GameTree, node: int) -> bool:
    while node != ROOT and not tree.intervals.pruned[node]:
        node = int(tree.nodes.parent[node])
    return node == ROOT


@jitable
def is_live_leaf(tree: GameTree, node: int) -> bool:
    return tree.nodes.child_count[node] == 0 and is_live(tree, node)


@dataclass(slots=True)
class Passes:
    """The passes over the leaves, and where they have got to."""

    samples_per_leaf: int
    log_risk: float
    node: int = 0  # The next one to visit.
    target: int = 1  # The samples that each leaf is to have after this pass.


@dataclass(frozen=True, kw_only=True, repr=False)
class UniformSampling(FixedConfidencePlanner):
    """The naive method of "Efficient Sampling Method for Monte Carlo Tree Search Problem" (Teraoka
    et al., 2014).

    It samples each of the L leaves ``2 ln(2L / delta) / epsilon**2`` times, then takes the minimax.
    """

    def _kernel(self, engine: Engine, tree: GameTree, epsilon: float, leaves: int) -> Kernel:
        log_risk = math.log(2 * leaves / self.delta)
        samples_per_leaf = math.ceil(2 * log_risk / epsilon**2)
        return sample_uniformly, engine.record(Passes(samples_per_leaf, log_risk))


def sample_uniformly(sim: Simulator, tree: GameTree, passes: Passes) -> None:
    """Sample in passes of growing length, so that a search cut short has seen all leaves alike."""
    nodes = tree.nodes
    while True:
        leaf = passes.node
        if leaf >= tree.status.size:
            if passes.target == passes.samples_per_leaf:
                sim.meter[FINISHED] = 1
                return
            passes.target = min(passes.target * 9 // 8 + 1, passes.samples_per_leaf)
            passes.node = 0
            continue
        if nodes.child_count[leaf] == 0:
            while nodes.count[leaf] < passes.target:
                if not may_continue(sim.meter):
                    return
                sample_leaf(sim, tree, leaf)
            set_radius(tree, leaf, math.sqrt(passes.log_risk / (2 * nodes.count[leaf])))
        passes.node += 1
