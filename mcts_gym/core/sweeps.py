"""Bellman backups over a graph in flat arrays. With two players they are minimax."""

import math
from typing import Any, NamedTuple

from mcts_gym.core.index import present
from mcts_gym.core.jit import jitable

_TOLERANCE = 1e-13


class FlatGraph(NamedTuple):
    """A node's choices lie side by side, as do a choice's links. Endings have no link."""

    sign: Any
    first_choice: Any  # For each node, and one past the last.
    reward: Any
    first_link: Any  # For each choice, and one past the last.
    chance: Any
    successor: Any
    discount: float


def sweep(graph: FlatGraph, source: Any, target: Any, first: int, times: int) -> bool:
    """Back up the nodes from `first` on; true once that changes nothing.

    Last nodes go first, so that in place, one sweep solves a tree.
    """
    for _ in range(times):
        change = size = 0.0
        for node in range(len(source) - 1, first - 1, -1):
            sign, best = graph.sign[node], -math.inf
            for choice in range(graph.first_choice[node], graph.first_choice[node + 1]):
                best = max(best, sign * choice_value(graph, source, present(choice)))
            value = 0.0 if best == -math.inf else sign * best
            change, size = max(change, abs(value - source[node])), max(size, abs(value))
            target[node] = value
        if change <= _TOLERANCE * size:
            return True
    return False


@jitable
def choice_value(graph: FlatGraph, values: Any, choice: int) -> float:
    later = 0.0
    for link in range(graph.first_link[choice], graph.first_link[choice + 1]):
        later += graph.chance[present(link)] * values[present(graph.successor[present(link)])]
    return float(graph.reward[choice] + graph.discount * later)
