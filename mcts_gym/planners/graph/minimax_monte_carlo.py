"""Monte-Carlo planning with minimax backups."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mcts_gym.core.budget import SIMULATIONS, may_continue
from mcts_gym.core.engine import Engine
from mcts_gym.core.simulator import Simulator
from mcts_gym.planners.graph.base import GraphPlanner
from mcts_gym.planners.graph.samples import (
    DEPTH,
    ENDED,
    NODE,
    ROOT,
    Graph,
    back_up,
    ready_to_sample,
    sample_edge,
)


@dataclass(frozen=True, kw_only=True, repr=False)
class MinimaxMonteCarlo(GraphPlanner):
    """MMMC in "Improved Monte-Carlo Search": uniformly random episodes, backed up by minimax.

    Every state that an episode passes is stored. A random move's outcomes are averaged.
    """

    def _kernel(self, engine: Engine) -> tuple[Callable[..., None], Any]:
        return run_episodes, 0


def run_episodes(sim: Simulator, graph: Graph, _: int) -> None:
    nodes, counters = graph.nodes, graph.counters
    while may_continue(sim.meter) and ready_to_sample(sim, graph, counters[NODE]):
        node = graph.path[counters[DEPTH]] = counters[NODE]
        count = nodes.edge_count[node]
        counters[NODE] = ENDED
        if count > 0:
            edge = nodes.first_edge[node] + int(sim.random() * count)
            counters[NODE] = sample_edge(sim, graph, node, edge, True)
        counters[DEPTH] += 1
        if counters[NODE] == ENDED or counters[DEPTH] == graph.horizon:
            for depth in range(counters[DEPTH] - 1, -1, -1):
                back_up(graph, graph.path[depth], False)
            sim.meter[SIMULATIONS] += 1
            counters[NODE], counters[DEPTH] = ROOT, 0
