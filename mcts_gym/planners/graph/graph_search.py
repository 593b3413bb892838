"""GraphSearch: planning on one node a state, for problems whose states recur."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from mcts_gym.arguments import Seed, as_generator
from mcts_gym.guidance.heuristics import Evaluator
from mcts_gym.model.description import describe
from mcts_gym.model.protocol import Model, State
from mcts_gym.model.simulator import STEPS, Simulator
from mcts_gym.planners.base import RememberingPlanner
from mcts_gym.planners.graph.base import copied_graph, decide, empty_graph, with_room
from mcts_gym.planners.graph.rounds import next_round, sample_round
from mcts_gym.planners.graph.samples import Graph, node_for
from mcts_gym.planners.graph.soft_backup import Beliefs
from mcts_gym.planners.graph.solving import (
    Solved,
    affordable_lookahead,
    measure_depths,
    solve,
    solve_root_softly,
)
from mcts_gym.planners.graph.trajectories import Progress, Trajectories, sample_trajectories
from mcts_gym.runtime.budget import UNLIMITED, Budget, spend
from mcts_gym.runtime.decision import Decision
from mcts_gym.runtime.engine import Engine
from mcts_gym.runtime.planner import check_reuse

# Links that can be backed up in the time of one call, so that solving costs less than sampling.
_BACKUPS_A_COMPILED_CALL, _BACKUPS_A_PYTHON_CALL = 25, 2_500
_MOST_LINKS_KEPT_A_CALL = 200  # Or solving the graph would outgrow a move's budget.
_LEAST_LINKS_A_NODE = 1.1  # With fewer it is a tree, of which later moves would use little.


@dataclass(frozen=True, eq=False)
class SampledGraph:
    """What one GraphSearch has sampled. Give it to the next as `reuse`."""

    decision: Decision
    _graph: Graph = dataclasses.field(repr=False)
    _source: tuple[Any, ...] = dataclasses.field(repr=False)  # What the samples hold for.
    _strata_key: int = dataclasses.field(repr=False)
    _solved: Solved | None = dataclasses.field(repr=False)

    @property
    def states(self) -> int:
        """How many it has met."""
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
    """Estimates the model from samples, with one node a state, and solves the estimate.

    Each action's samples are stratified, so a few give its outcomes in nearly the right shares.
    In an `Agent`, they are kept for the rest of the episode.

    With no evaluator, a simulation is one sample of each action of one state. Unexplored states
    come first, and then mostly those that nearly best play would visit.

    With an evaluator, most simulations are trajectories that follow upper bounds, and call the
    model only where more samples are due. The noisier the evaluator seems, the more a backup
    averages: over a state's actions, and with the state's own evaluation.

    Attributes:
        evaluator: The first value of a newly met state, from player 0's side: a function, or a
            `Table`, which keeps the search compiled.
    """

    evaluator: Evaluator | None = None

    def search(
        self, model: Model, state: State, *, seed: Seed = None, reuse: SampledGraph | None = None
    ) -> SampledGraph:
        """`plan`, but keeping the samples, and starting from those in `reuse`."""
        check_reuse(reuse, SampledGraph)
        rng = as_generator(seed)
        engine = self._engine(model, state, rng)
        source = (id(model), model, self.evaluator)
        if reuse is not None and reuse._source == source and _is_worth_keeping(reuse, model):
            graph = copied_graph(engine, reuse._graph, float(self.discount), self._lookahead())
            strata_key, solved = reuse._strata_key, reuse._solved
        else:
            graph = empty_graph(engine, float(self.discount), self._lookahead())
            strata_key, solved = int(rng.integers(2**63)), None
        engine.run(place_root, engine.sim, graph)
        if self.evaluator is None:
            graph, stopped_by = self._sample_in_rounds(engine, graph, strata_key, solved)
            solved = solve(graph, self._final_lookahead(engine, graph), self._solving_seconds)
        else:
            graph, stopped_by = self._follow_bounds(engine, graph, strata_key)
        return SampledGraph(
            decide(engine, graph, stopped_by, rng), graph, source, strata_key, solved
        )

    def _sample_in_rounds(
        self, engine: Engine, graph: Graph, strata_key: int, solved: Solved | None
    ) -> tuple[Graph, str]:
        meter, steps = engine.sim.meter, self.steps or UNLIMITED
        if solved is None or len(solved.values) < graph.used.nodes:
            solved = solve(graph, 1 if solved is None else affordable_lookahead(graph, 0), None)
        this = next_round(engine, graph, solved, strata_key, steps)

        def run_slice() -> None:
            nonlocal graph, this
            if meter[STEPS] >= this.progress.last_step:
                so_far = solve(graph, affordable_lookahead(graph, 0), self._solving_seconds)
                this = next_round(engine, graph, so_far, strata_key, steps - int(meter[STEPS]))
            engine.run(sample_round, engine.sim, graph, this)
            graph = with_room(engine, graph)

        stopped_by = spend(self._sampling_budget(), meter, run_slice)
        return graph, stopped_by

    def _follow_bounds(self, engine: Engine, graph: Graph, strata_key: int) -> tuple[Graph, str]:
        if graph.used.nodes > 1:
            measure_depths(graph)
        progress = engine.record(Progress(even_node=int(graph.place.root)))
        settings = Trajectories(strata_key, engine.record(Beliefs()), progress)

        def run_slice() -> None:
            nonlocal graph
            engine.run(sample_trajectories, engine.sim, graph, settings)
            graph = with_room(engine, graph)

        stopped_by = spend(self._sampling_budget(), engine.sim.meter, run_slice)
        lookahead = self._final_lookahead(engine, graph)
        ends_there = lookahead == self._steps_left
        solve_root_softly(graph, settings.beliefs, lookahead, ends_there, self._solving_seconds)
        return graph, stopped_by

    def _final_lookahead(self, engine: Engine, graph: Graph) -> int:
        if not self._finds_horizon:
            return graph.horizon
        backups = _BACKUPS_A_COMPILED_CALL if engine.compiled else _BACKUPS_A_PYTHON_CALL
        return affordable_lookahead(graph, backups * int(engine.sim.meter[STEPS]))

    @property
    def _solving_seconds(self) -> float | None:
        return self.seconds and self.seconds / 2

    def _sampling_budget(self) -> Budget:
        return dataclasses.replace(self._budget(), seconds=self._solving_seconds)


def place_root(sim: Simulator, graph: Graph) -> None:
    graph.place.node = graph.place.root = node_for(sim, graph, sim.root, 0, False)


def _is_worth_keeping(earlier: SampledGraph, model: Any) -> bool:
    used, most_links = earlier._graph.used, _MOST_LINKS_KEPT_A_CALL * earlier.decision.steps
    has_room = earlier.decision.stopped_by != "memory" and describe(model).may_keep(earlier.states)
    return has_room and bool(_LEAST_LINKS_A_NODE * used.nodes < used.links <= most_links)
