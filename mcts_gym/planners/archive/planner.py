"""ArchiveSearch's settings, and its rounds: between two, the bins are fitted again."""

import dataclasses
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from mcts_gym.arguments import Seed, as_generator, check_int
from mcts_gym.model.description import describe
from mcts_gym.model.protocol import Model, State
from mcts_gym.model.simulator import OUT_OF_MEMORY, STEPS
from mcts_gym.planners.archive.answer import decide
from mcts_gym.planners.archive.cells import Cells, cells_for
from mcts_gym.planners.archive.paths import ROOT, Archive, Nodes, Places, Status
from mcts_gym.planners.archive.refiling import refile
from mcts_gym.planners.archive.search import MOST_SWEPT_ACTIONS, explore, has_room
from mcts_gym.planners.base import RememberingPlanner
from mcts_gym.planners.features import features_for
from mcts_gym.runtime.budget import spend
from mcts_gym.runtime.decision import Decision
from mcts_gym.runtime.engine import Engine
from mcts_gym.runtime.planner import check_reuse
from mcts_gym.runtime.tables import Longs

MAX_NODES = 4_000_000
_FIRST_ROUND, _LONGEST_ROUND = 50, 500_000
# Few cells carry the search far. Once there is a goal, more tell close rivals apart.
_CELLS_A_CALL, _CELLS_A_CALL_WITH_A_GOAL = 0.03, 0.1
_FIRST_BINS, _MOST_BINS, _FASTEST_CHANGE = 2.0, 10_000.0, 1.4
_NARROWING = 0.25
_MOST_NODES_KEPT_A_CALL = 20  # Or filing them again would outgrow a move's budget.


@dataclass(frozen=True, eq=False)
class Archived:
    """What one ArchiveSearch has found. Give it to the next as `reuse`."""

    decision: Decision
    _model: Any = dataclasses.field(repr=False)
    _rounds: "_Rounds" = dataclasses.field(repr=False)
    _plan: list[int] = dataclasses.field(repr=False)


@dataclass(frozen=True, kw_only=True, repr=False)
class ArchiveSearch(RememberingPlanner):
    """The exploration of "First return, then explore", for sparse rewards and no chance.

    It keeps the best path to each cell of states. A simulation goes back to a seldom seen cell, and
    plays a short run of mostly repeated actions from there. Once a path has reached a goal, most
    runs stop where they can no longer beat it. In an `Agent`, the paths are kept from move to move;
    after a slip, the best one is tried again from the real state.

    A cell is a state with its floats binned; in a cloned environment, an observation. An action's
    `visits` count the cells that it leads to.

    Attributes:
        cells: About how many there should be, which sets the width of the bins. None finds it from
            the budget.
        run_length: The most steps in a run.
    """

    cells: int | None = None
    run_length: int = 20

    _takes_sampled_actions: ClassVar[bool] = True
    _takes_games: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_int("run_length", self.run_length, 1, 10_000)
        if self.cells is not None:
            check_int("cells", self.cells, 1, MAX_NODES)

    def search(
        self, model: Model, state: State, *, seed: Seed = None, reuse: Archived | None = None
    ) -> Archived:
        """`plan`, but keeping the archive, and starting from the one in `reuse`."""
        check_reuse(reuse, Archived)
        rng = as_generator(seed)
        engine = self._engine(model, state, rng)
        earlier = reuse if reuse is not None and reuse._model is model else None
        rounds = _Rounds(self, engine, model, earlier)
        stopped_by = spend(self._budget(), engine.sim.meter, rounds.run_slice)
        decision, plan = decide(engine, rounds.archive, stopped_by, rng)
        return Archived(decision, model, rounds, plan)


