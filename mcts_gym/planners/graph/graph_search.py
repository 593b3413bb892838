"""GraphSearch: planning on one node a state, for problems whose states recur."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from mcts_gym.arguments import Seed, as_generator
from mcts_gym.guidance.heuristics import Evaluator
from mcts_gym.model.protocol import Model, State
from mcts_gym.model.simulator import STEPS, Simulator
from mcts_gym.planners.base import RememberingPlanner
from mcts_gym.planners.graph.rounds import RoundSampler
from mcts_gym.planners.graph.samples import Graph, empty_graph, node_for, with_samples_of
from mcts_gym.planners.graph.solving import Solved, affordable_lookahead
from mcts_gym.planners.graph.trajectories import TrajectorySampler
from mcts_gym.runtime.budget import spend
from mcts_gym.runtime.decision import Search
from mcts_gym.runtime.engine import Engine
from mcts_gym.runtime.planner import check_reuse

# Links that can be backed up in the time of one call, so that solving costs less than sampling.
_BACKUPS_PER_COMPILED_CALL, _BACKUPS_PER_PYTHON_CALL = 25, 2_500
_MOST_LINKS_KEPT_PER_CALL = 200  # Or solving the graph would outgrow a move's budget.
_LEAST_LINKS_PER_NODE = 1.1  # With fewer it is a tree, of which later moves would use little.


@dataclass(frozen=True, eq=False)
class SampledGraph(Search):
    """What one GraphSearch has sampled. Give it to the next as `reuse`."""

    _graph: Graph = dataclasses.field(repr=False)
    _source: tuple[object, ...] = dataclasses.field(repr=False)  # The model and evaluator sampled.
    _strata_key: int = dataclasses.field(repr=False)
    _solution: Solved | None = dataclasses.field(repr=False)

    @property
    def states(self) -> int:
        """The number of states that have been met."""
        return int(self._graph.used.nodes)

    @property
    def is_complete(self) -> bool:
        """Whether each action of each state within the horizon has been sampled."""
        nodes = self._graph.nodes
        actions, visits, depths = (
            np.asarray(each[: self.states])
            for each in (nodes.edge_count, nodes.visits, nodes.depth)
        )
        is_explored = (actions >= 0) & (actions <= visits)
        return bool((is_explored | (depths >= self._graph.horizon)).all())


@dataclass(frozen=True, kw_only=True, repr=False)
class GraphSearch(RememberingPlanner):
    """A search that estimates the model from samples, with one node a state, and solves that.

    Each action's samples are stratified, so a few give its outcomes nearly their true frequencies.
    In an `Agent`, they are kept for the rest of the episode.

    With no evaluator, a simulation is one sample of each action of one state. Unexplored states
    come first, and then mostly those that nearly best play would visit.

    With an evaluator, most simulations are trajectories that follow upper bounds, and call the
    model only where more samples are needed. The noisier the evaluator seems, the more a backup
    averages: over a state's actions, and with the state's own evaluation.

    Attributes:
        evaluator: The first value of a newly met state, from player 0's side: a function, or a
            `Table`, which keeps the search compiled.
    """

    evaluator: Evaluator | None = None

    def search(
        self, model: Model, state: State, *, seed: Seed = None, reuse: SampledGraph | None = None
    ) -> SampledGraph:
        """Plan, starting from the samples in `reuse` if there are any, and return them all."""
        check_reuse(reuse, SampledGraph)
        rng = as_generator(seed)
        engine = self._engine(model, state, rng)
        source = (id(model), model, self.evaluator)
        graph = empty_graph(engine, float(self.discount), self._lookahead())
        if reuse is not None and reuse._source == source and _is_worth_keeping(reuse, engine):
            graph = with_samples_of(engine, graph, reuse._graph)
            strata_key, solution = reuse._strata_key, reuse._solution
        else:
            strata_key, solution = int(rng.integers(2**63)), None
        engine.run(place_root, engine.sim, graph)
        # Sampling has half of the time, and solving has the other half.
        budget = dataclasses.replace(self._budget(), seconds=self.seconds and self.seconds / 2)
        sampler = (
            RoundSampler(engine, graph, strata_key, budget, solution)
            if self.evaluator is None
            else TrajectorySampler(engine, graph, strata_key, budget.seconds)
        )
        stopped_by = spend(budget, engine.sim.meter, sampler.run_slice)
        solution = sampler.value_root(self._final_lookahead(engine, sampler.graph))
        decision = sampler.decide(stopped_by, rng, solution.values if solution else None)
        return SampledGraph(decision, sampler.graph, source, strata_key, solution)

    def _final_lookahead(self, engine: Engine, graph: Graph) -> int:
        """Return the horizon if one was given, or else as many steps as the sampling pays for."""
        if not self._finds_horizon:
            return graph.horizon
        backups = _BACKUPS_PER_COMPILED_CALL if engine.compiled else _BACKUPS_PER_PYTHON_CALL
        return affordable_lookahead(graph, backups * int(engine.sim.meter[STEPS]))


def place_root(sim: Simulator, graph: Graph) -> None:
    graph.cursor.node = graph.cursor.root = node_for(sim, graph, sim.root, 0, False)


def _is_worth_keeping(earlier: SampledGraph, engine: Engine) -> bool:
    used, most_links = earlier._graph.used, _MOST_LINKS_KEPT_PER_CALL * earlier.decision.steps
    if earlier.decision.stopped_by == "memory" or not engine.description.may_keep(earlier.states):
        return False
    return bool(_LEAST_LINKS_PER_NODE * used.nodes < used.links <= most_links)
