"""The naive method."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from mcts_gym.core.budget import FINISHED, may_continue
from mcts_gym.core.engine import Engine
from mcts_gym.core.simulator import Simulator
from mcts_gym.planners.pac.base import FixedConfidencePlanner
from mcts_gym.planners.pac.search import Kernel
from mcts_gym.planners.pac.tree import CURSOR, SIZE, TARGET, Tree, sample_leaf, set_radius


class Settings(NamedTuple):
    samples_a_leaf: int
    log_risk: float


@dataclass(frozen=True, kw_only=True, repr=False)
class UniformSampling(FixedConfidencePlanner):
    """The naive method of "Efficient Sampling Method for Monte Carlo Tree Search Problem".

    It samples each of the L leaves ``2 ln(2L / delta) / epsilon**2`` times, then takes the minimax.
    """

    def _kernel(self, engine: Engine, tree: Tree, epsilon: float, leaves: int) -> Kernel:
        log_risk = math.log(2 * leaves / self.delta)
        return sample_uniformly, Settings(math.ceil(2 * log_risk / epsilon**2), log_risk)


def sample_uniformly(sim: Simulator, tree: Tree, settings: Settings) -> None:
    """In passes of growing length, so that a search cut short has seen all leaves about equally."""
    shape, counters = tree.shape, tree.counters
    while True:
        leaf = counters[CURSOR]
        if leaf >= counters[SIZE]:
            if counters[TARGET] == settings.samples_a_leaf:
                sim.meter[FINISHED] = 1
                return
            counters[TARGET] = min(counters[TARGET] * 9 // 8 + 1, settings.samples_a_leaf)
            counters[CURSOR] = 0
            continue
        if shape.child_count[leaf] == 0:
            while shape.count[leaf] < counters[TARGET]:
                if not may_continue(sim.meter):
                    return
                sample_leaf(sim, tree, leaf)
            set_radius(tree, leaf, math.sqrt(settings.log_risk / (2 * shape.count[leaf])))
        counters[CURSOR] += 1
