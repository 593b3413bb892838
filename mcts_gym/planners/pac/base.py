"""What the fixed-confidence planners have in common: settings, and the driver of a search."""

import contextlib
import dataclasses
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from mcts_gym.arguments import Seed, as_generator, check_bool, check_float, check_optional_int
from mcts_gym.model.description import UNKNOWN_RANGE
from mcts_gym.model.protocol import Action, Model, State
from mcts_gym.model.simulator import FINISHED, SIMULATIONS, SLICE_END, STEPS
from mcts_gym.planners.base import (
    MAX_HORIZON,
    AnytimePlanner,
    Estimate,
    Kernel,
    best_of,
    decision_from,
)
from mcts_gym.planners.pac.tree import (
    ROOT,
    GameNodes,
    GameTree,
    GameTreeStatus,
    Intervals,
    Objective,
    OutOfRangeError,
    RandomMoveError,
    children,
    list_nodes,
    summarise,
)
from mcts_gym.runtime.budget import spend
from mcts_gym.runtime.decision import Decision, TracePoint
from mcts_gym.runtime.engine import Engine

_FINEST_EPSILON = 1e-6
MAX_COMPILED_NODES, MAX_PYTHON_NODES = 4_000_000, 250_000
_TRACE_GROWTH = 1.1
_SECONDS_BETWEEN_UPDATES = 0.25


@dataclass(frozen=True, kw_only=True, repr=False)
class FixedConfidencePlanner(AnytimePlanner, ABC):
    """A planner that finds a move within epsilon of the best, with probability 1 - delta.

    It samples the leaves of a game tree, whose moves above the leaves must be deterministic.
    Budgets are optional. A search that one cuts short gives its best guess, not certified.

    Attributes:
        epsilon: The loss that may be accepted, in the problem's own units.
        delta: The probability of a greater loss that may be accepted.
        depth: Cut the tree here, and sample a leaf by a random playout. The guarantee then
            concerns the minimax of the playouts' means, not the game's true value.
        return_range: The least and the greatest return. None means the model's own
            ``return_range``, widened as a discount or horizon requires, or else (0, 1).
        trace: Record the guess and the bounds as the search goes, in `Decision.trace`.
        progress: Show a progress bar.
    """

    epsilon: float
    delta: float
    depth: int | None = None
    return_range: tuple[float, float] | None = None
    trace: bool = False
    progress: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_float("epsilon", self.epsilon, above=0)
        check_float("delta", self.delta, above=0, below=1)
        check_bool("trace", self.trace)
        check_bool("progress", self.progress)
        check_optional_int("depth", self.depth, 1, MAX_HORIZON)
        if self.return_range is not None:
            object.__setattr__(self, "return_range", _checked_range(self.return_range))

    @abstractmethod
    def _kernel(self, engine: Engine, tree: GameTree, epsilon: float, leaves: int) -> Kernel:
        """Return the kernel for a listed tree. `epsilon` has been rescaled, as the samples are."""

    def plan(self, model: Model, state: State, *, seed: Seed = None) -> Decision:
        rng = as_generator(seed)
        engine = self._engine(model, state, rng)
        search = CertifiedSearch(self, engine, rng)
        with search.bar.display if search.bar else contextlib.nullcontext():
            return search.decision(spend(self, engine.sim.meter, search.run_slice))

    def _objective(self, engine: Engine) -> Objective:
        stated = self._return_range(engine.description)
        limits = self.return_range or ((0, 1) if stated == UNKNOWN_RANGE else stated)
        worst, best = _checked_range(limits)[:: engine.sim.sign(engine.sim.root)]
        horizon = self._lookahead()
        depth = min(int(self.depth or horizon), horizon)
        return Objective(depth, horizon, float(self.discount), worst, best)


def _checked_range(limits: object) -> tuple[float, float]:
    if not isinstance(limits, tuple | list) or len(limits) != 2:
        raise ValueError(f"return_range must be a pair (least, greatest), not {limits!r}.")
    least = check_float("The least return", limits[0])
    return least, check_float("The greatest return", limits[1], above=least)


