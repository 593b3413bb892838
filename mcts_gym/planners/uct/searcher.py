"""Running one of UCT's trees, and reading a decision from the roots of several.

The trees of a team share nothing (root parallelisation), so that a seed still fixes the result.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from mcts_gym.model.protocol import Action, State, listed_actions
from mcts_gym.model.simulator import FINISHED, Meter
from mcts_gym.planners.base import Estimate, best_of, decision_from, standard_error
from mcts_gym.planners.uct.backups import MeanBackup
from mcts_gym.planners.uct.batches import LeafBatcher, search_in_batches
from mcts_gym.planners.uct.max_n import logged_turns, search_max_n
from mcts_gym.planners.uct.parts import TreeSettings, forget_proofs
from mcts_gym.planners.uct.search import NO_BRANCH, locate, search
from mcts_gym.planners.uct.selection import AllOutcomes
from mcts_gym.planners.uct.tree import (
    PROVEN,
    GrowingStore,
    Path,
    Tree,
    TreeRows,
    TwoBigP,
    edges_of,
    empty_tree,
)
from mcts_gym.runtime.budget import UNLIMITED, Budget, spend
from mcts_gym.runtime.decision import Decision
from mcts_gym.runtime.engine import Engine
from mcts_gym.runtime.index import MISSING
from mcts_gym.runtime.tables import Longs, capacity
from mcts_gym.runtime.team import Kept

# Past this a tree stops growing, and simulations go on refining what it holds.
MAX_NODES = 20_000_000
_ROWS_PER_NODE = {"nodes": 1, "edges": 4, "kept": 1, "links": 2}
_SPARE_ROWS = 256
_SIMULATIONS_PER_SECOND = 1_000_000  # A guess, for the tables' first size.
_UNUSED_ROWS = 1
_BLOCK_SIZES = 32  # The powers of two that a block of edges may have as its size.


class TriedAction(NamedTuple):
    """An edge's statistics, read out of the tables. `value` is for the player to move."""

    action: Action
    value: float
    visits: int
    proven: bool
    edge: int
    total: float


