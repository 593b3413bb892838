"""The graph of sampled states, with each action's mean reward and counted outcomes.

Kernels work one model call at a time and keep their place in records, so that they can return
whenever a table is full or a slice ends.
"""

import math
from dataclasses import asdict, dataclass
from typing import NamedTuple

from mcts_gym.jit import jitable
from mcts_gym.jit.bits import combine, shift_right
from mcts_gym.model.protocol import State
from mcts_gym.model.simulator import SIMULATIONS, Column, Simulator
from mcts_gym.planners.links import NO_LINK, Links, add_link, expected, link_to, shuffle_actions
from mcts_gym.runtime.engine import Engine
from mcts_gym.runtime.index import MISSING, Index
from mcts_gym.runtime.tables import Actions, Bytes, Floats, Ints, Keys, Longs, States, capacity

ROOT, ENDED = 0, -1
_FIRST_NODES, _FIRST_EDGES = 512, 2048

GOLDEN_FRACTION = (math.sqrt(5) - 1) / 2
_SILVER_FRACTION = math.sqrt(2) - 1


class GraphNodes(NamedTuple):
    """A row for each state that has been met."""

    key: Keys
    state: States
    depth: Ints  # The least depth at which it has been met.
    sign: Bytes
    leaf_value: Floats  # The evaluator's value. All values are player 0's.
    value: Floats
    confidence: Floats  # For GraphSearch: 0 for the evaluator's value, and 1 for an exact one.
    error_change: Floats  # For PG-ID: the node's error less a leaf's.
    visits: Longs  # Model calls made here.
    is_random: Bytes  # For GraphSearch: whether the model may draw a random number here.
    passes: Longs  # Trajectories, for planners that also pass without a call.
    first_edge: Ints
    edge_count: Ints  # MISSING until the node is opened.


class GraphEdges(NamedTuple):
    """A row for each action of the nodes that have been opened."""

    action: Actions
    visits: Longs
    passes: Longs
    reward: Floats
    varies: Bytes  # Whether two samples have differed.
    value: Floats
    first_link: Ints


@dataclass(slots=True)
class GraphRows:
    """A number of rows for each table."""

    nodes: int = 0
    edges: int = 0
    links: int = 0


@dataclass(slots=True)
class Cursor:
    """Where the next sample is to be taken."""

    node: int = ROOT
    depth: int = 0
    root: int = ROOT  # It differs in a graph that is kept from an earlier move.


class Graph(NamedTuple):
    """All the tables of one search."""

    nodes: GraphNodes
    edges: GraphEdges
    links: Links  # Outcomes that did not end the episode.
    lookup: Index
    used: GraphRows
    needed: GraphRows  # The rows that the next sample needs. A kernel returns if they are lacking.
    cursor: Cursor
    path: Column[int]  # The nodes of the trajectory under way, by depth.
    discount: float
    horizon: int


def empty_graph(engine: Engine, discount: float, horizon: int) -> Graph:
    nodes = engine.table(GraphNodes, _FIRST_NODES)
    return Graph(
        nodes=nodes,
        edges=engine.table(GraphEdges, max(_FIRST_EDGES, engine.sim.action_count(engine.sim.root))),
        links=engine.table(Links, _FIRST_EDGES),
        lookup=engine.index(nodes.key),
        used=engine.record(GraphRows(links=1)),
        needed=engine.record(GraphRows()),
        cursor=engine.record(Cursor()),
        path=engine.column(Ints, horizon + 1),
        discount=discount,
        horizon=horizon,
    )


def with_samples_of(engine: Engine, graph: Graph, old: Graph) -> Graph:
    """Return an empty graph filled with a copy of another's samples, and room for a new root."""
    used = GraphRows(int(old.used.nodes), int(old.used.edges), int(old.used.links))
    graph = graph._replace(nodes=old.nodes, edges=old.edges, links=old.links, lookup=old.lookup)
    graph = graph._replace(used=engine.record(used))
    for table, count in asdict(used).items():
        graph = engine.with_room(graph, table, max(capacity(getattr(old, table)), count + 1))
    return graph


@jitable
def node_for(sim: Simulator, graph: Graph, state: State, depth: int, layered: bool) -> int:
    """Find or add a state's node. Only a layered graph has one for each depth of a state."""
    nodes, key = graph.nodes, sim.key(state, depth if layered else 0)
    node = graph.lookup.find(nodes.key, key)
    if node == MISSING:
        node = int(graph.used.nodes)
        graph.used.nodes += 1
        nodes.key[node], nodes.depth[node], nodes.edge_count[node] = key, depth, MISSING
        sim.store(nodes.state, node, state)
        nodes.leaf_value[node] = nodes.value[node] = sim.evaluate(state, depth)
        graph.lookup.add(nodes.key, node)
    elif depth < nodes.depth[node]:
        if nodes.depth[node] >= sim.steps_left and nodes.edge_count[node] == MISSING:
            # It was taken to lie past the episode's end, where nothing has a value.
            nodes.leaf_value[node] = nodes.value[node] = sim.evaluate(state, depth)
        nodes.depth[node] = depth
    return node


