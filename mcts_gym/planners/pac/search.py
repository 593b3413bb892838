"""Driving one fixed-confidence search, and reading out where it stands."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from mcts_gym.model.protocol import Action
from mcts_gym.model.simulator import FINISHED, SIMULATIONS, SLICE_END, STEPS
from mcts_gym.planners.base import Estimate, best_of, decision_from
from mcts_gym.planners.pac.progress import SampleProgress
from mcts_gym.planners.pac.tree import (
    ROOT,
    Beliefs,
    OutOfRangeError,
    Problem,
    RandomMoveError,
    Shape,
    Status,
    Tree,
    children,
    list_nodes,
    summarise,
)
from mcts_gym.runtime.decision import Decision, TracePoint
from mcts_gym.runtime.engine import Engine

MAX_COMPILED_NODES, MAX_PYTHON_NODES = 4_000_000, 250_000
_TRACE_GROWTH = 1.1

Kernel = tuple[Callable[..., None], Any]


class Search:
    """Lists the tree, then hands it to the kernel made from it and its number of leaves."""

    def __init__(
        self,
        engine: Engine,
        problem: Problem,
        make_kernel: Callable[[Tree, int], Kernel],
        traces: bool,
        rng: np.random.Generator,
    ) -> None:
        self._engine, self._make_kernel, self._traces = engine, make_kernel, traces
        self._tie_seed = int(rng.integers(2**63))
        shape, beliefs = engine.table(Shape, 2048), engine.table(Beliefs, 1)
        self._tree = Tree(shape, beliefs, problem, engine.record(Status()))
        self._kernel: Kernel | None = None
        self._points: list[TracePoint] = []
        self._next_point = 0

    def run_slice(self, bar: SampleProgress) -> None:
        meter = self._engine.sim.meter
        try:
            if self._kernel is None:
                self._list_nodes()
            if self._kernel is not None:
                self._sample(*self._kernel)
        except (RandomMoveError, OutOfRangeError) as error:
            raise self._explained(error) from None
        if bar.is_due() and self._kernel is not None:
            bar.update(int(meter[SIMULATIONS]), self._gap())

    def decision(self, stopped_by: str) -> Decision:
        guess, estimates, bounds = self._report()
        meters = [self._engine.sim.meter]
        certified = stopped_by == "solved"
        decision = decision_from(
            estimates, guess, meters, "confidence" if certified else stopped_by
        )
        if self._traces:
            earlier = [point for point in self._points if point.samples < decision.simulations]
            self._points = [*earlier, TracePoint(decision.simulations, guess.action, bounds)]
        return dataclasses.replace(
            decision, bounds=bounds, certified=certified, trace=tuple(self._points)
        )

    def _list_nodes(self) -> None:
        engine, status = self._engine, self._tree.status
        limit = MAX_COMPILED_NODES if engine.compiled else MAX_PYTHON_NODES
        limit = min(limit, engine.most_states)
        first_call = status.listed == ROOT
        while not engine.run(list_nodes, engine.sim, self._tree):
            rows = len(self._tree.shape.parent)
            if rows >= limit:
                deepest = self._tree.shape.depth[status.listed]
                raise ValueError(
                    f"This tree has more than {limit:,} nodes, the most that can be certified. "
                    f"Cut it with depth={max(deepest, 1)} or less, or use UCT."
                )
            self._tree = engine.with_room(self._tree, "shape", min(4 * rows, limit))
        if self._tree.shape.child_count[ROOT] == 1:
            engine.sim.meter[FINISHED] = 1
        elif first_call and engine.compiled:
            self._compile_kernel()
        if status.listed == status.nodes and not engine.sim.meter[FINISHED]:
            self._start_beliefs()
            leaves = int(np.sum(np.asarray(self._tree.shape.child_count[: status.nodes]) == 0))
            self._kernel = self._make_kernel(self._tree, leaves)

    def _compile_kernel(self) -> None:
        """The first slice is empty, and the only one that the clock does not count."""
        self._start_beliefs()
        spare = self._tree._replace(
            status=self._engine.record(Status(nodes=self._tree.status.nodes))
        )
        kernel, settings = self._make_kernel(spare, 2)
        self._engine.run(kernel, self._engine.sim, spare, settings)
        self._engine.sim.meter[FINISHED] = 0

    def _start_beliefs(self) -> None:
        size = int(self._tree.status.nodes)
        beliefs = self._engine.table(Beliefs, size)
        beliefs.upper[:] = np.ones(size) if self._engine.compiled else [1.0] * size
        self._tree = self._tree._replace(beliefs=beliefs)

    def _sample(self, kernel: Callable[..., None], settings: Any) -> None:
        engine, meter = self._engine, self._engine.sim.meter
        if self._traces:
            meter[SLICE_END] = min(meter[SLICE_END], self._next_point)
        engine.run(kernel, engine.sim, self._tree, settings)
        if self._traces and meter[STEPS] >= self._next_point:
            guess, _, bounds = self._report()
            self._points.append(TracePoint(int(meter[SIMULATIONS]), guess.action, bounds))
            self._next_point = int(meter[STEPS] * _TRACE_GROWTH) + 1

    def _report(self) -> tuple[Estimate, list[Estimate], dict[Action, tuple[float, float]]]:
        """The guess, and each root move's estimate and interval in the problem's units."""
        if self._kernel is None:
            self._start_beliefs()
        self._engine.run(summarise, self._tree)
        shape, beliefs, problem, status = self._tree
        moves = children(shape, ROOT)

        def unscaled(sample: float) -> float:
            return float(problem.worst + sample * (problem.best - problem.worst))

        estimates, bounds = [], {}
        for move in moves:
            action = self._action(move)
            lower, upper = sorted([beliefs.lower[move], beliefs.upper[move]])
            value = unscaled(min(max(beliefs.estimate[move], lower), upper))
            estimates.append(Estimate(action, value, int(shape.count[move])))
            bounds[action] = (
                min(unscaled(lower), unscaled(upper)),
                max(unscaled(lower), unscaled(upper)),
            )
        if status.guess != ROOT:
            return estimates[status.guess - moves[0]], estimates, bounds
        scores = [(not beliefs.pruned[move], beliefs.estimate[move]) for move in moves]
        return estimates[best_of(scores, np.random.default_rng(self._tie_seed))], estimates, bounds

    def _gap(self) -> float:
        """How much better than the guess another move might still be."""
        guess, _, bounds = self._report()
        side = int(self._tree.problem.best > self._tree.problem.worst)
        rivals = [ends[side] for action, ends in bounds.items() if action != guess.action]
        own = bounds[guess.action][1 - side]
        return max(rivals) - own if side else own - min(rivals)

    def _action(self, node: int) -> Action:
        return self._engine.model_action(self._tree.shape.action[node])

    def _explained(self, error: Exception) -> ValueError:
        shape, _, problem, status = self._tree
        node, path = status.faulty_node, list[Action]()
        sample = shape.earned[node]
        while node != ROOT:
            path.insert(0, self._action(node))
            node = shape.parent[node]
        if isinstance(error, RandomMoveError):
            return ValueError(
                "Certifying a move needs moves without chance above the leaves, but "
                f"the last of the moves {path} draws random numbers and does not end the episode. "
                "Use UCT, which plans through random transitions."
            )
        least, greatest = sorted([problem.worst, problem.best])
        return ValueError(
            f"The moves {path} returned {sample:g}, outside the range from {least:g} to "
            f"{greatest:g}. Give the true limits as return_range=(least, greatest)."
        )