class _Rounds:
    archive: Archive

    def __init__(
        self, planner: ArchiveSearch, engine: Engine, model: Any, earlier: Archived | None
    ) -> None:
        self._planner, self._engine = planner, engine
        self._calls_a_move = planner._expected_calls(earlier.decision if earlier else None)
        self._bins: float = earlier._rounds._bins if earlier else _FIRST_BINS
        self._calls_before: int = earlier._rounds._calls if earlier else 0
        plan = earlier._plan[1 : 1 + int(self._calls_a_move) // 2] if earlier else []
        cells = self._cells(engine.root, earlier._rounds.archive.cells if earlier else None)
        is_kept = earlier and self._can_keep(earlier, model)
        self._start(earlier._rounds.archive if earlier and is_kept else self._empty(cells, 1), plan)
        self.archive.status.is_plan_due = len(plan) > 0 and self.archive.status.nodes == 1

    def run_slice(self) -> None:
        meter = self._engine.sim.meter
        if meter[STEPS] >= self.archive.status.last_step or not has_room(self.archive):
            self._start(self.archive, [])
        self._engine.run(explore, self._engine.sim, self.archive)
        if self.archive.status.nodes > 3 * self._most_nodes // 4:
            meter[OUT_OF_MEMORY] = 1

    @property
    def _calls(self) -> int:
        """In the episode so far."""
        return self._calls_before + int(self._engine.sim.meter[STEPS])

    @property
    def _most_nodes(self) -> int:
        return min(MAX_NODES, self._engine.most_states)

    def _can_keep(self, earlier: Archived, model: Any) -> bool:
        nodes = int(earlier._rounds.archive.status.nodes)
        most = min(_MOST_NODES_KEPT_A_CALL * self._calls_a_move, self._most_nodes // 2)
        return (
            nodes <= most
            and earlier.decision.stopped_by != "memory"
            and describe(model).may_keep(nodes)
        )

    def _start(self, old: Archive, plan: list[int]) -> None:
        example = self._engine.root
        if old.status.nodes > 1:
            self._bins = self._fitted_bins(old)
            if not self._engine.compiled and not old.cells.features.size:
                example = old.nodes.state[ROOT + 1]  # A clone's root may have no observation.
        longest = min(self._calls_a_move, _LONGEST_ROUND, self._most_nodes // 4)
        calls = int(min(max(_FIRST_ROUND, self._calls // 2), longest))
        spare = 1 + len(plan) + self._planner.run_length + MOST_SWEPT_ACTIONS
        rows = int(old.status.nodes) + calls + spare
        self.archive = self._empty(self._cells(example, old.cells), rows, plan)
        refile(self._engine, old, self.archive)
        self.archive.status.last_step = self._engine.sim.meter[STEPS] + calls

    def _fitted_bins(self, old: Archive) -> float:
        share = _CELLS_A_CALL_WITH_A_GOAL if old.status.may_prune else _CELLS_A_CALL
        calls = min(self._calls, self._calls_a_move)
        if not old.status.may_prune:  # The bins may be what hides the goal, so they slowly narrow.
            calls *= (self._calls / calls) ** _NARROWING
        wanted = self._planner.cells or share * calls
        # However many floats a state has, they seldom vary in more than a few ways.
        change = (wanted / old.status.places) ** (1 / np.clip(len(old.cells.low), 1, 4))
        change = np.clip(change, 1 / _FASTEST_CHANGE, _FASTEST_CHANGE)
        return float(np.clip(self._bins * change, 1, _MOST_BINS))

    def _cells(self, example: State, earlier: Cells | None) -> Cells:
        features = features_for(self._engine, example)
        return cells_for(
            features if features.size or not earlier else earlier.features, self._bins, earlier
        )

    def _empty(self, cells: Cells, rows: int, plan: list[int] | None = None) -> Archive:
        engine, planner = self._engine, self._planner
        places = engine.table(Places, rows)
        return Archive(
            nodes=engine.table(Nodes, rows),
            places=places,
            lookup=engine.index(places.key),
            cells=cells,
            status=engine.record(Status()),
            plan=np.array(plan or [], np.int64) if engine.compiled else plan,
            order=engine.column(Longs, MOST_SWEPT_ACTIONS),
            run_length=int(planner.run_length),
            discount=float(planner.discount),
            horizon=planner._lookahead(),
        )
