"""The naive method."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from mcts_gym.model.simulator import FINISHED, Simulator
from mcts_gym.planners.pac.base import FixedConfidencePlanner
from mcts_gym.planners.pac.search import Kernel
from mcts_gym.planners.pac.tree import Tree, sample_leaf, set_radius
from mcts_gym.runtime.budget import may_continue
from mcts_gym.runtime.engine import Engine


@dataclass(slots=True)
class Pass:
    node: int = 0  # The next one to visit.
    target: int = 1  # The samples that each leaf is to have.


class Settings(NamedTuple):
    samples_a_leaf: int
    log_risk: float
    this_pass: Pass


@dataclass(frozen=True, kw_only=True, repr=False)
class UniformSampling(FixedConfidencePlanner):
    """The naive method of "Efficient Sampling Method for Monte Carlo Tree Search Problem".

    It samples each of the L leaves ``2 ln(2L / delta) / epsilon**2`` times, then takes the minimax.
    """

    def _kernel(self, engine: Engine, tree: Tree, epsilon: float, leaves: int) -> Kernel:
        log_risk = math.log(2 * leaves / self.delta)
        samples_a_leaf = math.ceil(2 * log_risk / epsilon**2)
        return sample_uniformly, Settings(samples_a_leaf, log_risk, engine.record(Pass()))


def sample_uniformly(sim: Simulator, tree: Tree, settings: Settings) -> None:
    """In passes of growing length, so that a search cut short has seen all leaves about equally."""
    shape, this_pass = tree.shape, settings.this_pass
    while True:
        leaf = this_pass.node
        if leaf >= tree.status.nodes:
            if this_pass.target == settings.samples_a_leaf:
                sim.meter[FINISHED] = 1
                return
            this_pass.target = min(this_pass.target * 9 // 8 + 1, settings.samples_a_leaf)
            this_pass.node = 0
            continue
        if shape.child_count[leaf] == 0:
            while shape.count[leaf] < this_pass.target:
                if not may_continue(sim.meter):
                    return
                sample_leaf(sim, tree, leaf)
            set_radius(tree, leaf, math.sqrt(settings.log_risk / (2 * shape.count[leaf])))
        this_pass.node += 1
