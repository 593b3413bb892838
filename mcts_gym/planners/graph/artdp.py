"""Adaptive real-time dynamic programming."""

from dataclasses import dataclass

from mcts_gym.arguments import check_float
from mcts_gym.model.simulator import Simulator
from mcts_gym.planners.base import Kernel
from mcts_gym.planners.graph.base import GraphPlanner
from mcts_gym.planners.graph.samples import Graph, advance, boltzmann_step, ready_to_sample
from mcts_gym.runtime.budget import may_continue
from mcts_gym.runtime.engine import Engine


@dataclass(frozen=True, kw_only=True, repr=False)
class ARTDP(GraphPlanner):
    """ARTDP ("Learning to Act Using Real-Time Dynamic Programming"), as the UCT paper runs it.

    Each simulation is a trial from the root. It estimates transitions from counts, and backs up
    every state that it visits, on the way out and again on the way back. A state's untried actions
    start at its evaluator value, or at 0, which is optimistic only where rewards are costs.

    Attributes:
        temperature: The temperature of the Boltzmann exploration, in units of reward.
    """

    temperature: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_float("temperature", self.temperature, above=0)

    def _kernel(self, engine: Engine) -> Kernel:
        return run_trials, float(self.temperature)


def run_trials(sim: Simulator, graph: Graph, temperature: float) -> None:
    cursor = graph.cursor
    while may_continue(sim.meter) and ready_to_sample(sim, graph, cursor.node):
        child = boltzmann_step(sim, graph, cursor.node, temperature, False)
        advance(sim, graph, child, graph.horizon, True)
