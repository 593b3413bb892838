"""GraphSearch: planning on one node a state, for problems whose states recur."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from mcts_gym.core.bits import combine, shift_right
from mcts_gym.core.budget import SIMULATIONS, STEPS, Budget, may_continue
from mcts_gym.core.engine import Engine
from mcts_gym.core.jit import jitable
from mcts_gym.core.simulator import Simulator
from mcts_gym.planners.graph.base import GraphPlanner
from mcts_gym.planners.graph.samples import (
    ENDED,
    ROOT,
    Graph,
    edges_of,
    ready_to_sample,
    sample_edge,
)
from mcts_gym.planners.graph.soft_backup import (
    Beliefs,
    back_up_softly,
    estimate_noise,
)
from mcts_gym.planners.graph.solving import affordable_lookahead, solve_root, solve_root_softly
from mcts_gym.planners.links import NO_LINK

# One setting for all problems, found on Sailing. Exploration is in units of the evaluator's noise.
_ROOT_EXPLORATION, _EXPLORATION = 3.0, 1.15
_FIRST_SAMPLES, _SAMPLE_GROWTH = 2.0, 0.6  # An edge passed t times is sampled 2 t**0.6 times.
_PASSES_BEFORE_OPENING = 4
_MOST_FREE_STEPS = 8  # Between calls, which bounds the time that a call can cost.
# So that no evaluator can hide a state for good, this share of the later calls is spread evenly.
_EVEN_SHARE, _CALLS_BEFORE_EVEN = 1 / 8, 200
# Links that can be backed up in the time of one call, so that solving costs less than sampling.
_BACKUPS_A_COMPILED_CALL, _BACKUPS_A_PYTHON_CALL = 25, 2_500
_GOLDEN_FRACTION = (math.sqrt(5) - 1) / 2
_SILVER_FRACTION = math.sqrt(2) - 1


@dataclass(slots=True)
class Progress:
    free_steps: int = 0  # Taken since the model was last called.
    next_sweep: int = 0  # The call at which the noise is next estimated.
    is_between_trajectories: bool = False
    even_steps: int = 0  # The calls that were spread evenly,
    even_node: int = ROOT  # and whose turn is next:
    even_edge: int = 0  # as an offset among that node's edges.


class Settings(NamedTuple):
    offsets_key: int  # Decides where each node's strata start.
    beliefs: Beliefs
    progress: Progress


@dataclass(frozen=True, kw_only=True, repr=False)
class GraphSearch(GraphPlanner):
    """Estimates the model from samples, with one node a state, and solves the estimate.

    Each action's samples are stratified, so a few give its outcomes in nearly the right shares.
    With no evaluator they are spread evenly over all states met, breadth first, and a simulation
    is one sample of each action of one state. With an evaluator, most simulations are trajectories
    that follow upper bounds and call the model only where more samples are due. The noisier the
    evaluator seems, the more a backup then averages: over a state's actions, and with the state's
    own evaluation.
    """

    def _sampling_budget(self) -> Budget:
        """Half of the time is kept for solving."""
        budget = self._budget()
        return dataclasses.replace(budget, seconds=self.seconds / 2) if self.seconds else budget

    def _kernel(self, engine: Engine) -> tuple[Callable[..., None], Any]:
        settings = Settings(
            offsets_key=int(engine.sim.random() * 2**53),
            beliefs=engine.record(Beliefs()),
            progress=engine.record(Progress()),
        )
        return (sample_evenly if self.evaluator is None else sample_trajectories), settings

    def _conclude(self, engine: Engine, graph: Graph, settings: Settings) -> None:
        lookahead, seconds = graph.horizon, self.seconds and self.seconds / 2
        if self._finds_horizon:
            backups = _BACKUPS_A_COMPILED_CALL if engine.compiled else _BACKUPS_A_PYTHON_CALL
            lookahead = affordable_lookahead(graph, backups * int(engine.sim.meter[STEPS]))
        if self.evaluator is None:
            solve_root(graph, lookahead, seconds)
        else:
            ends_there = lookahead == self._steps_left
            solve_root_softly(graph, settings.beliefs, lookahead, ends_there, seconds)


def sample_evenly(sim: Simulator, graph: Graph, settings: Settings) -> None:
    while may_continue(sim.meter) and ready_to_sample(sim, graph, settings.progress.even_node):
        sample_in_turn(sim, graph, settings)


def sample_trajectories(sim: Simulator, graph: Graph, settings: Settings) -> None:
    progress = settings.progress
    while may_continue(sim.meter):
        is_even = progress.even_edge > 0 or (
            progress.is_between_trajectories
            and progress.even_steps < _EVEN_SHARE * (sim.meter[STEPS] - _CALLS_BEFORE_EVEN)
        )
        if not ready_to_sample(sim, graph, progress.even_node if is_even else graph.place.node):
            return
        if is_even:
            sample_in_turn(sim, graph, settings)
            continue
        progress.is_between_trajectories = not extend_trajectory(sim, graph, settings)
        if progress.is_between_trajectories:
            end_trajectory(sim, graph, settings)


@jitable
def sample_in_turn(sim: Simulator, graph: Graph, settings: Settings) -> None:
    """The next action, in a round of every state within the horizon, breadth first."""
    nodes, progress = graph.nodes, settings.progress
    node = progress.even_node
    if nodes.edge_count[node] > 0:
        sample_next_stratum(sim, graph, settings, node, nodes.first_edge[node] + progress.even_edge)
        progress.even_steps += 1
        progress.even_edge += 1
    if progress.even_edge == nodes.edge_count[node]:
        sim.meter[SIMULATIONS] += 1
        node += 1
        while node < graph.used.nodes and nodes.depth[node] >= graph.horizon:
            node += 1
        progress.even_node, progress.even_edge = node if node < graph.used.nodes else ROOT, 0


@jitable
def extend_trajectory(sim: Simulator, graph: Graph, settings: Settings) -> bool:
    """False where it ends: once a new state's actions are all tried, or at a state seldom met."""
    nodes, place = graph.nodes, graph.place
    node = graph.path[place.depth] = place.node
    if nodes.visits[node] < nodes.edge_count[node]:
        sample_next_stratum(sim, graph, settings, node, nodes.first_edge[node] + nodes.visits[node])
        return bool(nodes.visits[node] < nodes.edge_count[node])
    if nodes.edge_count[node] == 0:
        return False
    child = follow(sim, graph, settings, node, select(graph, settings.beliefs, node))
    if child == ENDED or place.depth + 1 == graph.horizon:
        return False
    nodes.passes[child] += 1
    if nodes.passes[child] < _PASSES_BEFORE_OPENING:
        return False
    place.node, place.depth = child, place.depth + 1
    return True


