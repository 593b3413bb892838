"""The graph of sampled states, with each action's mean reward and counted outcomes.

Kernels work one model call at a time and keep their place in records, so that they can return
whenever a table is full or a slice ends.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from mcts_gym.jit import jitable
from mcts_gym.model.protocol import State
from mcts_gym.model.simulator import SIMULATIONS, Simulator
from mcts_gym.planners.links import (
    NO_LINK,
    Links,
    add_link,
    expected,
    link_to,
    write_shuffled_actions,
)
from mcts_gym.runtime.index import MISSING, Index
from mcts_gym.runtime.tables import Actions, Bytes, Floats, Ints, Keys, Longs, States

ROOT, ENDED = 0, -1


class Nodes(NamedTuple):
    key: Keys
    state: States
    depth: Ints  # The least at which it has been met.
    sign: Bytes
    guess: Floats  # The evaluator's value. All values are player 0's.
    value: Floats
    certainty: Floats  # GraphSearch's: 0 for the evaluator's value, and 1 for an exact one.
    error_change: Floats  # PG-ID's: the node's error less a leaf's.
    visits: Longs  # Model calls made here.
    passes: Longs  # Trajectories, for planners that also pass without a call.
    first_edge: Ints
    edge_count: Ints  # MISSING until the node is opened.


class Edges(NamedTuple):
    action: Actions
    visits: Longs
    passes: Longs
    reward: Floats
    varies: Bytes  # Whether two samples have differed.
    value: Floats
    first_link: Ints


@dataclass(slots=True)
class Rows:
    """A number for each table."""

    nodes: int = 0
    edges: int = 0
    links: int = 0


@dataclass(slots=True)
class Place:
    """Where the next sample is due."""

    node: int = ROOT
    depth: int = 0
    root: int = ROOT  # Another node, in a graph that is kept from an earlier move.


class Graph(NamedTuple):
    nodes: Nodes
    edges: Edges
    links: Links  # Outcomes that did not end the episode.
    lookup: Index
    used: Rows
    needed: Rows  # For the next sample. A kernel returns when a table is shorter than this.
    place: Place
    path: Any  # The nodes of the trajectory under way, by depth.
    discount: float
    horizon: int


@jitable
def node_for(sim: Simulator, graph: Graph, state: State, depth: int, layered: bool) -> int:
    """A state's node. Only a layered graph keeps a state's visits at different depths apart."""
    nodes, key = graph.nodes, sim.key(state, depth if layered else 0)
    node = graph.lookup.find(nodes.key, key)
    if node == MISSING:
        node = int(graph.used.nodes)
        graph.used.nodes += 1
        nodes.key[node], nodes.depth[node], nodes.edge_count[node] = key, depth, MISSING
        sim.store(nodes.state, node, state)
        nodes.guess[node] = nodes.value[node] = sim.evaluate(state, depth)
        graph.lookup.add(nodes.key, node)
    elif depth < nodes.depth[node]:
        if nodes.depth[node] >= sim.steps_left and nodes.edge_count[node] == MISSING:
            # It was taken to lie past the episode's end, where nothing has a value.
            nodes.guess[node] = nodes.value[node] = sim.evaluate(state, depth)
        nodes.depth[node] = depth
    return node


@jitable
def ready_to_sample(sim: Simulator, graph: Graph, node: int) -> bool:
    """Give a node its edges, in random order, and check that one more sample would fit."""
    nodes, edges, used, needed = graph.nodes, graph.edges, graph.used, graph.needed
    if used.nodes == 0:
        node_for(sim, graph, sim.root, 0, False)
    needed.nodes, needed.links = used.nodes + 1, used.links + 1
    if needed.nodes > len(nodes.key) or needed.links > len(graph.links.node):
        return False
    if nodes.edge_count[node] != MISSING:
        return True
    state = sim.load(nodes.state, node)
    first, count = used.edges, sim.action_count(state)
    needed.edges = first + count
    if needed.edges > len(edges.action):
        return False
    write_shuffled_actions(sim, state, count, edges.action, first)
    used.edges += count
    nodes.first_edge[node], nodes.edge_count[node] = first, count
    if count == 0:
        nodes.guess[node] = nodes.value[node] = 0.0
    nodes.sign[node] = sim.sign(state) if count else 1
    return True


@jitable
def edges_of(graph: Graph, node: int) -> range:
    first = graph.nodes.first_edge[node]
    return range(first, first + graph.nodes.edge_count[node])


@jitable
def sample_edge(sim: Simulator, graph: Graph, node: int, edge: int, layered: bool) -> int:
    """Call the model once and count the outcome. Returns its node, or ENDED."""
    nodes, edges, links = graph.nodes, graph.edges, graph.links
    state, reward, terminated = sim.step(sim.load(nodes.state, node), edges.action[edge])
    nodes.visits[node] += 1
    if edges.visits[edge] > 0 and (
        reward != edges.reward[edge] or (terminated and edges.first_link[edge] != NO_LINK)
    ):
        edges.varies[edge] = 1
    edges.visits[edge] += 1
    edges.reward[edge] += (reward - edges.reward[edge]) / edges.visits[edge]
    if terminated:
        return ENDED
    known = graph.used.nodes
    child = node_for(sim, graph, state, nodes.depth[node] + 1, layered)
    link = link_to(links, edges.first_link[edge], child) if child < known else NO_LINK
    if link == NO_LINK:
        link = add_link(graph, edge, child)
    links.count[link] += 1
    if links.count[link] != edges.visits[edge]:
        edges.varies[edge] = 1
    return child


@jitable
def back_up(graph: Graph, node: int, guess_untried: bool) -> None:
    """A Bellman backup. Untried actions are left out, or else valued at the node's guess."""
    nodes, edges = graph.nodes, graph.edges
    sign, best = nodes.sign[node], -math.inf
    for edge in edges_of(graph, node):
        if edges.visits[edge] > 0:
            later = expected(graph, edge, nodes.value)
            edges.value[edge] = edges.reward[edge] + graph.discount * later
        elif guess_untried:
            edges.value[edge] = nodes.guess[node]
        else:
            continue
        best = max(best, sign * edges.value[edge])
    if best > -math.inf:
        nodes.value[node] = sign * best


@jitable
def move_on(sim: Simulator, graph: Graph, child: int, limit: int, guess_untried: bool) -> int:
    """Extend the trajectory to a child, or else end it, back it up and return its length."""
    place = graph.place
    graph.path[place.depth], length = place.node, int(place.depth + 1)
    if child != ENDED and length < limit:
        place.node, place.depth = child, length
        return 0
    for depth in range(length - 1, -1, -1):
        back_up(graph, graph.path[depth], guess_untried)
    sim.meter[SIMULATIONS] += 1
    place.node, place.depth = ROOT, 0
    return length


@jitable
def boltzmann_step(
    sim: Simulator, graph: Graph, node: int, temperature: float, layered: bool
) -> int:
    """Back a node up, and sample an edge drawn in proportion to exp(value / temperature)."""
    back_up(graph, node, True)
    values, top = graph.edges.value, graph.nodes.value[node]
    coldness = graph.nodes.sign[node] / temperature
    chosen, total = MISSING, 0.0
    for edge in edges_of(graph, node):
        weight = math.exp((values[edge] - top) * coldness)
        total += weight
        if sim.random() * total < weight:
            chosen = edge
    return ENDED if chosen == MISSING else sample_edge(sim, graph, node, chosen, layered)