class Searcher:
    """One tree, with the engine and the settings that search it."""

    def __init__(self, engine: Engine, settings: TreeSettings, tree: Tree) -> None:
        self.engine, self.settings, self.tree = engine, settings, tree
        self._path = engine.table(Path, settings.horizon)
        self._batcher = LeafBatcher(engine, settings) if engine.heuristics.batched() else None
        pays_each = engine.description.pays_each_player
        self._turns: Any = logged_turns(engine, settings) if pays_each else None
        if isinstance(tree.store, GrowingStore):  # A fixed table promises to bound the memory.
            engine.remember_steps()

    def run_slice(self) -> None:
        """Search for one slice of the budget. Proofs are dropped if the model turns out random."""
        if isinstance(self.tree.store, GrowingStore):
            self._make_room()
        sim = self.engine.sim
        if self._batcher:
            self._run_batches(self._batcher)
        elif self._turns is not None:
            settings = self.settings._replace(outcomes=self._turns)
            self.engine.run(search_max_n, sim, self.tree, self._path, settings)
        elif isinstance(self.tree.store, GrowingStore):
            self.engine.run_with_callbacks(search, sim, self.tree, self._path, self.settings)
        else:  # A fixed table hashes a Python model's states in Python.
            self.engine.run(search, sim, self.tree, self._path, self.settings)
        if self.settings.solver.is_on and (
            sim.has_hidden_randomness or (sim.meter[FINISHED] and not sim.confirm_determinism())
        ):
            solver = self.settings.solver._replace(is_on=False)
            self.settings = self.settings._replace(solver=solver)
            forget_proofs(self.tree)
            sim.meter[FINISHED] = 0

    def moves(self, node: int) -> list[TriedAction]:
        """Return the actions that have been tried at a node."""
        nodes, edges = self.tree.nodes, self.tree.edges
        first = int(nodes.first_edge[node])
        rows = slice(first, first + int(nodes.edge_count[node]))
        columns = [
            each[rows]
            for each in (edges.action, edges.value, edges.visits, edges.proof, edges.total)
        ]
        # Python's own numbers are quicker to read one by one, and to hand to the user.
        columns = [each.tolist() if isinstance(each, np.ndarray) else each for each in columns]
        name = self.engine.model_action
        return [
            TriedAction(name(action), value, visits, known >= PROVEN, edge, total)
            for edge, action, value, visits, known, total in zip(itertools.count(first), *columns)
            if visits > 0
        ]

    def error_of(self, move: TriedAction) -> float | None:
        """Return the standard error of an action's value, or None if that is no mean."""
        if not isinstance(self.settings.backup, MeanBackup):
            return None
        return 0.0 if move.proven else standard_error(move.total, move.visits)

    def ranking(self, node: int) -> Callable[[int], tuple[bool, float, float]]:
        """Return the key by which a node's best edge is the greatest."""
        edges = self.tree.edges
        if self.tree.nodes.proven[node]:
            return lambda edge: (edges.proof[edge] >= PROVEN, edges.value[edge], 0)
        return lambda edge: (False, edges.visits[edge], edges.value[edge])

    def line_after(self, action: Action, moves: list[TriedAction]) -> Iterator[Action]:
        """Follow one of the root's moves by the best action in each most visited outcome."""
        tree = self.tree
        edge = next((move.edge for move in moves if move.action == action), MISSING)
        while edge != MISSING and (node := tree.store.child_of(tree, edge)) != MISSING:
            edge = max(edges_of(tree.nodes, node), key=self.ranking(node), default=MISSING)
            if edge == MISSING or tree.edges.visits[edge] == 0:
                return
            yield self.engine.model_action(tree.edges.action[edge])

    def estimate(self, move: TriedAction) -> Estimate:
        """Return one of the root's moves as a decision lists it."""
        value = int(self.tree.nodes.sign[self.root]) * move.value
        return Estimate(move.action, value, move.visits, self.error_of(move))

    def node_of(self, state: State, depth: int, branch: int = NO_BRANCH) -> int:
        """Return the node of a state so many steps below the root, or MISSING."""
        state, depth = self.engine.kernel_state(state), depth + self.settings.root_depth
        return int(self.engine.run(locate, self.engine.sim, self.tree, state, depth, branch))

    @property
    def root(self) -> int:
        return int(self.tree.status.root)

    def _run_batches(self, batcher: LeafBatcher) -> None:
        engine, batch = self.engine, batcher.batch
        while True:
            engine.run(search_in_batches, engine.sim, self.tree, self._path, batch, self.settings)
            if not self.tree.status.pending:
                return
            batcher.answer()
            self._make_room()

    def _make_room(self) -> None:
        for table in _ROWS_PER_NODE:
            rows, most = capacity(getattr(self.tree, table)), _most_rows(self.engine, table)
            wanted = self.tree.status.edges_wanted if table == "edges" else 0
            while getattr(self.tree.used, table) + wanted > _usable(rows) and rows < most:
                rows = min(2 * rows, most)
                self.tree = self.engine.with_room(self.tree, table, rows)
            setattr(self.tree.room, table, _usable(rows) if rows < most else UNLIMITED)


def new_searcher(
    engine: Engine, settings: TreeSettings, budget: Budget, entries: int | None
) -> Searcher:
    """Return a searcher with an empty tree, which grows unless it is to have so many `entries`."""
    if entries is not None:
        return Searcher(engine, settings, _fixed_table(engine, entries))
    has_prior = engine.heuristics.prior is not None
    root_edges = len(listed_actions(engine.description.model, engine.root)) if has_prior else 0
    return Searcher(engine, settings, growing_tree(engine, settings, budget, root_edges))


