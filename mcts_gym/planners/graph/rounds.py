"""GraphSearch with no evaluator: rounds of samples, each directed by the solution of the last."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcts_gym.jit import jitable
from mcts_gym.model.simulator import SIMULATIONS, STEPS, Column, Simulator
from mcts_gym.planners.graph import samples
from mcts_gym.planners.graph.base import GraphSampler
from mcts_gym.planners.graph.samples import GOLDEN_FRACTION, Graph
from mcts_gym.planners.graph.solving import Solved, affordable_lookahead, measure_depths, solve
from mcts_gym.runtime.budget import UNLIMITED, Budget, may_continue
from mcts_gym.runtime.compiled_engine import run_compiled
from mcts_gym.runtime.engine import Engine
from mcts_gym.runtime.index import MISSING
from mcts_gym.runtime.sweeps import FlatGraph, choice_value

_FIRST_ROUND, _ROUND_GROWTH = 200, 3  # Then each has three times all the samples before it.
_MOST_TURNS = 100_000  # A longer round repeats its schedule.
_EXPLORING_TURNS = 7  # For each other turn, while some state is unexplored.
# These were tuned on Sailing.
_EVEN_FRACTION = 0.2
_TEMPERATURE = 0.3  # In units of a state's mean gap between its best action and the others.
_FLATTENING = 0.67  # Stratified errors fall as 1 / n, which makes this power of a weight best.
_DECAY, _LEAST_MASS, _MOST_PASSES = 0.97, 1e-4, 50


@dataclass(slots=True)
class RoundProgress:
    node: int = MISSING  # Whose turn it is.
    turns: int = 0
    scheduled_turns: int = 0
    frontier: int = 0  # No node before this one is left to explore.
    last_step: int = 0


class Round(NamedTuple):
    """A round of turns. In a turn, each action of one state is sampled once."""

    strata_key: int
    schedule: Column[int]  # The nodes to give a turn to, besides the unexplored ones.
    progress: RoundProgress


class RoundSampler(GraphSampler):
    """Samples in rounds, and solves the graph between them, each time within `budget.seconds`.

    The first round follows `last`, the last move's solution, if that covers the new root.
    """

    def __init__(
        self, engine: Engine, graph: Graph, strata_key: int, budget: Budget, last: Solved | None
    ) -> None:
        super().__init__(engine, graph)
        self._strata_key, self._steps = strata_key, budget.steps or UNLIMITED
        self._seconds = budget.seconds
        if last is None or len(last.values) < graph.used.nodes:
            last = solve(graph, 1 if last is None else affordable_lookahead(graph, 0), None)
        self._round = self._next_round(last)

    def run_slice(self) -> None:
        if self.engine.sim.meter[STEPS] >= self._round.progress.last_step:
            solution = solve(self.graph, affordable_lookahead(self.graph, 0), self._seconds)
            self._round = self._next_round(solution)
        self.run(sample_round, self._round)

    def value_root(self, lookahead: int) -> Solved:
        return solve(self.graph, lookahead, self._seconds)

    def _next_round(self, solution: Solved) -> Round:
        """Plan a round that brings each state's samples towards its target fraction of all."""
        engine, nodes, count = self.engine, self.graph.nodes, len(solution.values)
        taken, actions = np.array(nodes.visits[:count]), np.array(nodes.edge_count[:count])
        spent = int(engine.sim.meter[STEPS])
        calls = min(max(_FIRST_ROUND, _ROUND_GROWTH * int(taken.sum())), self._steps - spent)
        schedule = np.zeros(0, np.int64)
        if taken.any():
            fractions = _target_fractions(self.graph, solution) * (actions != 0)
            deficit = np.maximum(fractions / fractions.sum() * (taken.sum() + calls) - taken, 0)
            turns = np.cumsum(deficit / np.maximum(actions, 1))
            # A low-discrepancy order keeps the proportions even if the round is cut short.
            draws = np.arange(min(math.ceil(turns[-1]) + 1, _MOST_TURNS)) * GOLDEN_FRACTION % 1
            schedule = np.searchsorted(turns, draws * turns[-1], "right").clip(max=count - 1)
        progress = engine.record(RoundProgress(last_step=spent + calls))
        return Round(self._strata_key, engine.as_column(schedule), progress)


