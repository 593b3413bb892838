"""GraphSearch with an evaluator: trajectories that follow upper bounds, and soft backups.

A plain maximum would seek out the leaves whose values are too high. Here each value comes with its
variance, as a fraction of the evaluator's; the noisier it is, the softer the maximum, and the more
weight the state's own evaluation keeps. As the variances vanish this becomes Bellman's backup. A
value's confidence is 1 minus that fraction.
"""

import math
from dataclasses import dataclass

import numpy as np

from mcts_gym.jit import jitable
from mcts_gym.model.simulator import SIMULATIONS, STEPS, Column, Simulator
from mcts_gym.planners.graph import samples
from mcts_gym.planners.graph.base import GraphSampler
from mcts_gym.planners.graph.samples import ENDED, Graph, edges_of
from mcts_gym.planners.graph.solving import TIE_BREAK_DISCOUNT, as_arrays, measure_depths
from mcts_gym.planners.links import NO_LINK, expected
from mcts_gym.runtime.budget import in_time, may_continue
from mcts_gym.runtime.compiled_engine import run_compiled
from mcts_gym.runtime.engine import Engine

# One setting for all problems, tuned on Sailing. Exploration is in units of the evaluator's noise.
_ROOT_EXPLORATION, _EXPLORATION = 3.0, 1.15
_FIRST_SAMPLES, _SAMPLE_GROWTH = 2.0, 0.6  # An edge passed t times is sampled 2 t**0.6 times.
_PASSES_BEFORE_OPENING = 4
_MOST_FREE_STEPS = 8  # The steps between two calls, which bounds the time spent for each call.
# So that no evaluator can hide a state for good, this fraction of the later calls is spread evenly.
_EVEN_FRACTION, _CALLS_BEFORE_EVEN = 1 / 8, 200
_SAMPLING_VARIANCE = 0.4  # What one sample's outcome adds.
_SOFTNESS = 0.35
_VARIANCE_KEPT = 0.9  # Below 1, so that it dies out around cycles.
_TOLERANCE = 1e-7


@dataclass(slots=True)
class Sampling:
    """The numbers that the kernel keeps besides the graph."""

    strata_key: int
    even_node: int  # Whose turn is next among the calls that are spread evenly,
    even_edge: int = 0  # as an offset among that node's edges,
    even_steps: int = 0  # and how many such calls there have been.
    noise: float = 0.0  # The evaluator's, as a standard deviation.
    next_sweep: int = 0  # The call at which the noise is next estimated.
    free_steps: int = 0  # The steps since the model was last called.
    is_between_trajectories: bool = False


class TrajectorySampler(GraphSampler):
    """Samples along trajectories, and values the root by soft backups in at most `seconds`."""

    def __init__(self, engine: Engine, graph: Graph, key: int, seconds: float | None) -> None:
        super().__init__(engine, graph)
        if graph.used.nodes > 1:
            measure_depths(graph)
        self._sampling, self._seconds = engine.record(Sampling(key, graph.cursor.root)), seconds

    def run_slice(self) -> None:
        self.run(follow_bounds, self._sampling)

    def value_root(self, lookahead: int) -> None:
        """Value the root's edges. Past the lookahead a state is worth its evaluation."""
        arrays = as_arrays(self.graph)
        count = self.graph.used.nodes
        old, new = np.ones((2, 2, count))
        episode_ends = lookahead == self.engine.sim.steps_left
        old[0] = 0.0 if episode_ends else arrays.nodes.leaf_value[:count]
        for _ in in_time(range(lookahead), self._seconds):
            if run_compiled(soft_sweep, arrays, float(self._sampling.noise), old, new):
                break
            old, new = new, old


def follow_bounds(sim: Simulator, graph: Graph, sampling: Sampling) -> None:
    while may_continue(sim.meter):
        is_even = sampling.even_edge > 0 or (
            sampling.is_between_trajectories
            and sampling.even_steps < _EVEN_FRACTION * (sim.meter[STEPS] - _CALLS_BEFORE_EVEN)
        )
        node = sampling.even_node if is_even else graph.cursor.node
        if not samples.ready_to_sample(sim, graph, node):
            return
        if is_even:
            sample_in_turn(sim, graph, sampling)
            continue
        sampling.is_between_trajectories = not extend_trajectory(sim, graph, sampling)
        if sampling.is_between_trajectories:
            end_trajectory(sim, graph, sampling)


