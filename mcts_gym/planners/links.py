"""What UCT's tree and the sampled graph share: shuffled edges, and the nodes they led to."""

from typing import Any, NamedTuple

from mcts_gym.jit import jitable
from mcts_gym.model.protocol import Action, State
from mcts_gym.model.simulator import Column, Simulator
from mcts_gym.runtime.tables import Ints, Longs

NO_LINK = 0


class Links(NamedTuple):
    """A linked list for each edge. The first row is never used, so that zeros are empty lists."""

    node: Ints
    count: Longs
    following: Ints


@jitable
def link_to(links: Links, first: int, node: int) -> int:
    """Return a node's link in the list that starts at `first`, or NO_LINK."""
    link = first
    while link != NO_LINK and links.node[link] != node:
        link = links.following[link]
    return link


@jitable
def add_link(graph: Any, edge: int, node: int) -> int:
    """Put a node at the front of an edge's list, with a count of 0."""
    link = int(graph.used.links)
    graph.used.links += 1
    graph.links.node[link], graph.links.following[link] = node, graph.edges.first_link[edge]
    graph.edges.first_link[edge] = link
    return link


@jitable
def expected(graph: Any, edge: int, column: Column[float]) -> float:
    """Return the mean of a column of the nodes over an edge's visits. One with no link counts 0."""
    links, total = graph.links, 0.0
    link = graph.edges.first_link[edge]
    while link != NO_LINK:
        total += links.count[link] * column[links.node[link]]
        link = links.following[link]
    return float(total / graph.edges.visits[edge])


@jitable
def shuffle_actions(
    sim: Simulator, state: State, count: int, actions: Column[Action], first: int
) -> None:
    """Write a state's actions from row `first` on, in random order so that ties fall at random."""
    for index in range(count):
        other = first + int(sim.random() * (index + 1))
        actions[first + index] = actions[other]
        actions[other] = sim.action_at(state, index)