@jitable
def end_trajectory(sim: Simulator, graph: Graph, settings: Settings) -> None:
    for depth in range(graph.place.depth, -1, -1):
        back_up_softly(graph, settings.beliefs, graph.path[depth])
    sim.meter[SIMULATIONS] += 1
    graph.place.node, graph.place.depth = ROOT, 0
    if sim.meter[STEPS] >= settings.progress.next_sweep:
        settings.progress.next_sweep = sim.meter[STEPS] * 5 // 4 + 1
        estimate_noise(graph, settings.beliefs)


@jitable
def select(graph: Graph, beliefs: Beliefs, node: int) -> int:
    back_up_softly(graph, beliefs, node)
    edges, passes = graph.edges, 2
    for edge in edges_of(graph, node):
        passes += edges.passes[edge]
    weight = _ROOT_EXPLORATION if graph.place.depth == 0 else _EXPLORATION
    bonus = weight * beliefs.noise * math.sqrt(math.log(passes))
    chosen, highest = int(graph.nodes.first_edge[node]), -math.inf
    for edge in edges_of(graph, node):
        bound = graph.nodes.sign[node] * edges.value[edge] + bonus / math.sqrt(
            edges.passes[edge] + 1
        )
        if bound > highest:
            chosen, highest = edge, bound
    return chosen


@jitable
def follow(sim: Simulator, graph: Graph, settings: Settings, node: int, edge: int) -> int:
    """The next node: from the model if a sample is due, else from the outcomes already seen."""
    edges, links, progress = graph.edges, graph.links, settings.progress
    edges.passes[edge] += 1
    progress.free_steps += 1
    is_due = edges.visits[edge] < _FIRST_SAMPLES * (edges.passes[edge] + 1) ** _SAMPLE_GROWTH
    if is_due or progress.free_steps > _MOST_FREE_STEPS:
        progress.free_steps = 0
        return sample_next_stratum(sim, graph, settings, node, edge)
    left, link = int(sim.random() * edges.visits[edge]), edges.first_link[edge]
    while link != NO_LINK and left >= links.count[link]:
        left, link = left - links.count[link], links.following[link]
    return int(links.node[link]) if link != NO_LINK else ENDED


@jitable
def sample_next_stratum(
    sim: Simulator, graph: Graph, settings: Settings, node: int, edge: int
) -> int:
    """Steps of the golden ratio cover [0, 1) evenly from the first few on.

    Each draw is uniform, since the start is; and a node's actions all meet the same draws.
    """
    starts, turn = combine(settings.offsets_key, node), graph.edges.visits[edge]
    draw = shift_right(starts, 32) * 2.0**-32 + turn * _GOLDEN_FRACTION
    spare = (starts & 0xFFFFFFFF) * 2.0**-32 + turn * _SILVER_FRACTION
    sim.aim_chance(draw % 1.0, spare % 1.0)
    return sample_edge(sim, graph, node, edge, False)