@jitable
def sample_in_turn(sim: Simulator, graph: Graph, sampling: Sampling) -> None:
    """Sample the next action in a round robin of all states within the horizon."""
    nodes, node = graph.nodes, sampling.even_node
    if nodes.edge_count[node] > 0:
        edge = nodes.first_edge[node] + sampling.even_edge
        samples.sample_next_stratum(sim, graph, sampling.strata_key, node, edge)
        sampling.even_steps += 1
        sampling.even_edge += 1
    if sampling.even_edge == nodes.edge_count[node]:
        sim.meter[SIMULATIONS] += 1
        node = (node + 1) % graph.used.nodes
        while nodes.depth[node] >= graph.horizon:
            node = (node + 1) % graph.used.nodes
        sampling.even_node, sampling.even_edge = node, 0


@jitable
def extend_trajectory(sim: Simulator, graph: Graph, sampling: Sampling) -> bool:
    """Take a step, and return whether to go on: not from a new state, or one seldom passed."""
    nodes, cursor = graph.nodes, graph.cursor
    node = graph.path[cursor.depth] = cursor.node
    if nodes.visits[node] < nodes.edge_count[node]:
        edge = nodes.first_edge[node] + nodes.visits[node]
        samples.sample_next_stratum(sim, graph, sampling.strata_key, node, edge)
        return bool(nodes.visits[node] < nodes.edge_count[node])
    if nodes.edge_count[node] == 0:
        return False
    child = follow(sim, graph, sampling, node, select(graph, sampling.noise, node))
    if child == ENDED or cursor.depth + 1 == graph.horizon:
        return False
    nodes.passes[child] += 1
    if nodes.passes[child] < _PASSES_BEFORE_OPENING:
        return False
    cursor.node, cursor.depth = child, cursor.depth + 1
    return True


@jitable
def end_trajectory(sim: Simulator, graph: Graph, sampling: Sampling) -> None:
    for depth in range(graph.cursor.depth, -1, -1):
        back_up_softly(graph, sampling.noise, graph.path[depth])
    sim.meter[SIMULATIONS] += 1
    graph.cursor.node, graph.cursor.depth = graph.cursor.root, 0
    if sim.meter[STEPS] >= sampling.next_sweep:
        sampling.next_sweep = sim.meter[STEPS] * 5 // 4 + 1
        sampling.noise = estimate_noise(graph, sampling.noise)


@jitable
def select(graph: Graph, noise: float, node: int) -> int:
    """Back a node up, and return its edge with the highest upper bound."""
    back_up_softly(graph, noise, node)
    edges, sign, passes = graph.edges, graph.nodes.sign[node], 2
    for edge in edges_of(graph, node):
        passes += edges.passes[edge]
    weight = _ROOT_EXPLORATION if graph.cursor.depth == 0 else _EXPLORATION
    bonus = weight * noise * math.sqrt(math.log(passes))
    chosen, highest = int(graph.nodes.first_edge[node]), -math.inf
    for edge in edges_of(graph, node):
        bound = sign * edges.value[edge] + bonus / math.sqrt(edges.passes[edge] + 1)
        if bound > highest:
            chosen, highest = edge, bound
    return chosen


@jitable
def follow(sim: Simulator, graph: Graph, sampling: Sampling, node: int, edge: int) -> int:
    """Return the next node: from the model if the edge needs a sample, else from past outcomes."""
    edges, links = graph.edges, graph.links
    edges.passes[edge] += 1
    sampling.free_steps += 1
    wants_sample = edges.visits[edge] < _FIRST_SAMPLES * (edges.passes[edge] + 1) ** _SAMPLE_GROWTH
    if wants_sample or sampling.free_steps > _MOST_FREE_STEPS:
        sampling.free_steps = 0
        return samples.sample_next_stratum(sim, graph, sampling.strata_key, node, edge)
    left, link = int(sim.random() * edges.visits[edge]), edges.first_link[edge]
    while link != NO_LINK and left >= links.count[link]:
        left, link = left - links.count[link], links.following[link]
    return int(links.node[link]) if link != NO_LINK else ENDED


