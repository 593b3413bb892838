"""Péret and Garcia's trajectory sampling with iterative deepening."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mcts_gym.arguments import check_float, check_int
from mcts_gym.jit import jitable
from mcts_gym.model.simulator import SIMULATIONS, Simulator
from mcts_gym.planners.base import Kernel
from mcts_gym.planners.graph import samples
from mcts_gym.planners.graph.base import GraphPlanner
from mcts_gym.planners.graph.samples import ROOT, Graph
from mcts_gym.planners.links import NO_LINK, expected
from mcts_gym.runtime.budget import may_continue
from mcts_gym.runtime.engine import Engine

_ERROR_RISK = 0.1  # The paper's theta.
_MOST_DEGREES = 500  # Beyond so many degrees of freedom, Student's quantile hardly changes.


@dataclass(slots=True)
class Deepening:
    """How long the trajectories are, and what decides when they are lengthened."""

    last_error: float  # The root's error after the previous batch.
    length: int = 1


class PGIDSettings(NamedTuple):
    temperature: float
    batch: int
    tolerance: float
    leaf_error: float
    quantiles: np.ndarray  # Those of Student's t, by degrees of freedom.
    deepening: Deepening


@dataclass(frozen=True, kw_only=True, repr=False)
class PGID(GraphPlanner):
    """PG-ID, from "On-line Search for Solving Markov Decision Processes via Heuristic Sampling"
    (Péret and Garcia, 2004).

    It samples batches of trajectories of one length, and lengthens them by a step whenever a batch
    hardly moves the estimated error of the root's value. Equal states at equal depth are merged.
    The defaults are the paper's for Sailing, except the temperature, which it does not give.

    Attributes:
        temperature: The temperature of the Boltzmann exploration, in units of reward.
        batch: The number of trajectories between checks of the error.
        tolerance: The change of the root's error at or below which the search deepens.
        leaf_error: The error of the evaluator's values.
    """

    temperature: float = 1.0
    batch: int = 100
    tolerance: float = 0.75
    leaf_error: float = 10.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_float("temperature", self.temperature, above=0)
        check_int("batch", self.batch, 1, 10**9)
        check_float("tolerance", self.tolerance, least=0)
        check_float("leaf_error", self.leaf_error, above=0)

    def _kernel(self, engine: Engine) -> Kernel:
        return sample_trajectories, PGIDSettings(
            float(self.temperature),
            int(self.batch),
            float(self.tolerance),
            float(self.leaf_error),
            _student_quantiles(),
            engine.record(Deepening(last_error=float(self.leaf_error))),
        )


def sample_trajectories(sim: Simulator, graph: Graph, settings: PGIDSettings) -> None:
    cursor, deepening = graph.cursor, settings.deepening
    while may_continue(sim.meter) and samples.ready_to_sample(sim, graph, cursor.node):
        child = samples.boltzmann_step(sim, graph, cursor.node, settings.temperature, True)
        length = samples.advance(sim, graph, child, deepening.length, True)
        for depth in range(length - 1, -1, -1):
            update_error(graph, settings, graph.path[depth])
        if length > 0 and sim.meter[SIMULATIONS] % settings.batch == 0:
            error = settings.leaf_error + graph.nodes.error_change[ROOT]
            if abs(error - deepening.last_error) <= settings.tolerance:
                deepening.length = min(deepening.length + 1, graph.horizon)
            deepening.last_error = error


@jitable
def update_error(graph: Graph, settings: PGIDSettings, node: int) -> None:
    """Give a node the least error of its actions that have two samples or more."""
    least = math.inf
    for edge in samples.edges_of(graph, node):
        if graph.edges.visits[edge] >= 2:
            least = min(least, action_error(graph, settings, edge))
    if least < math.inf:
        graph.nodes.error_change[node] = least - settings.leaf_error


@jitable
def action_error(graph: Graph, settings: PGIDSettings, edge: int) -> float:
    """Return Student's interval for the mean of the successors' values, plus their mean error."""
    links, values, count = graph.links, graph.nodes.value, graph.edges.visits[edge]
    mean, changes = expected(graph, edge, values), graph.nodes.error_change
    squares, errors, link = 0.0, 0.0, graph.edges.first_link[edge]
    while link != NO_LINK:
        squares += links.count[link] * values[links.node[link]] ** 2
        errors += links.count[link] * (settings.leaf_error + changes[links.node[link]])
        link = links.following[link]
    deviation = math.sqrt(max(squares - count * mean**2, 0.0) / (count - 1))
    quantile = settings.quantiles[min(count - 1, _MOST_DEGREES)]
    return float(deviation * quantile / math.sqrt(count) + graph.discount * errors / count)


@functools.cache
def _student_quantiles() -> np.ndarray:
    from scipy.special import stdtrit

    return np.asarray(stdtrit(np.arange(_MOST_DEGREES + 1).clip(1), 1 - _ERROR_RISK / 2))