def sample_round(sim: Simulator, graph: Graph, round_: Round) -> None:
    nodes, progress = graph.nodes, round_.progress
    while may_continue(sim.meter) and sim.meter[STEPS] < progress.last_step:
        if progress.node == MISSING:
            progress.node = next_node(graph, round_.schedule, progress)
        node = progress.node
        if node == MISSING:
            progress.last_step = 0
        if node == MISSING or not samples.ready_to_sample(sim, graph, node):
            return
        count = nodes.edge_count[node]
        if count > 0:
            edge = nodes.first_edge[node] + nodes.visits[node] % count
            samples.sample_next_stratum(sim, graph, round_.strata_key, node, edge)
        if count == 0 or nodes.visits[node] % count == 0:
            sim.meter[SIMULATIONS] += 1
            progress.node = MISSING


@jitable
def next_node(graph: Graph, schedule: Column[int], progress: RoundProgress) -> int:
    """Return whose turn it is: the root's, then mostly unexplored nodes', else the schedule's."""
    nodes = graph.nodes
    progress.turns += 1
    if progress.turns == 1:
        return int(graph.cursor.root)
    while progress.frontier < graph.used.nodes and (
        0 <= nodes.edge_count[progress.frontier] <= nodes.visits[progress.frontier]
        or nodes.depth[progress.frontier] >= graph.horizon
    ):
        progress.frontier += 1
    may_explore = len(schedule) == 0 or progress.turns % (_EXPLORING_TURNS + 1) != 0
    if may_explore and progress.frontier < graph.used.nodes:
        return int(progress.frontier)
    progress.scheduled_turns += 1
    return int(schedule[progress.scheduled_turns % len(schedule)]) if len(schedule) else MISSING


def _target_fractions(graph: Graph, solution: Solved) -> np.ndarray:
    """Divide the samples among states: mostly as nearly best play visits them, the rest evenly."""
    visits, arriving = np.zeros((2, len(solution.values)))
    arriving[graph.cursor.root] = 1.0
    policy = np.empty_like(solution.flat.reward)
    run_compiled(spread_visits, solution.flat, solution.values, policy, arriving, visits)
    is_within = measure_depths(graph, solution.flat) < graph.horizon
    # A state with no chance has nothing more to show, once two samples of each action prove it so.
    is_random, taken, actions = (
        np.array(column[: len(visits)])
        for column in (graph.nodes.is_random, graph.nodes.visits, graph.nodes.edge_count)
    )
    is_open = (is_random > 0) | (taken < 2 * np.abs(actions))
    if (is_within & is_open & (visits > 0)).any():
        is_within &= is_open
    weights = visits**_FLATTENING * is_within
    even_part = _EVEN_FRACTION * is_within / is_within.sum()
    return (1 - _EVEN_FRACTION) * weights / weights.sum() + even_part


def spread_visits(
    flat: FlatGraph,
    values: np.ndarray,
    policy: np.ndarray,
    arriving: np.ndarray,
    visits: np.ndarray,
) -> None:
    """Pass the visits that are arriving at each node on to its successors, until they fade."""
    for _ in range(_MOST_PASSES):
        has_moved = False
        for node in range(len(values)):
            mass = arriving[node]
            if mass <= _LEAST_MASS:
                continue
            if visits[node] == 0:
                write_softmax(flat, values, node, policy)
            has_moved, arriving[node], visits[node] = True, 0.0, visits[node] + mass
            for choice in range(flat.first_choice[node], flat.first_choice[node + 1]):
                flow = mass * _DECAY * flat.discount * policy[choice]
                for link in range(flat.first_link[choice], flat.first_link[choice + 1]):
                    arriving[flat.successor[link]] += flow * flat.probability[link]
        if not has_moved:
            return


@jitable
def write_softmax(flat: FlatGraph, values: np.ndarray, node: int, policy: np.ndarray) -> None:
    """Give a node's choices their probabilities, by a softmax that ignores the rewards' scale."""
    choices = range(flat.first_choice[node], flat.first_choice[node + 1])
    best, mean, total = -math.inf, 0.0, 0.0
    for choice in choices:
        policy[choice] = flat.sign[node] * choice_value(flat, values, choice)
        best, mean = max(best, policy[choice]), mean + policy[choice] / len(choices)
    beta = 1 / (_TEMPERATURE * (best - mean)) if best - mean > 1e-9 * abs(best) else 0.0
    for choice in choices:
        policy[choice] = math.exp((policy[choice] - best) * beta)
        total += policy[choice]
    for choice in choices:
        policy[choice] /= total
