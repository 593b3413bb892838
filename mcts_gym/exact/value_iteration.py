"""Value iteration over all the states that can be reached. With two players it is minimax."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcts_gym.jit import jitable
from mcts_gym.model.protocol import Action, State
from mcts_gym.model.simulator import Simulator
from mcts_gym.runtime.engine import Engine
from mcts_gym.runtime.index import MISSING, Index
from mcts_gym.runtime.sweeps import FlatGraph, choice_value, converge, extend_horizon
from mcts_gym.runtime.tables import Actions, Bytes, Floats, Ints, Keys, States, capacity

# What `explore` returns in place of a node, when a table must grow first.
NO_ROOM_FOR_NODES, NO_ROOM_FOR_CHOICES, NO_ROOM_FOR_LINKS = -1, -2, -3
_FIRST_ROWS = 1 << 10
_MOST_WORK = 3_000_000_000


class StateTable(NamedTuple):
    key: Keys
    state: States
    sign: Bytes
    first_choice: Ints  # A node's choices end where the next node's begin.


class ActionTable(NamedTuple):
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


class ValueIteration:
    """Solves the states that are asked about, together with all that can follow them."""

    def __init__(self, engine: Engine, discount: float, max_states: int) -> None:
        self._engine, self._discount = engine, discount
        self._limits = {
            NO_ROOM_FOR_NODES: ("nodes", min(max_states, engine.most_states), "states"),
            NO_ROOM_FOR_CHOICES: ("choices", 8 * max_states, "moves"),
            NO_ROOM_FOR_LINKS: ("links", 24 * max_states, "transitions"),
        }
        nodes = engine.table(StateTable, _FIRST_ROWS)
        self._graph = StateGraph(
            nodes,
            engine.table(ActionTable, _FIRST_ROWS),
            engine.table(OutcomeTable, _FIRST_ROWS),
            engine.index(nodes.key),
            engine.record(RowsListed()),
        )
        self._arrays = self._flattened()
        self._unlimited = np.zeros(0)
        # Values with so many steps to go, and whether more steps would change them.
        self._limited, self._limited_steps, self._settled = np.zeros(0), 0, False

    def action_values(self, state: State, horizon: int | None) -> dict[Action, float]:
        node = self._node_of(state)
        if self._graph.used.nodes != len(self._arrays.sign):
            self._arrays = self._flattened()
        values = self._unlimited_values() if horizon is None else self._values_within(horizon - 1)
        first, end = self._arrays.first_choice[node : node + 2]
        actions = self._graph.choices.action[first:end]
        actions = actions.tolist() if isinstance(actions, np.ndarray) else actions
        return {
            action: float(choice_value(self._arrays, values, choice))
            for choice, action in enumerate(actions, first)
        }

    def _node_of(self, state: State) -> int:
        """Return a state's node, after listing all that can follow it in tables that grow."""
        engine, state = self._engine, self._engine.kernel_state(state)
        while (found := engine.run(explore, engine.sim, self._graph, state)) < 0:
            table, limit, contents = self._limits[found]
            rows = capacity(getattr(self._graph, table))
            if rows > limit:
                raise TooBigError(f"more than {limit:,} {contents}")
            self._graph = engine.with_room(self._graph, table, min(2 * rows, limit + 1))
        return int(found)

    def _flattened(self) -> FlatGraph:
        nodes, choices, links, _, used = self._graph
        return FlatGraph(
            np.asarray(nodes.sign[: used.nodes], np.int8),
            np.asarray(nodes.first_choice[: used.nodes + 1], np.int32),
            np.asarray(choices.reward[: used.choices], np.float64),
            np.asarray(choices.first_link[: used.choices + 1], np.int32),
            np.asarray(links.probability[: used.links], np.float64),
            np.asarray(links.node[: used.links], np.int32),
            self._discount,
        )

    def _unlimited_values(self) -> np.ndarray:
        solved = len(self._unlimited)
        if solved < len(self._arrays.sign):
            # Earlier nodes never lead to later ones, so their values stand.
            values = np.pad(self._unlimited, (0, len(self._arrays.sign) - solved))
            most = max(2_000, _MOST_WORK // (self._arrays.work + 500))
            if not converge(self._arrays, values, solved, most):
                raise ValueError(
                    f"The values did not settle in {most:,} sweeps: an episode can probably go on "
                    "collecting rewards forever. Give a horizon, or a discount below 1."
                )
            self._unlimited = values
        return self._unlimited

    def _values_within(self, steps: int) -> np.ndarray:
        if len(self._limited) != len(self._arrays.sign) or steps < self._limited_steps:
            self._limited = np.zeros(len(self._arrays.sign))
            self._limited_steps, self._settled = 0, False
        # In stages, so that values which settle early serve all the later moves of an episode.
        while not self._settled and self._limited_steps < steps:
            more = min(steps - self._limited_steps, 8 + self._limited_steps // 4)
            self._settled = extend_horizon(self._arrays, self._limited, more)
            self._limited_steps += more
        return self._limited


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
                links.probability[link] = probability
                links.node[link] = find_or_add(sim, graph, after)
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
