"""GraphSearch's backups, which allow for noise in the evaluator.

A plain maximum would seek out the leaves whose values are too high. Here each value comes with its
variance, as a share of the evaluator's; the noisier it is, the softer the maximum, and the more
weight the state's own evaluation keeps. As the variances vanish this becomes Bellman's backup.
A value's certainty is 1 minus that share.
"""

import math
from dataclasses import dataclass
from typing import Any

from mcts_gym.jit import jitable
from mcts_gym.planners.graph.samples import Graph, edges_of
from mcts_gym.planners.links import NO_LINK, expected

_SAMPLING_VARIANCE = 0.4  # Of one sample's outcome.
_SOFTNESS = 0.35
_VARIANCE_KEPT = 0.9  # Below 1, so that it dies out around cycles.
IMPATIENCE = 1 - 1e-10  # Of equal rewards, prefer the sooner.
_TOLERANCE = 1e-7


@dataclass(slots=True)
class Beliefs:
    noise: float = 0.0  # The evaluator's, as a standard deviation.


@jitable
def edge_variance(graph: Graph, edge: int, certainty: Any) -> float:
    edges, links = graph.edges, graph.links
    variance, link = 0.0, edges.first_link[edge]
    while link != NO_LINK:
        variance += (links.count[link] / edges.visits[edge]) ** 2 * (
            1 - certainty[links.node[link]]
        )
        link = links.following[link]
    if edges.varies[edge] or edges.visits[edge] < 3:
        variance += _SAMPLING_VARIANCE / edges.visits[edge]
    return variance


@jitable
def soft_value(
    graph: Graph, beliefs: Beliefs, node: int, values: Any, certainty: Any
) -> tuple[float, float]:
    """A node's value from its tried actions, and that value's variance."""
    edges, sign = graph.edges, graph.nodes.sign[node]
    best, favourite = -math.inf, 0
    for edge in edges_of(graph, node):
        if edges.visits[edge] > 0:
            later = graph.discount * IMPATIENCE * expected(graph, edge, values)
            edges.value[edge] = edges.reward[edge] + later
            if sign * edges.value[edge] > best:
                best, favourite = sign * edges.value[edge], edge
    variance = edge_variance(graph, favourite, certainty)
    temperature = _SOFTNESS * beliefs.noise * math.sqrt(variance)
    if temperature == 0:
        return sign * best, _VARIANCE_KEPT * variance
    total = value = variance = 0.0
    for edge in edges_of(graph, node):
        if edges.visits[edge] > 0:
            weight = math.exp((sign * edges.value[edge] - best) / temperature)
            total, value = total + weight, value + weight * edges.value[edge]
            variance += weight * edge_variance(graph, edge, certainty)
    return value / total, _VARIANCE_KEPT * variance / total


@jitable
def blend(guess: float, value: float, variance: float) -> tuple[float, float]:
    """Weigh the evaluator's value and the backed-up one by precision; also the new certainty."""
    certainty = 1 / (1 + variance)
    return certainty * value + (1 - certainty) * guess, certainty


@jitable
def back_up_softly(graph: Graph, beliefs: Beliefs, node: int) -> float:
    """Returns how far the backed-up value lies from the evaluator's."""
    nodes = graph.nodes
    if nodes.visits[node] == 0:
        return 0.0
    value, variance = soft_value(graph, beliefs, node, nodes.value, nodes.certainty)
    nodes.value[node], nodes.certainty[node] = blend(nodes.guess[node], value, variance)
    return float(value - nodes.guess[node])


@jitable
def estimate_noise(graph: Graph, beliefs: Beliefs) -> None:
    """A sweep of backups; the evaluator's noise is how much they disagree with it."""
    squares, opened, largest = 0.0, 0, 1e-100
    for node in range(graph.used.nodes - 1, -1, -1):
        if graph.nodes.visits[node] > 0:
            squares, opened = squares + back_up_softly(graph, beliefs, node) ** 2, opened + 1
            largest = max(largest, abs(graph.nodes.value[node]))
    beliefs.noise = max(min(math.sqrt(squares / opened), widest_gap(graph)), 1e-12 * largest)


@jitable
def widest_gap(graph: Graph) -> float:
    """How far an evaluation can be from the truth. Backups round a paying cycle know no bound."""
    reward = guess = 0.0
    for edge in range(graph.used.edges):
        reward = max(reward, abs(graph.edges.reward[edge]))
    for node in range(graph.used.nodes):
        guess = max(guess, abs(graph.nodes.guess[node]))
    return graph.horizon * reward + 2 * guess


def look_one_step_further(
    graph: Graph, beliefs: Beliefs, values: Any, certainty: Any, new_values: Any, new_certainty: Any
) -> bool:
    """True if nothing changed."""
    nodes, change, size = graph.nodes, 0.0, 0.0
    for node in range(graph.used.nodes):
        value, sure = nodes.guess[node], 1.0 if nodes.edge_count[node] == 0 else 0.0
        if nodes.visits[node] > 0:
            value, variance = soft_value(graph, beliefs, node, values, certainty)
            value, sure = blend(nodes.guess[node], value, variance)
        change, size = max(change, abs(value - values[node])), max(size, abs(value))
        new_values[node], new_certainty[node] = value, sure
    return change <= _TOLERANCE * size
