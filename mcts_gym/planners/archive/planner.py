"""ArchiveSearch's settings, its rounds and its answer."""

import dataclasses
import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mcts_gym.arguments import Seed, as_generator, check_int, check_optional_int
from mcts_gym.model.protocol import Action, Model, State
from mcts_gym.model.simulator import OUT_OF_MEMORY, STEPS
from mcts_gym.planners.archive import paths
from mcts_gym.planners.archive.paths import ROOT, Archive, Binning
from mcts_gym.planners.archive.search import MOST_SWEPT_ACTIONS, explore, has_room, rebuild
from mcts_gym.planners.base import Estimate, RememberingPlanner, best_of, decision_from
from mcts_gym.planners.features import features_for
from mcts_gym.runtime.budget import spend
from mcts_gym.runtime.compiled_engine import run_compiled
from mcts_gym.runtime.decision import Decision, Search
from mcts_gym.runtime.engine import Engine
from mcts_gym.runtime.planner import check_reuse
from mcts_gym.runtime.tables import Longs

MAX_NODES = 4_000_000
_FIRST_ROUND, _LONGEST_ROUND = 50, 500_000
# Few cells carry the search far. Once there is a goal, more tell close rivals apart.
_CELLS_PER_CALL, _CELLS_PER_CALL_WITH_GOAL = 0.03, 0.1
_FIRST_BINS, _MOST_BINS, _FASTEST_CHANGE = 2.0, 10_000.0, 1.4
_NARROWING = 0.25
_MOST_NODES_KEPT_PER_CALL = 20  # Or copying them would outgrow a move's budget.


@dataclass(frozen=True, eq=False)
class Archived(Search):
    """What one ArchiveSearch has found. Give it to the next as `reuse`."""

    _model: Model = dataclasses.field(repr=False)
    _rounds: "_ArchiveRounds" = dataclasses.field(repr=False)
    _plan: list[int] = dataclasses.field(repr=False)


