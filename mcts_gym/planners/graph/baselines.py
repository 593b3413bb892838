"""Three of the papers' baselines: sparse sampling, ARTDP and minimax Monte-Carlo."""

from dataclasses import dataclass

from mcts_gym.arguments import check_float, check_int
from mcts_gym.model.simulator import FINISHED, SIMULATIONS, Simulator
from mcts_gym.planners.base import Kernel
from mcts_gym.planners.graph import samples
from mcts_gym.planners.graph.base import GraphPlanner
from mcts_gym.planners.graph.samples import ENDED, ROOT, Graph
from mcts_gym.runtime.budget import Budget, may_continue
from mcts_gym.runtime.engine import Engine


@dataclass(frozen=True, kw_only=True, repr=False)
class SparseSampling(GraphPlanner):
    """Sparse sampling, from "A Sparse Sampling Algorithm for Near-Optimal Planning in Large Markov
    Decision Processes" (Kearns et al., 1999).

    It takes a fixed number of samples of each action, level by level down to the horizon. Equal
    states at equal depth are merged. A simulation is the expansion of one state. Given a horizon it
    needs no budget; one that cuts it short leaves it the levels that are complete.

    Attributes:
        width: The samples of each action in each state.
    """

    width: int = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        check_int("width", self.width, 1, 10**9)

    def _budget(self) -> Budget:
        return super()._budget() if self.horizon is None else self

    def _kernel(self, engine: Engine) -> Kernel:
        return expand_levels, int(self.width)

    def _conclude(self, engine: Engine, graph: Graph) -> None:
        engine.run(back_up_levels, graph)


def expand_levels(sim: Simulator, graph: Graph, width: int) -> None:
    """Expand the nodes in the order of their numbers, which is level by level."""
    nodes, cursor = graph.nodes, graph.cursor
    while may_continue(sim.meter) and samples.ready_to_sample(sim, graph, cursor.node):
        node = cursor.node
        count = nodes.edge_count[node]
        if count > 0:
            edge = nodes.first_edge[node] + nodes.visits[node] % count
            samples.sample_edge(sim, graph, node, edge, True)
        if nodes.visits[node] == width * count:
            sim.meter[SIMULATIONS] += 1
            cursor.node += 1
            sim.meter[FINISHED] = (
                cursor.node == graph.used.nodes or nodes.depth[cursor.node] == graph.horizon
            )


def back_up_levels(graph: Graph) -> None:
    """Back up the expanded nodes from the bottom, leaving out a level that is unfinished."""
    unexpanded = graph.cursor.node
    unfinished = graph.nodes.depth[unexpanded] if unexpanded < graph.used.nodes else -1
    for node in range(unexpanded - 1, ROOT, -1):
        if graph.nodes.depth[node] != unfinished:
            samples.back_up(graph, node, False)
    samples.back_up(graph, ROOT, False)


@dataclass(frozen=True, kw_only=True, repr=False)
class ARTDP(GraphPlanner):
    """ARTDP, from "Learning to Act Using Real-Time Dynamic Programming" (Barto et al., 1995), as
    the UCT paper runs it.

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
    while may_continue(sim.meter) and samples.ready_to_sample(sim, graph, cursor.node):
        child = samples.boltzmann_step(sim, graph, cursor.node, temperature, False)
        samples.advance(sim, graph, child, graph.horizon, True)


@dataclass(frozen=True, kw_only=True, repr=False)
class MinimaxMonteCarlo(GraphPlanner):
    """MMMC in "Improved Monte-Carlo Search" (Kocsis et al., 2006): uniformly random episodes,
    backed up by minimax.

    Every state that an episode passes is stored. A random move's outcomes are averaged.
    """

    def _kernel(self, engine: Engine) -> Kernel:
        return run_episodes, 0


def run_episodes(sim: Simulator, graph: Graph, _: int) -> None:
    nodes, cursor = graph.nodes, graph.cursor
    while may_continue(sim.meter) and samples.ready_to_sample(sim, graph, cursor.node):
        node, child = cursor.node, ENDED
        if nodes.edge_count[node] > 0:
            edge = nodes.first_edge[node] + int(sim.random() * nodes.edge_count[node])
            child = samples.sample_edge(sim, graph, node, edge, True)
        samples.advance(sim, graph, child, graph.horizon, False)
