"""GraphSearch with no evaluator: rounds of samples, each aimed by the solution of the last."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mcts_gym.jit import jitable
from mcts_gym.model.simulator import SIMULATIONS, STEPS, Simulator
from mcts_gym.planners.graph.samples import Graph, ready_to_sample
from mcts_gym.planners.graph.solving import Solved, measure_depths
from mcts_gym.planners.graph.strata import GOLDEN_FRACTION, sample_next_stratum
from mcts_gym.runtime.budget import may_continue
from mcts_gym.runtime.compiled_engine import run_compiled
from mcts_gym.runtime.engine import Engine
from mcts_gym.runtime.index import MISSING
from mcts_gym.runtime.sweeps import FlatGraph, choice_value

_FIRST_ROUND, _ROUND_GROWTH = 200, 3  # Then each has three times all the samples before it.
_MOST_TURNS = 100_000  # A longer round repeats its list.
_EXPLORING_TURNS = 7  # For each other turn, while some state is unexplored.
# These were found on Sailing.
_EVEN_SHARE = 0.2
_TEMPERATURE = 0.3  # In units of a state's mean gap between its best action and the others.
_FLATTENING = 0.67  # Stratified errors fall as 1 / n, which makes this power of a weight best.
_FADING, _LEAST_MASS, _MOST_PASSES = 0.97, 1e-4, 50


@dataclass(slots=True)
class Progress:
    node: int = MISSING  # Whose turn it is.
    turns: int = 0
    listed_turns: int = 0
    frontier: int = 0  # No node before this one is left to explore.
    last_step: int = 0


class Round(NamedTuple):
    """In a turn, each action of one state is sampled once."""

    strata_key: int
    due: Any  # The nodes to give a turn to, besides the unexplored ones.
    progress: Progress


def sample_round(sim: Simulator, graph: Graph, this: Round) -> None:
    nodes, progress = graph.nodes, this.progress
    while may_continue(sim.meter) and sim.meter[STEPS] < progress.last_step:
        if progress.node == MISSING:
            progress.node = next_node(graph, this)
        node = progress.node
        if node == MISSING:
            progress.last_step = 0
        if node == MISSING or not ready_to_sample(sim, graph, node):
            return
        count = nodes.edge_count[node]
        if count > 0:
            edge = nodes.first_edge[node] + nodes.visits[node] % count
            sample_next_stratum(sim, graph, this.strata_key, node, edge)
        if count == 0 or nodes.visits[node] % count == 0:
            sim.meter[SIMULATIONS] += 1
            progress.node = MISSING


@jitable
def next_node(graph: Graph, this: Round) -> int:
    nodes, progress = graph.nodes, this.progress
    progress.turns += 1
    if progress.turns == 1:
        return int(graph.place.root)
    while progress.frontier < graph.used.nodes and (
        0 <= nodes.edge_count[progress.frontier] <= nodes.visits[progress.frontier]
        or nodes.depth[progress.frontier] >= graph.horizon
    ):
        progress.frontier += 1
    may_explore = len(this.due) == 0 or progress.turns % (_EXPLORING_TURNS + 1) != 0
    if may_explore and progress.frontier < graph.used.nodes:
        return int(progress.frontier)
    progress.listed_turns += 1
    return int(this.due[progress.listed_turns % len(this.due)]) if len(this.due) else MISSING


def next_round(engine: Engine, graph: Graph, solved: Solved, strata_key: int, most: int) -> Round:
    """Of at most so many calls."""
    count = len(solved.values)
    samples, actions = (np.array(c[:count]) for c in (graph.nodes.visits, graph.nodes.edge_count))
    calls = min(max(_FIRST_ROUND, _ROUND_GROWTH * int(samples.sum())), most)
    due = np.zeros(0, np.int64)
    if samples.any():
        shares = _deserved_shares(graph, solved) * (actions != 0)
        owed = np.maximum(shares / shares.sum() * (samples.sum() + calls) - samples, 0)
        turns = np.cumsum(owed / np.maximum(actions, 1))
        # In an order whose every beginning has the right proportions too.
        draws = np.arange(min(math.ceil(turns[-1]) + 1, _MOST_TURNS)) * GOLDEN_FRACTION % 1
        due = np.searchsorted(turns, draws * turns[-1], "right").clip(max=count - 1)
    progress = engine.record(Progress(last_step=int(engine.sim.meter[STEPS]) + calls))
    return Round(strata_key, due if engine.compiled else due.tolist(), progress)


def _deserved_shares(graph: Graph, solved: Solved) -> np.ndarray:
    """Mostly by how often nearly best play visits a state, and the rest evenly."""
    visits, arriving = np.zeros((2, len(solved.values)))
    arriving[graph.place.root] = 1.0
    policy = np.empty_like(solved.flat.reward)
    run_compiled(spread_visits, solved.flat, solved.values, policy, arriving, visits)
    is_within = measure_depths(graph, solved.flat) < graph.horizon
    weights = visits**_FLATTENING * is_within
    return (1 - _EVEN_SHARE) * weights / weights.sum() + _EVEN_SHARE * is_within / is_within.sum()


def spread_visits(flat: FlatGraph, values: Any, policy: Any, arriving: Any, visits: Any) -> None:
    """Pass the visits that are arriving at each node on to its successors, until they fade."""
    for _ in range(_MOST_PASSES):
        has_moved = False
        for node in range(len(values)):
            mass = arriving[node]
            if mass <= _LEAST_MASS:
                continue
            if visits[node] == 0:
                soften(flat, values, node, policy)
            has_moved, arriving[node], visits[node] = True, 0.0, visits[node] + mass
            for choice in range(flat.first_choice[node], flat.first_choice[node + 1]):
                share = mass * _FADING * flat.discount * policy[choice]
                for link in range(flat.first_link[choice], flat.first_link[choice + 1]):
                    arriving[flat.successor[link]] += share * flat.chance[link]
        if not has_moved:
            return


@jitable
def soften(flat: FlatGraph, values: Any, node: int, policy: Any) -> None:
    """Give a node's choices their chances, by a softmax that the rewards' scale cannot change."""
    choices = range(flat.first_choice[node], flat.first_choice[node + 1])
    best, mean, total = -math.inf, 0.0, 0.0
    for choice in choices:
        policy[choice] = flat.sign[node] * choice_value(flat, values, choice)
        best, mean = max(best, policy[choice]), mean + policy[choice] / len(choices)
    coldness = 1 / (_TEMPERATURE * (best - mean)) if best - mean > 1e-9 * abs(best) else 0.0
    for choice in choices:
        policy[choice] = math.exp((policy[choice] - best) * coldness)
        total += policy[choice]
    for choice in choices:
        policy[choice] /= total
