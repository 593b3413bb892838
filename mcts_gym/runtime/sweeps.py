"""Bellman backups over a graph in flat arrays. With two players they are minimax."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mcts_gym.jit import jitable
from mcts_gym.jit.bits import non_negative
from mcts_gym.runtime.budget import in_time
from mcts_gym.runtime.compiled_engine import run_compiled

_TOLERANCE = 1e-13
_WORK_PER_SLICE = 1_000_000


class FlatGraph(NamedTuple):
    """A graph in sparse rows: a node's choices are its actions, and their links are outcomes."""

    sign: np.ndarray
    first_choice: np.ndarray  # For each node, and one past the last.
    reward: np.ndarray
    first_link: np.ndarray  # For each choice, and one past the last. An ending has no link.
    probability: np.ndarray
    successor: np.ndarray
    discount: float

    @property
    def work(self) -> int:
        """The cost of one sweep."""
        return len(self.probability) + len(self.reward) + 1


def extend_horizon(
    graph: FlatGraph, values: np.ndarray, steps: int, seconds: float | None = None
) -> bool:
    """Turn values into those with so many more steps to go. Return whether they have settled."""
    spare, slices = np.empty_like(values), _slices(graph, steps, seconds)
    return any(run_compiled(sweep, graph, values, spare, 0, times) for times in slices)


def converge(graph: FlatGraph, values: np.ndarray, first: int, most_sweeps: int) -> bool:
    """Sweep in place, which is faster where there is no horizon. Return whether values settled."""
    slices = _slices(graph, most_sweeps, None)
    return any(run_compiled(sweep, graph, values, values, first, times) for times in slices)


def _slices(graph: FlatGraph, sweeps: int, seconds: float | None) -> Iterator[int]:
    each = max(1, _WORK_PER_SLICE // graph.work)
    for done in in_time(range(0, sweeps, each), seconds):
        yield min(each, sweeps - done)


def sweep(graph: FlatGraph, source: np.ndarray, target: np.ndarray, first: int, times: int) -> bool:
    """Back up the nodes from `first` on, last first, so that in place one sweep solves a tree."""
    for _ in range(times):
        change = size = 0.0
        for node in range(len(source) - 1, first - 1, -1):
            sign, best = graph.sign[node], -math.inf
            for choice in range(graph.first_choice[node], graph.first_choice[node + 1]):
                best = max(best, sign * choice_value(graph, source, non_negative(choice)))
            value = 0.0 if best == -math.inf else sign * best
            change, size = max(change, abs(value - source[node])), max(size, abs(value))
            target[node] = value
        for node in range(len(source)):
            source[node] = target[node]
        if change <= _TOLERANCE * size:
            return True
    return False


@jitable
def choice_value(graph: FlatGraph, values: np.ndarray, choice: int) -> float:
    later = 0.0
    for link in range(graph.first_link[choice], graph.first_link[choice + 1]):
        successor = non_negative(graph.successor[non_negative(link)])
        later += graph.probability[non_negative(link)] * values[successor]
    return float(graph.reward[choice] + graph.discount * later)