@dataclass(frozen=True, kw_only=True, repr=False)
class ArchiveSearch(RememberingPlanner):
    """The exploration of "First return, then explore" (Ecoffet et al., 2021), for sparse rewards
    without noise.

    It keeps the best path to each cell of states. A simulation goes back to a seldom seen cell, and
    plays a short run of mostly repeated actions from there. Once a path has reached a goal, most
    runs stop where they can no longer beat it. In an `Agent`, the paths are kept from move to move;
    if the real state is not on them, the best one is tried again from there.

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
    _least_calls_to_compile: ClassVar[int] = 0  # Its loops over floats are too slow in Python.

    def __post_init__(self) -> None:
        super().__post_init__()
        check_int("run_length", self.run_length, 1, 10_000)
        check_optional_int("cells", self.cells, 1, MAX_NODES)

    def search(
        self, model: Model, state: State, *, seed: Seed = None, reuse: Archived | None = None
    ) -> Archived:
        """Plan, starting from the archive in `reuse` if there is one, and return the new one."""
        check_reuse(reuse, Archived)
        rng = as_generator(seed)
        engine = self._engine(model, state, rng)
        earlier = reuse if reuse is not None and reuse._model is model else None
        rounds = _ArchiveRounds(self, engine, earlier)
        stopped_by = spend(self._budget(), engine.sim.meter, rounds.run_slice)
        decision, plan = decide(engine, rounds.archive, stopped_by, rng)
        return Archived(decision, model, rounds, plan)


class _ArchiveRounds:
    """The rounds of one search. Between two, the bins are fitted and the archive is rebuilt."""

    archive: Archive

    def __init__(self, planner: ArchiveSearch, engine: Engine, earlier: Archived | None) -> None:
        self._planner, self._engine = planner, engine
        self._most_nodes = min(MAX_NODES, engine.most_states)
        self._calls_per_move = planner._expected_calls(earlier.decision if earlier else None)
        self._bins: float = earlier._rounds._bins if earlier else _FIRST_BINS
        self._calls_before: int = earlier._rounds._calls if earlier else 0
        plan = earlier._plan[1 : 1 + int(self._calls_per_move) // 2] if earlier else []
        binning = self._binning(engine.root, earlier._rounds.archive.binning if earlier else None)
        kept = earlier._rounds.archive if earlier and self._can_keep(earlier) else None
        self._start(kept or self._empty(binning, 1, []), plan)
        self.archive.status.replays_plan = len(plan) > 0 and self.archive.status.node_count == 1

    def run_slice(self) -> None:
        meter = self._engine.sim.meter
        if meter[STEPS] >= self.archive.status.last_step or not has_room(self.archive):
            self._start(self.archive, [])
        self._engine.run_with_callbacks(explore, self._engine.sim, self.archive)
        if self.archive.status.node_count > 3 * self._most_nodes // 4:
            meter[OUT_OF_MEMORY] = 1

    @property
    def _calls(self) -> int:
        """The calls of the model in the episode so far."""
        return self._calls_before + int(self._engine.sim.meter[STEPS])

    def _can_keep(self, earlier: Archived) -> bool:
        nodes = int(earlier._rounds.archive.status.node_count)
        most = min(_MOST_NODES_KEPT_PER_CALL * self._calls_per_move, self._most_nodes // 2)
        was_full = earlier.decision.stopped_by == "memory"
        return nodes <= most and not was_full and self._engine.description.may_keep(nodes)

    def _start(self, old: Archive, plan: list[int]) -> None:
        """Begin a round, in a new archive that holds the best of the old one's paths."""
        example = self._engine.root
        if old.status.node_count > 1:
            self._bins = self._fitted_bins(old)
            if not len(old.binning.low):  # A clone's root may have no observation.
                example = self._engine.state_in(old.nodes.state, ROOT + 1)
        longest = min(self._calls_per_move, _LONGEST_ROUND, self._most_nodes // 4)
        calls = int(min(max(_FIRST_ROUND, self._calls // 2), longest))
        spare = 1 + len(plan) + self._planner.run_length + MOST_SWEPT_ACTIONS
        rows = int(old.status.node_count) + calls + spare
        self.archive = self._empty(self._binning(example, old.binning), rows, plan)
        rebuild(self._engine, old, self.archive)
        self.archive.status.last_step = self._engine.sim.meter[STEPS] + calls

    def _fitted_bins(self, old: Archive) -> float:
        """Return the bins for each float that bring the cells nearer to the number wanted."""
        cells_per_call = _CELLS_PER_CALL_WITH_GOAL if old.status.may_prune else _CELLS_PER_CALL
        calls = min(self._calls, self._calls_per_move)
        if not old.status.may_prune:  # The bins may be what hides the goal, so they slowly narrow.
            calls *= (self._calls / calls) ** _NARROWING
        wanted = self._planner.cells or cells_per_call * calls
        # However many floats a state has, they seldom vary in more than a few ways.
        change = (wanted / old.status.cell_count) ** (1 / np.clip(len(old.binning.low), 1, 4))
        change = np.clip(change, 1 / _FASTEST_CHANGE, _FASTEST_CHANGE)
        return float(np.clip(self._bins * change, 1, _MOST_BINS))

    def _binning(self, example: State, earlier: Binning | None) -> Binning:
        features = features_for(self._engine, example)
        features = features if len(features.floats) or not earlier else earlier.features
        return paths.fitted_binning(features, self._bins, earlier)

    def _empty(self, binning: Binning, rows: int, plan: list[int]) -> Archive:
        engine, planner = self._engine, self._planner
        cells = engine.table(paths.Cells, rows)
        return Archive(
            nodes=engine.table(paths.PathNodes, rows),
            cells=cells,
            lookup=engine.index(cells.key),
            binning=binning,
            status=engine.record(paths.ArchiveStatus()),
            plan=engine.as_column(np.array(plan, np.int64)),
            order=engine.column(Longs, MOST_SWEPT_ACTIONS),
            run_length=int(planner.run_length),
            discount=float(planner.discount),
            horizon=planner._lookahead(),
        )


def decide(
    engine: Engine, archive: Archive, stopped_by: str, rng: np.random.Generator
) -> tuple[Decision, list[int]]:
    """Return the decision, and the `random_u32` of each step of the path that it means to follow.

    With no promising path it goes where most cells lie, since only those will be kept.
    """
    sim, nodes, valued = engine.sim, archive.nodes, paths.value_paths(archive)
    parents = np.array(nodes.parent[: archive.status.node_count], np.int32)
    actions: dict[Action, int] = {}
    branches = np.full(len(parents), -1)  # The number of each path's first action.
    for child in np.flatnonzero(parents == ROOT)[1:]:
        action = engine.model_action(nodes.action[child])
        branches[child] = actions.setdefault(action, len(actions))
    run_compiled(pass_labels_down, parents, branches)
    held = branches[archive.cells.node[: archive.status.cell_count]]
    counts = np.bincount(held[held >= 0], minlength=len(actions))
    values = np.full(len(actions), -math.inf)
    np.maximum.at(values, branches[1:], valued.value[1:])
    node = valued.best
    if valued.is_promising or not counts.any():
        values[branches[node]] = valued.value[node]
    else:
        node = int(np.flatnonzero(branches == best_of(counts, rng))[-1])
    estimates = list(map(Estimate, actions, values.tolist(), counts.tolist()))
    chosen, path = estimates[branches[node]], []
    while node != ROOT:
        path.append(node)
        node = int(parents[node])
    later = (engine.model_action(nodes.action[node]) for node in path[-2::-1])
    decision = decision_from(estimates, chosen, [sim.meter], stopped_by, later)
    return decision, [int(nodes.random_u32[node]) for node in reversed(path)]


def pass_labels_down(parents: np.ndarray, labels: np.ndarray) -> None:
    for node in range(1, len(parents)):
        if parents[node] != ROOT:
            labels[node] = labels[parents[node]]
