"""GraphSearch with an evaluator: trajectories that follow upper bounds."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from mcts_gym.jit import jitable
from mcts_gym.model.simulator import SIMULATIONS, STEPS, Simulator
from mcts_gym.planners.graph.samples import ENDED, Graph, edges_of, ready_to_sample
from mcts_gym.planners.graph.soft_backup import Beliefs, back_up_softly, estimate_noise
from mcts_gym.planners.graph.strata import sample_next_stratum
from mcts_gym.planners.links import NO_LINK
from mcts_gym.runtime.budget import may_continue

# One setting for all problems, found on Sailing. Exploration is in units of the evaluator's noise.
_ROOT_EXPLORATION, _EXPLORATION = 3.0, 1.15
_FIRST_SAMPLES, _SAMPLE_GROWTH = 2.0, 0.6  # An edge passed t times is sampled 2 t**0.6 times.
_PASSES_BEFORE_OPENING = 4
_MOST_FREE_STEPS = 8  # Between calls, which bounds the time that a call can cost.
# So that no evaluator can hide a state for good, this share of the later calls is spread evenly.
_EVEN_SHARE, _CALLS_BEFORE_EVEN = 1 / 8, 200


@dataclass(slots=True)
class Progress:
    free_steps: int = 0  # Taken since the model was last called.
    next_sweep: int = 0  # The call at which the noise is next estimated.
    is_between_trajectories: bool = False
    even_steps: int = 0  # The calls that were spread evenly,
    even_node: int = 0  # and whose turn is next:
    even_edge: int = 0  # as an offset among that node's edges.


class Trajectories(NamedTuple):
    strata_key: int
    beliefs: Beliefs
    progress: Progress


def sample_trajectories(sim: Simulator, graph: Graph, settings: Trajectories) -> None:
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
def sample_in_turn(sim: Simulator, graph: Graph, settings: Trajectories) -> None:
    """The next action, in a round of every state within the horizon."""
    nodes, progress = graph.nodes, settings.progress
    node = progress.even_node
    if nodes.edge_count[node] > 0:
        sample_next_stratum(
            sim, graph, settings.strata_key, node, nodes.first_edge[node] + progress.even_edge
        )
        progress.even_steps += 1
        progress.even_edge += 1
    if progress.even_edge == nodes.edge_count[node]:
        sim.meter[SIMULATIONS] += 1
        node = (node + 1) % graph.used.nodes
        while nodes.depth[node] >= graph.horizon:
            node = (node + 1) % graph.used.nodes
        progress.even_node, progress.even_edge = node, 0


@jitable
def extend_trajectory(sim: Simulator, graph: Graph, settings: Trajectories) -> bool:
    """False where it ends: once a new state's actions are all tried, or at a state seldom met."""
    nodes, place = graph.nodes, graph.place
    node = graph.path[place.depth] = place.node
    if nodes.visits[node] < nodes.edge_count[node]:
        sample_next_stratum(
            sim, graph, settings.strata_key, node, nodes.first_edge[node] + nodes.visits[node]
        )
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
def end_trajectory(sim: Simulator, graph: Graph, settings: Trajectories) -> None:
    for depth in range(graph.place.depth, -1, -1):
        back_up_softly(graph, settings.beliefs, graph.path[depth])
    sim.meter[SIMULATIONS] += 1
    graph.place.node, graph.place.depth = graph.place.root, 0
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
def follow(sim: Simulator, graph: Graph, settings: Trajectories, node: int, edge: int) -> int:
    """The next node: from the model if a sample is due, else from the outcomes already seen."""
    edges, links, progress = graph.edges, graph.links, settings.progress
    edges.passes[edge] += 1
    progress.free_steps += 1
    is_due = edges.visits[edge] < _FIRST_SAMPLES * (edges.passes[edge] + 1) ** _SAMPLE_GROWTH
    if is_due or progress.free_steps > _MOST_FREE_STEPS:
        progress.free_steps = 0
        return sample_next_stratum(sim, graph, settings.strata_key, node, edge)
    left, link = int(sim.random() * edges.visits[edge]), edges.first_link[edge]
    while link != NO_LINK and left >= links.count[link]:
        left, link = left - links.count[link], links.following[link]
    return int(links.node[link]) if link != NO_LINK else ENDED
