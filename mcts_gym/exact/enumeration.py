"""Lists every state that can be reached, with its actions and their outcomes."""

from dataclasses import dataclass
from typing import NamedTuple

from mcts_gym.jit import jitable
from mcts_gym.model.protocol import State
from mcts_gym.model.simulator import Simulator
from mcts_gym.runtime.engine import Engine
from mcts_gym.runtime.index import MISSING, Index
from mcts_gym.runtime.tables import Actions, Bytes, Floats, Ints, Keys, States, capacity

# What `explore` returns in place of a node, when a table must grow first.
NO_ROOM_FOR_NODES, NO_ROOM_FOR_CHOICES, NO_ROOM_FOR_LINKS = -1, -2, -3
_FIRST_ROWS = 1 << 10


class StateTable(NamedTuple):
    """The table of states."""

    key: Keys
    state: States
    sign: Bytes
    first_choice: Ints  # A node's choices end where the next node's begin.


class ActionTable(NamedTuple):
    """The table of each state's actions."""

    action: Actions
    reward: Floats  # Expected.
    first_link: Ints


class OutcomeTable(NamedTuple):
    """The table of the outcomes that do not end the episode."""

    probability: Floats
    node: Ints


@dataclass(slots=True)
class RowsListed:
    """How many rows of each table are in use."""

    nodes: int = 0
    choices: int = 0
    links: int = 0
    expanded_nodes: int = 0


class StateGraph(NamedTuple):
    """A problem's states, actions and outcomes, as far as they have been listed."""

    nodes: StateTable
    choices: ActionTable
    links: OutcomeTable
    lookup: Index
    used: RowsListed


class TooBigError(ValueError):
    """A problem has too many states, actions or outcomes to be solved exactly."""

    def __init__(self, size: str) -> None:
        super().__init__(
            f"This problem is too big to solve exactly: it has {size}. Choose a smaller one, or "
            "estimate its values with a planner."
        )


class Enumeration:
    """A graph that grows whenever it is asked for a state that it does not hold."""

    def __init__(self, engine: Engine, max_states: int) -> None:
        self.engine = engine
        self._limits = {
            NO_ROOM_FOR_NODES: ("nodes", min(max_states, engine.most_states), "states"),
            NO_ROOM_FOR_CHOICES: ("choices", 8 * max_states, "moves"),
            NO_ROOM_FOR_LINKS: ("links", 24 * max_states, "transitions"),
        }
        nodes = engine.table(StateTable, _FIRST_ROWS)
        self.graph = StateGraph(
            nodes,
            engine.table(ActionTable, _FIRST_ROWS),
            engine.table(OutcomeTable, _FIRST_ROWS),
            engine.index(nodes.key),
            engine.record(RowsListed()),
        )

    def node_of(self, state: State) -> int:
        """Return a state's node, after listing all that can follow it."""
        state = self.engine.kernel_state(state)
        while (found := self.engine.run(explore, self.engine.sim, self.graph, state)) < 0:
            self._grow(*self._limits[found])
        return int(found)

    def _grow(self, table: str, limit: int, contents: str) -> None:
        rows = capacity(getattr(self.graph, table))
        if rows > limit:
            raise TooBigError(f"more than {limit:,} {contents}")
        self.graph = self.engine.with_room(self.graph, table, min(2 * rows, limit + 1))


def explore(sim: Simulator, graph: StateGraph, start: State) -> int:
    """List states breadth first. Return the start's node, or else the table that is full."""
    node = find_or_add(sim, graph, start)
    if node == MISSING:
        return NO_ROOM_FOR_NODES
    while graph.used.expanded_nodes < graph.used.nodes:
        expanded = expand(sim, graph, graph.used.expanded_nodes)
        if expanded < 0:
            return expanded
    return node


@jitable
def expand(sim: Simulator, graph: StateGraph, node: int) -> int:
    """List a node's actions, and return as `explore` does. If a table is full, it can be redone."""
    nodes, choices, links, used = graph.nodes, graph.choices, graph.links, graph.used
    state = sim.load(nodes.state, node)
    choice, link, count = used.choices, used.links, sim.action_count(state)
    if choice + count >= len(choices.reward):
        return NO_ROOM_FOR_CHOICES
    for index in range(count):
        action, expected = sim.action_at(state, index), 0.0
        for outcome in range(sim.outcome_count(state, action)):
            probability, after, reward, terminated = sim.outcome(state, action, outcome)
            expected += probability * reward
            if probability > 0 and not terminated:
                if link == len(links.node):
                    return NO_ROOM_FOR_LINKS
                links.probability[link], links.node[link] = (
                    probability,
                    find_or_add(sim, graph, after),
                )
                if links.node[link] == MISSING:
                    return NO_ROOM_FOR_NODES
                link += 1
        choices.action[choice], choices.reward[choice] = action, expected
        choice += 1
        choices.first_link[choice] = link
    nodes.sign[node] = sim.sign(state) if count > 0 else 1
    nodes.first_choice[node + 1] = choice
    used.choices, used.links, used.expanded_nodes = choice, link, node + 1
    return node


@jitable
def find_or_add(sim: Simulator, graph: StateGraph, state: State) -> int:
    nodes, key = graph.nodes, sim.key(state, 0)
    node = graph.lookup.find(nodes.key, key)
    if node == MISSING and graph.used.nodes + 1 < len(nodes.key):
        node = int(graph.used.nodes)
        graph.used.nodes += 1
        nodes.key[node] = key
        sim.store(nodes.state, node, state)
        graph.lookup.add(nodes.key, node)
    return node