@jitable
def edge_variance(graph: Graph, edge: int, confidence: Column[float]) -> float:
    edges, links = graph.edges, graph.links
    variance, link = 0.0, edges.first_link[edge]
    while link != NO_LINK:
        frequency = links.count[link] / edges.visits[edge]
        variance += frequency**2 * (1 - confidence[links.node[link]])
        link = links.following[link]
    if edges.varies[edge] or edges.visits[edge] < 3:
        variance += _SAMPLING_VARIANCE / edges.visits[edge]
    return variance


@jitable
def soft_value(
    graph: Graph, noise: float, node: int, values: Column[float], confidence: Column[float]
) -> tuple[float, float]:
    """Return a node's value from its tried actions, and that value's variance."""
    edges, sign = graph.edges, graph.nodes.sign[node]
    best, best_edge = -math.inf, 0
    for edge in edges_of(graph, node):
        if edges.visits[edge] > 0:
            later = graph.discount * TIE_BREAK_DISCOUNT * expected(graph, edge, values)
            edges.value[edge] = edges.reward[edge] + later
            if sign * edges.value[edge] > best:
                best, best_edge = sign * edges.value[edge], edge
    variance = edge_variance(graph, best_edge, confidence)
    temperature = _SOFTNESS * noise * math.sqrt(variance)
    if temperature == 0:
        return sign * best, _VARIANCE_KEPT * variance
    total = value = variance = 0.0
    for edge in edges_of(graph, node):
        if edges.visits[edge] > 0:
            weight = math.exp((sign * edges.value[edge] - best) / temperature)
            total, value = total + weight, value + weight * edges.value[edge]
            variance += weight * edge_variance(graph, edge, confidence)
    return value / total, _VARIANCE_KEPT * variance / total


@jitable
def blend(leaf_value: float, value: float, variance: float) -> tuple[float, float]:
    """Weigh the evaluator's value and the backed-up one by precision. Return the confidence too."""
    confidence = 1 / (1 + variance)
    return confidence * value + (1 - confidence) * leaf_value, confidence


@jitable
def back_up_softly(graph: Graph, noise: float, node: int) -> float:
    """Back a node up, and return how far the backed-up value lies from the evaluator's."""
    nodes = graph.nodes
    if nodes.visits[node] == 0:
        return 0.0
    value, variance = soft_value(graph, noise, node, nodes.value, nodes.confidence)
    nodes.value[node], nodes.confidence[node] = blend(nodes.leaf_value[node], value, variance)
    return float(value - nodes.leaf_value[node])


@jitable
def estimate_noise(graph: Graph, noise: float) -> float:
    """Back up every node, and return how much the backups disagree with the evaluator."""
    squares, opened, largest = 0.0, 0, 1e-100
    for node in range(graph.used.nodes - 1, -1, -1):
        if graph.nodes.visits[node] > 0:
            squares, opened = squares + back_up_softly(graph, noise, node) ** 2, opened + 1
            largest = max(largest, abs(graph.nodes.value[node]))
    return max(min(math.sqrt(squares / opened), largest_error(graph)), 1e-12 * largest)


@jitable
def largest_error(graph: Graph) -> float:
    """Bound an evaluation's error, since backed-up values diverge on a cycle of positive reward."""
    reward = leaf_value = 0.0
    for edge in range(graph.used.edges):
        reward = max(reward, abs(graph.edges.reward[edge]))
    for node in range(graph.used.nodes):
        leaf_value = max(leaf_value, abs(graph.nodes.leaf_value[node]))
    return graph.horizon * reward + 2 * leaf_value


def soft_sweep(graph: Graph, noise: float, old: np.ndarray, new: np.ndarray) -> bool:
    """Look one step further, and return whether nothing changed.

    Each array has a row of values and a row of confidences.
    """
    values, confidence = old[0], old[1]
    nodes, change, size = graph.nodes, 0.0, 0.0
    for node in range(graph.used.nodes):
        value, trust = nodes.leaf_value[node], 1.0 if nodes.edge_count[node] == 0 else 0.0
        if nodes.visits[node] > 0:
            value, variance = soft_value(graph, noise, node, values, confidence)
            value, trust = blend(nodes.leaf_value[node], value, variance)
        change, size = max(change, abs(value - values[node])), max(size, abs(value))
        new[0, node], new[1, node] = value, trust
    return change <= _TOLERANCE * size
