"""Stratified samples, so that a few give an action's outcomes in nearly the right shares."""

import math

from mcts_gym.jit import jitable
from mcts_gym.jit.bits import combine, shift_right
from mcts_gym.model.simulator import Simulator
from mcts_gym.planners.graph.samples import Graph, sample_edge

GOLDEN_FRACTION = (math.sqrt(5) - 1) / 2
_SILVER_FRACTION = math.sqrt(2) - 1


@jitable
def sample_next_stratum(sim: Simulator, graph: Graph, strata_key: int, node: int, edge: int) -> int:
    """Steps of the golden ratio cover [0, 1) evenly from the first few on.

    Each draw is uniform, since the key puts the start anywhere; and a node's actions all meet the
    same draws.
    """
    starts, turn = combine(strata_key, node), graph.edges.visits[edge]
    draw = shift_right(starts, 32) * 2.0**-32 + turn * GOLDEN_FRACTION
    spare = (starts & 0xFFFFFFFF) * 2.0**-32 + turn * _SILVER_FRACTION
    sim.set_next_uniform(draw % 1.0, spare % 1.0)
    return sample_edge(sim, graph, node, edge, False)