@jitable
def ready_to_sample(sim: Simulator, graph: Graph, node: int) -> bool:
    """Give a node its edges, in random order, and check that one more sample would fit.

    It begins each sample, and lets go of the last one's states: the caller must hold none.
    """
    nodes, edges, used, needed = graph.nodes, graph.edges, graph.used, graph.needed
    sim.keep_only(sim.root)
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
    shuffle_actions(sim, state, count, edges.action, first)
    used.edges += count
    nodes.first_edge[node], nodes.edge_count[node] = first, count
    if count == 0:
        nodes.leaf_value[node] = nodes.value[node] = 0.0
    nodes.sign[node] = sim.sign(state) if count else 1
    return True


@jitable
def edges_of(graph: Graph, node: int) -> range:
    first = graph.nodes.first_edge[node]
    return range(first, first + graph.nodes.edge_count[node])


@jitable
def sample_edge(sim: Simulator, graph: Graph, node: int, edge: int, layered: bool) -> int:
    """Call the model once and count the outcome. Return its node, or ENDED."""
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


def likeliest(graph: Graph, edge: int) -> int:
    """Return the node that an edge has most often led to, or ENDED."""
    counts, link = {ENDED: graph.edges.visits[edge]}, graph.edges.first_link[edge]
    while link != NO_LINK:
        counts[int(graph.links.node[link])] = graph.links.count[link]
        counts[ENDED] -= graph.links.count[link]
        link = graph.links.following[link]
    return max(counts, key=counts.__getitem__)


@jitable
def back_up(graph: Graph, node: int, counts_untried: bool) -> None:
    """Do a Bellman backup. Untried actions are left out, or counted at the node's leaf value."""
    nodes, edges = graph.nodes, graph.edges
    sign, best = nodes.sign[node], -math.inf
    for edge in edges_of(graph, node):
        if edges.visits[edge] > 0:
            later = expected(graph, edge, nodes.value)
            edges.value[edge] = edges.reward[edge] + graph.discount * later
        elif counts_untried:
            edges.value[edge] = nodes.leaf_value[node]
        else:
            continue
        best = max(best, sign * edges.value[edge])
    if best > -math.inf:
        nodes.value[node] = sign * best


@jitable
def advance(sim: Simulator, graph: Graph, child: int, limit: int, counts_untried: bool) -> int:
    """Go on to a child and return 0, or end the trajectory, back it up and return its length."""
    cursor = graph.cursor
    graph.path[cursor.depth], length = cursor.node, int(cursor.depth + 1)
    if child != ENDED and length < limit:
        cursor.node, cursor.depth = child, length
        return 0
    for depth in range(length - 1, -1, -1):
        back_up(graph, graph.path[depth], counts_untried)
    sim.meter[SIMULATIONS] += 1
    cursor.node, cursor.depth = ROOT, 0
    return length


@jitable
def boltzmann_step(
    sim: Simulator, graph: Graph, node: int, temperature: float, layered: bool
) -> int:
    """Back a node up, and sample an edge drawn in proportion to exp(value / temperature)."""
    back_up(graph, node, True)
    values, top = graph.edges.value, graph.nodes.value[node]
    beta = graph.nodes.sign[node] / temperature
    chosen, total = MISSING, 0.0
    for edge in edges_of(graph, node):
        weight = math.exp((values[edge] - top) * beta)
        total += weight
        if sim.random() * total < weight:
            chosen = edge
    return ENDED if chosen == MISSING else sample_edge(sim, graph, node, chosen, layered)


@jitable
def sample_next_stratum(sim: Simulator, graph: Graph, strata_key: int, node: int, edge: int) -> int:
    """Do as `sample_edge` does, but stratified, so that few samples give nearly true frequencies.

    Steps of the golden ratio cover [0, 1) evenly from the first few on. Each draw is uniform, since
    the key puts the start anywhere; and a node's actions all get the same draws.
    """
    starts, turn = combine(strata_key, node), graph.edges.visits[edge]
    draw = shift_right(starts, 32) * 2.0**-32 + turn * GOLDEN_FRACTION
    spare = (starts & 0xFFFFFFFF) * 2.0**-32 + turn * _SILVER_FRACTION
    sim.set_next_uniform(draw % 1.0, spare % 1.0)
    if turn != 1 or graph.nodes.is_random[node]:  # Checking is slow, and many get no second turn.
        return sample_edge(sim, graph, node, edge, False)
    before = sim.rng_state()
    child = sample_edge(sim, graph, node, edge, False)
    if sim.may_have_drawn(before):
        graph.nodes.is_random[node] = 1
    return child
