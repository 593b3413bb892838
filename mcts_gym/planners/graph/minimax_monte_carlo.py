"""Monte-Carlo planning with minimax backups."""

from dataclasses import dataclass

from mcts_gym.model.simulator import Simulator
from mcts_gym.planners.base import Kernel
from mcts_gym.planners.graph.base import GraphPlanner
from mcts_gym.planners.graph.samples import ENDED, Graph, advance, ready_to_sample, sample_edge
from mcts_gym.runtime.budget import may_continue
from mcts_gym.runtime.engine import Engine


@dataclass(frozen=True, kw_only=True, repr=False)
class MinimaxMonteCarlo(GraphPlanner):
    """MMMC in "Improved Monte-Carlo Search": uniformly random episodes, backed up by minimax.

    Every state that an episode passes is stored. A random move's outcomes are averaged.
    """

    def _kernel(self, engine: Engine) -> Kernel:
        return run_episodes, 0


def run_episodes(sim: Simulator, graph: Graph, _: int) -> None:
    nodes, cursor = graph.nodes, graph.cursor
    while may_continue(sim.meter) and ready_to_sample(sim, graph, cursor.node):
        node, child = cursor.node, ENDED
        if nodes.edge_count[node] > 0:
            edge = nodes.first_edge[node] + int(sim.random() * nodes.edge_count[node])
            child = sample_edge(sim, graph, node, edge, True)
        advance(sim, graph, child, graph.horizon, False)
