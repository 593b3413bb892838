"""Uniform sampling, the baseline among fixed-confidence planners."""

import math
from dataclasses import dataclass

from mcts_gym.model.simulator import FINISHED, Simulator
from mcts_gym.planners.base import Kernel
from mcts_gym.planners.pac.base import FixedConfidencePlanner
from mcts_gym.planners.pac.tree import GameTree, sample_leaf, set_radius
from mcts_gym.runtime.budget import may_continue
from mcts_gym.runtime.engine import Engine


@dataclass(slots=True)
class Passes:
    """The passes over the leaves, and where they have got to."""

    samples_per_leaf: int
    log_risk: float
    node: int = 0  # The next one to visit.
    target: int = 1  # The samples that each leaf is to have after this pass.


@dataclass(frozen=True, kw_only=True, repr=False)
class UniformSampling(FixedConfidencePlanner):
    """The naive method of "Efficient Sampling Method for Monte Carlo Tree Search Problem".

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