class CertifiedSearch:
    """One search, which lists the tree and then runs the kernel that is made for it."""

    def __init__(
        self, planner: FixedConfidencePlanner, engine: Engine, rng: np.random.Generator
    ) -> None:
        objective, epsilon = planner._objective(engine), planner.epsilon
        span = abs(objective.best - objective.worst)
        finest = span * _FINEST_EPSILON
        check_float("epsilon, for this range of returns,", epsilon, least=finest, most=span)
        self._planner, self._engine, self._epsilon = planner, engine, epsilon / span
        self.bar = GapBar(epsilon, span) if planner.progress else None
        self._tie_seed = int(rng.integers(2**63))
        nodes, intervals = engine.table(GameNodes, 2048), engine.table(Intervals, 1)
        self._tree = GameTree(nodes, intervals, objective, engine.record(GameTreeStatus()))
        self._kernel: Kernel | None = None
        self._points: list[TracePoint] = []
        self._next_point = 0

    def run_slice(self) -> None:
        try:
            if self._kernel is None:
                self._list_nodes()
            if self._kernel is not None:
                self._sample(*self._kernel)
        except (RandomMoveError, OutOfRangeError) as error:
            raise self._explained(error) from None
        if self.bar and self.bar.is_stale() and self._kernel is not None:
            self.bar.update(int(self._engine.sim.meter[SIMULATIONS]), self._gap())

    def decision(self, stopped_by: str) -> Decision:
        guess, estimates, bounds = self._report()
        certified = stopped_by == "solved"
        reason = "confidence" if certified else stopped_by
        later = self._line_after(children(self._tree.nodes, ROOT)[estimates.index(guess)])
        decision = decision_from(estimates, guess, [self._engine.sim.meter], reason, later)
        if self._planner.trace:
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
            rows = len(self._tree.nodes.parent)
            if rows >= limit:
                deepest = self._tree.nodes.depth[status.listed]
                raise ValueError(
                    f"This tree has more than {limit:,} nodes, the most that can be certified. "
                    f"Cut it with depth={max(deepest, 1)} or less, or use UCT."
                )
            self._tree = engine.with_room(self._tree, "nodes", min(4 * rows, limit))
        if self._tree.nodes.child_count[ROOT] == 1:
            engine.sim.meter[FINISHED] = 1
        elif first_call and engine.compiled:
            self._compile_kernel()
        if status.listed == status.size and not engine.sim.meter[FINISHED]:
            self._reset_intervals()
            leaves = int(np.sum(np.asarray(self._tree.nodes.child_count[: status.size]) == 0))
            self._kernel = self._planner._kernel(engine, self._tree, self._epsilon, leaves)

    def _compile_kernel(self) -> None:
        """Run the kernel in the first slice, which is empty and the only one that is not timed."""
        self._reset_intervals()
        status = self._engine.record(GameTreeStatus(size=self._tree.status.size))
        spare = self._tree._replace(status=status)
        kernel, settings = self._planner._kernel(self._engine, spare, self._epsilon, 2)
        self._engine.run(kernel, self._engine.sim, spare, settings)
        self._engine.sim.meter[FINISHED] = 0

    def _reset_intervals(self) -> None:
        size = int(self._tree.status.size)
        intervals = self._engine.table(Intervals, size)
        intervals.upper[:] = self._engine.as_column(np.ones(size))
        self._tree = self._tree._replace(intervals=intervals)

    def _sample(self, kernel: Callable[..., None], settings: object) -> None:
        engine, meter = self._engine, self._engine.sim.meter
        if self._planner.trace:
            meter[SLICE_END] = min(meter[SLICE_END], self._next_point)
        engine.run(kernel, engine.sim, self._tree, settings)
        if self._planner.trace and meter[STEPS] >= self._next_point:
            guess, _, bounds = self._report()
            self._points.append(TracePoint(int(meter[SIMULATIONS]), guess.action, bounds))
            self._next_point = int(meter[STEPS] * _TRACE_GROWTH) + 1

    def _report(self) -> tuple[Estimate, list[Estimate], dict[Action, tuple[float, float]]]:
        """Return the guess, and each root move's estimate and interval in the problem's units."""
        if self._kernel is None:
            self._reset_intervals()
        self._engine.run(summarise, self._tree)
        nodes, intervals, objective, status = self._tree
        moves = children(nodes, ROOT)

        def unscaled(sample: float) -> float:
            return float(objective.worst + sample * (objective.best - objective.worst))

        estimates, bounds = [], {}
        for move in moves:
            action = self._action(move)
            lower, upper = sorted([intervals.lower[move], intervals.upper[move]])
            value = unscaled(min(max(intervals.estimate[move], lower), upper))
            estimates.append(Estimate(action, value, int(nodes.count[move])))
            ends = unscaled(lower), unscaled(upper)
            bounds[action] = min(ends), max(ends)
        if status.guess != ROOT:
            return estimates[status.guess - moves[0]], estimates, bounds
        scores = [(not intervals.pruned[move], intervals.estimate[move]) for move in moves]
        return estimates[best_of(scores, np.random.default_rng(self._tie_seed))], estimates, bounds

    def _line_after(self, node: int) -> Iterator[Action]:
        """Follow a node by each player's best move, among those that have been sampled."""
        nodes, intervals = self._tree.nodes, self._tree.intervals
        while left := [
            e for e in children(nodes, node) if nodes.count[e] and not intervals.pruned[e]
        ]:
            node = (max if nodes.maximises[node] > 0 else min)(
                left, key=intervals.estimate.__getitem__
            )
            yield self._action(node)

    def _gap(self) -> float:
        """Return how much better than the guess another move might still be."""
        guess, _, bounds = self._report()
        side = int(self._tree.objective.best > self._tree.objective.worst)
        rivals = [ends[side] for action, ends in bounds.items() if action != guess.action]
        own = bounds[guess.action][1 - side]
        return max(rivals) - own if side else own - min(rivals)

    def _action(self, node: int) -> Action:
        return self._engine.model_action(self._tree.nodes.action[node])

    def _explained(self, error: Exception) -> ValueError:
        nodes, _, objective, status = self._tree
        node, path = status.faulty_node, list[Action]()
        sample = nodes.earned[node]
        while node != ROOT:
            path.insert(0, self._action(node))
            node = nodes.parent[node]
        if isinstance(error, RandomMoveError):
            return ValueError(
                "Certifying a move needs moves without chance above the leaves, but "
                f"the last of the moves {path} draws random numbers and does not end the episode. "
                "Use UCT, which plans through random transitions."
            )
        least, greatest = sorted([objective.worst, objective.best])
        return ValueError(
            f"The moves {path} returned {sample:g}, outside the range from {least:g} to "
            f"{greatest:g}. Give the true limits as return_range=(least, greatest)."
        )


class GapBar:
    """A progress bar that fills as the gap closes from `span` to `epsilon`, on a log scale."""

    def __init__(self, epsilon: float, span: float) -> None:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TimeElapsedColumn

        self._epsilon, self._span, self._next_update = epsilon, span, 0.0
        columns = (BarColumn(), "{task.description}", TimeElapsedColumn())
        self.display = Progress(*columns, console=Console(stderr=True))
        self._task = self.display.add_task("listing the tree", total=1)

    def is_stale(self) -> bool:
        return time.monotonic() >= self._next_update

    def update(self, samples: int, gap: float) -> None:
        self._next_update = time.monotonic() + _SECONDS_BETWEEN_UPDATES
        closed = math.log(self._span / max(gap, self._epsilon)) + 1e-9
        self.display.update(
            self._task,
            completed=closed / (math.log(self._span / self._epsilon) + 1e-9),
            description=f"{samples:,} samples, gap {max(gap, 0):.3g} (goal {self._epsilon:g})",
        )