def growing_tree(engine: Engine, settings: TreeSettings, budget: Budget, held: int = 0) -> Tree:
    """Return an empty tree, sized for the budget and for `held` rows that must fit at once."""
    # Untouched pages of an array cost nothing, but every row of a list does.
    guess, most = (1 << 16, 1 << 22) if engine.compiled else (1 << 8, 1 << 10)
    if budget.seconds is not None:  # Or clearing the tables would outlast a short search.
        guess = int(min(guess, budget.seconds * _SIMULATIONS_PER_SECOND))
    expected = min(budget.simulations or guess, budget.steps or most, most, MAX_NODES)
    nodes = max(min((expected + held) * 9 // 8 + _SPARE_ROWS, MAX_NODES), held + 1)
    rows = TreeRows(**{table: each * nodes for table, each in _ROWS_PER_NODE.items()})
    widens = not isinstance(settings.outcomes, AllOutcomes)
    rows.kept = min(rows.kept, _most_rows(engine, "kept")) if widens else _UNUSED_ROWS
    if isinstance(settings.backup, MeanBackup):
        rows.links = _UNUSED_ROWS
    return empty_tree(engine, rows, GrowingStore(engine.column(Longs, _BLOCK_SIZES)))


def _fixed_table(engine: Engine, entries: int) -> Tree:
    """Return an empty TwoBigP table of about so many (position, move) entries."""
    description = engine.description
    if description.samples_actions:
        raise ValueError("table_size needs a list of actions, and these are continuous.")
    max_actions = description.max_actions or len(listed_actions(description.model, engine.root))
    nodes = 2 * (entries // (2 * max_actions))
    if nodes == 0:
        raise ValueError(
            f"table_size must be at least {2 * max_actions} here, for each thread: a slot holds "
            f"two positions of up to {max_actions} moves each."
        )
    rows = TreeRows(nodes, edges=nodes * max_actions, kept=_UNUSED_ROWS, links=_UNUSED_ROWS)
    return empty_tree(engine, rows, TwoBigP(max_actions))


def _most_rows(engine: Engine, table: str) -> int:
    most = _ROWS_PER_NODE[table] * MAX_NODES
    return min(most, engine.most_states) if table == "kept" else most


def _usable(rows: int) -> int:
    """Return a table's rows less a margin, since the simulation under way may add several."""
    return rows - rows // 9


class GrownTree(NamedTuple):
    """A tree once its budget is spent, and what a decision needs of it."""

    searcher: Kept[Searcher]
    moves: list[TriedAction]  # Those of its root.
    meter: Meter
    stopped_by: str


def grow(searcher: Searcher, budget: Budget) -> GrownTree:
    meter = searcher.engine.sim.meter
    stopped_by = spend(budget, meter, searcher.run_slice)
    return GrownTree(Kept(searcher), searcher.moves(searcher.root), meter, stopped_by)


def decide(
    first: Searcher, trees: list[GrownTree], answer: str, rng: np.random.Generator
) -> Decision:
    """Pool the roots of some trees, and choose an action as `UCT.answer` says."""
    sign = int(first.tree.nodes.sign[first.root])
    worst = -first.settings.solver.best_possible(-sign)
    moves, reasons = _pooled([each.moves for each in trees]), [each.stopped_by for each in trees]
    stopped_by = "solved" if "solved" in reasons else reasons[0]
    # Once the root is proven, no estimate can be better, however high an evaluator has put it.
    candidates = [move for move in moves if move.proven or stopped_by != "solved"]
    chosen = _choose(candidates, answer, worst, rng)
    estimates, meters = list(map(first.estimate, moves)), [each.meter for each in trees]
    later = first.line_after(chosen.action, trees[0].moves)
    return decision_from(estimates, first.estimate(chosen), meters, stopped_by, later)


def _choose(
    moves: list[TriedAction], answer: str, worst: float, rng: np.random.Generator
) -> TriedAction:
    """Return the top-ranked estimated move, unless a proven one is at least as good."""
    finalists = []
    if estimated := [move for move in moves if not move.proven]:
        ranks = [(move.visits if answer == "visits" else 0, move.value) for move in estimated]
        finalists.append(estimated[best_of(ranks, rng)])
    if proven := [move for move in moves if move.proven]:
        finalists.append(proven[best_of((move.value for move in proven), rng)])
    # A tie goes to the proven move, unless it is a proven loss.
    return max(finalists, key=lambda move: (move.value, move.proven != (move.value <= worst)))


def _pooled(roots: list[list[TriedAction]]) -> list[TriedAction]:
    """Return one entry for each action. Sampled actions can repeat even within one tree."""
    merged: dict[Action, TriedAction] = {}
    for move in (move for root in roots for move in root):
        other = merged.setdefault(move.action, move)
        if other is not move:
            visits = other.visits + move.visits
            pooled = other.value + (move.value - other.value) * move.visits / visits
            value = other.value if other.proven else move.value if move.proven else pooled
            proven = other.proven or move.proven
            between = (move.value - other.value) ** 2 * move.visits * other.visits / visits
            total = other.total + move.total + between
            merged[move.action] = TriedAction(move.action, value, visits, proven, MISSING, total)
    return list(merged.values())
