"""Dynamic programming over the model that a graph's samples estimate."""

from typing import NamedTuple

import numpy as np

from mcts_gym.planners.graph.samples import Graph, edges_of
from mcts_gym.planners.links import NO_LINK, expected
from mcts_gym.runtime.compiled_engine import run_compiled
from mcts_gym.runtime.index import HashIndex
from mcts_gym.runtime.sweeps import FlatGraph, extend_horizon
from mcts_gym.runtime.tables import as_record, numeric_columns

TIE_BREAK_DISCOUNT = 1 - 1e-10  # Of equal rewards, the sooner is preferred.
_CROSSINGS = 3  # A lookahead is long enough to cross the graph this many times,
_LEAST_WORK = 100_000  # and always has this many links' worth of backups.


class Solved(NamedTuple):
    """A graph in flat arrays, and the value of each of its nodes."""

    flat: FlatGraph
    values: np.ndarray


def measure_depths(graph: Graph, flat: FlatGraph | None = None) -> np.ndarray:
    """Set each node's least depth below the root. One that is out of reach lies at the horizon."""
    flat = flat or _flattened(graph)[0]
    depths, queue = np.full((2, len(flat.sign)), graph.horizon)
    run_compiled(search_breadth_first, flat, int(graph.cursor.root), depths, queue)
    np.asarray(graph.nodes.depth)[: len(depths)] = depths
    return depths


def search_breadth_first(flat: FlatGraph, root: int, depths: np.ndarray, queue: np.ndarray) -> None:
    depths[root], queue[0], head, tail = 0, root, 0, 1
    while head < tail:
        node, head = queue[head], head + 1
        first, end = flat.first_choice[node], flat.first_choice[node + 1]
        for link in range(flat.first_link[first], flat.first_link[end]):
            child = flat.successor[link]
            if depths[node] + 1 < depths[child]:
                depths[child], queue[tail], tail = depths[node] + 1, child, tail + 1


def affordable_lookahead(graph: Graph, work: int) -> int:
    """Return how many sweeps back up about `work` links, or more if the depth needs them."""
    depths = np.asarray(graph.nodes.depth[: graph.used.nodes])
    depth = int(depths[depths < graph.horizon].max()) + 1
    sweeps = (work + _LEAST_WORK) // int(graph.used.links + graph.used.nodes)
    return min(graph.horizon, max(sweeps, _CROSSINGS * depth))


def solve(graph: Graph, lookahead: int, seconds: float | None) -> Solved:
    """Value every state, and the root's edges, with no evaluator.

    An unexplored state is taken to earn the mean reward at every step, as is any state between
    the lookahead and the horizon. Were they worth 0, then under costs the unknown would always look
    better than a known way to the goal.
    """
    flat, mean_reward = _flattened(graph)
    beyond, discount = graph.horizon - lookahead, graph.discount
    steps = beyond if discount == 1 else (1 - discount**beyond) / (1 - discount)
    values = np.where(np.diff(flat.first_choice) > 0, mean_reward * steps, 0.0)
    extend_horizon(flat, values, lookahead - 1, seconds)
    for edge in edges_of(graph, graph.cursor.root):
        if graph.edges.visits[edge] > 0:
            later = flat.discount * expected(graph, edge, values)
            graph.edges.value[edge] = graph.edges.reward[edge] + later
    return Solved(flat, values)


def best_edges(graph: Graph, solution: Solved) -> np.ndarray:
    """Return the best edge of each node of a one-player graph, or -1 if none has been sampled."""
    best = np.full(len(solution.values), -1)
    run_compiled(write_best_edges, as_arrays(graph), solution.values, best)
    return best


def write_best_edges(graph: Graph, values: np.ndarray, best: np.ndarray) -> None:
    for node in range(len(best)):
        highest = -np.inf
        for edge in edges_of(graph, node):
            if graph.edges.visits[edge] > 0:
                later = TIE_BREAK_DISCOUNT * graph.discount * expected(graph, edge, values)
                if graph.edges.reward[edge] + later > highest:
                    highest, best[node] = graph.edges.reward[edge] + later, edge


def as_arrays(graph: Graph) -> Graph:
    """View a graph's numbers as arrays, since sweeps are compiled whatever the model."""
    if isinstance(graph.lookup, HashIndex):
        return graph
    nothing = np.zeros(2, np.int32)
    return graph._replace(
        nodes=numeric_columns(graph.nodes),
        edges=numeric_columns(graph.edges),
        links=numeric_columns(graph.links),
        lookup=HashIndex(nothing),
        used=as_record(graph.used),
        needed=as_record(graph.needed),
        cursor=as_record(graph.cursor),
        path=nothing,
    )


def _flattened(graph: Graph) -> tuple[FlatGraph, float]:
    graph, nodes = as_arrays(graph), int(graph.used.nodes)
    choices, links = nodes + int(graph.used.edges), nodes + int(graph.used.links)
    flat = FlatGraph(
        sign=np.ones(nodes, np.int8),
        first_choice=np.empty(nodes + 1, np.int32),
        reward=np.empty(choices),
        first_link=np.empty(choices + 1, np.int32),
        probability=np.empty(links),
        successor=np.empty(links, np.int32),
        discount=graph.discount * TIE_BREAK_DISCOUNT,
    )
    return flat, run_compiled(flatten, graph, flat)


def flatten(graph: Graph, flat: FlatGraph) -> float:
    """Fill `flat`, and return the mean reward. An unexplored state can only earn that and stay."""
    nodes, edges, links = graph.nodes, graph.edges, graph.links
    rewards, tried = 0.0, 0
    for edge in range(graph.used.edges):
        if edges.first_link[edge] != NO_LINK:
            rewards, tried = rewards + edges.reward[edge], tried + 1
    mean_reward, choice, row = rewards / max(tried, 1), 0, 0
    for node in range(graph.used.nodes):
        flat.first_choice[node] = choice
        if nodes.visits[node] > 0:
            flat.sign[node] = nodes.sign[node]
            for edge in edges_of(graph, node):
                if edges.visits[edge] > 0:
                    flat.reward[choice], flat.first_link[choice] = edges.reward[edge], row
                    choice, link = choice + 1, edges.first_link[edge]
                    while link != NO_LINK:
                        flat.probability[row] = links.count[link] / edges.visits[edge]
                        flat.successor[row] = links.node[link]
                        row, link = row + 1, links.following[link]
        elif nodes.edge_count[node] != 0:
            flat.reward[choice], flat.first_link[choice] = mean_reward, row
            flat.probability[row], flat.successor[row] = 1.0, node
            choice, row = choice + 1, row + 1
    flat.first_choice[graph.used.nodes], flat.first_link[choice] = choice, row
    return mean_reward
