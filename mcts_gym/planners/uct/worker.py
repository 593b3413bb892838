"""One UCT tree and the memory behind it."""

from typing import NamedTuple

from mcts_gym.model.protocol import Action, State
from mcts_gym.model.simulator import FINISHED
from mcts_gym.planners.links import Links
from mcts_gym.planners.uct.backups.mean import MeanBackup
from mcts_gym.planners.uct.batches.asking import Asker
from mcts_gym.planners.uct.batches.search import search_in_batches
from mcts_gym.planners.uct.growing_store import BLOCK_SIZES, GrowingStore
from mcts_gym.planners.uct.luck import NO_BRANCH, locate
from mcts_gym.planners.uct.parts import Settings
from mcts_gym.planners.uct.search import search
from mcts_gym.planners.uct.solver import forget_proofs
from mcts_gym.planners.uct.tree import PROVEN, Edges, Kept, Nodes, Path, Rows, Status, Store, Tree
from mcts_gym.planners.uct.two_big_p import TwoBigP
from mcts_gym.planners.uct.widening import OutcomeWidening
from mcts_gym.runtime.budget import UNLIMITED, Budget
from mcts_gym.runtime.engine import Engine
from mcts_gym.runtime.tables import Longs, capacity

# Past this a tree stops growing, and simulations go on refining what it holds.
MAX_NODES = 20_000_000
_ROWS_A_NODE = {"nodes": 1, "edges": 4, "kept": 1, "links": 2}
_SPARE_ROWS = 256
_SIMULATIONS_A_SECOND = 1_000_000  # Roughly, for a first size. Tables grow if there are more.
_UNUSED_ROWS = 1


class Move(NamedTuple):
    """An edge, read out. `value` is for the player to move."""

    action: Action
    value: float
    visits: int
    proven: bool
    edge: int


class Worker:
    def __init__(self, engine: Engine, settings: Settings, tree: Tree) -> None:
        self.engine, self.settings, self.tree = engine, settings, tree
        self._path = engine.table(Path, settings.horizon)
        self._asker = Asker(engine, settings) if engine.heuristics.batched() else None

    def run_slice(self) -> None:
        if isinstance(self.tree.store, GrowingStore):
            self._make_room()
        sim = self.engine.sim
        if self._asker:
            self._run_batches(self._asker)
        else:
            self.engine.run(search, sim, self.tree, self._path, self.settings)
        if self.settings.solver.is_on and (
            sim.has_hidden_randomness or (sim.meter[FINISHED] and not sim.confirm_determinism())
        ):
            self.settings = self.settings._replace(
                solver=self.settings.solver._replace(is_on=False)
            )
            forget_proofs(self.tree)
            sim.meter[FINISHED] = 0

    def moves(self, node: int) -> list[Move]:
        nodes, edges = self.tree.nodes, self.tree.edges
        first = int(nodes.first_edge[node])
        rows = slice(first, first + int(nodes.edge_count[node]))
        columns = [edges.action[rows], edges.value[rows], edges.visits[rows], edges.knowledge[rows]]
        if self.engine.compiled:
            columns = [column.tolist() for column in columns]
        return [
            Move(self.engine.model_action(action), value, visits, known == PROVEN, edge)
            for edge, (action, value, visits, known) in enumerate(zip(*columns, strict=True), first)
            if visits > 0
        ]

    def node_of(self, state: State, depth: int, branch: int = NO_BRANCH) -> int:
        """The node of a state so many steps below the root, or MISSING."""
        state, depth = self.engine.kernel_state(state), depth + self.settings.root_depth
        return int(self.engine.run(locate, self.engine.sim, self.tree, state, depth, branch))

    @property
    def root(self) -> int:
        return int(self.tree.status.root)

    def _run_batches(self, asker: Asker) -> None:
        sim = self.engine.sim
        while True:
            self.engine.run(
                search_in_batches, sim, self.tree, self._path, asker.batch, self.settings
            )
            if not self.tree.status.pending:
                return
            asker.answer()
            self._make_room()

    def _make_room(self) -> None:
        for table in _ROWS_A_NODE:
            rows, most = capacity(getattr(self.tree, table)), _most_rows(self.engine, table)
            wanted = self.tree.status.edges_wanted if table == "edges" else 0
            while getattr(self.tree.used, table) + wanted > _usable(rows) and rows < most:
                rows = min(2 * rows, most)
                self.tree = self.engine.with_room(self.tree, table, rows)
            setattr(self.tree.room, table, _usable(rows) if rows < most else UNLIMITED)


def growing_tree(engine: Engine, settings: Settings, budget: Budget, held: int = 0) -> Tree:
    """An empty tree, sized for the budget and for `held` rows that must fit from the start."""
    # Untouched pages of an array cost nothing, but every row of a list does.
    guess, most = (1 << 16, 1 << 22) if engine.compiled else (1 << 8, 1 << 10)
    if budget.seconds is not None:  # Or clearing the tables would outlast a short search.
        guess = int(min(guess, budget.seconds * _SIMULATIONS_A_SECOND))
    expected = min(budget.simulations or guess, budget.steps or most, most, MAX_NODES)
    nodes = max(min((expected + held) * 9 // 8 + _SPARE_ROWS, MAX_NODES), held + 1)
    rows = Rows(**{table: share * nodes for table, share in _ROWS_A_NODE.items()})
    widens = isinstance(settings.outcomes, OutcomeWidening)
    rows.kept = min(rows.kept, _most_rows(engine, "kept")) if widens else _UNUSED_ROWS
    if isinstance(settings.backup, MeanBackup):
        rows.links = _UNUSED_ROWS
    return _tree(engine, rows, GrowingStore(engine.column(Longs, BLOCK_SIZES)))


def fixed_table(engine: Engine, entries: int, max_actions: int) -> Tree:
    nodes = 2 * (entries // (2 * max_actions))
    if nodes == 0:
        raise ValueError(
            f"table_size must be at least {2 * max_actions} here, for each thread: a slot holds "
            f"two positions of up to {max_actions} moves each."
        )
    rows = Rows(nodes, edges=nodes * max_actions, kept=_UNUSED_ROWS, links=_UNUSED_ROWS)
    return _tree(engine, rows, TwoBigP(max_actions))


def _tree(engine: Engine, rows: Rows, store: Store) -> Tree:
    nodes = engine.table(Nodes, rows.nodes)
    return Tree(
        nodes=nodes,
        edges=engine.table(Edges, rows.edges),
        kept=engine.table(Kept, rows.kept),
        links=engine.table(Links, rows.links),
        lookup=engine.index(nodes.key if isinstance(store, GrowingStore) else nodes.key[:2]),
        store=store,
        used=engine.record(Rows(kept=1, links=1)),
        room=engine.record(rows),
        status=engine.record(Status()),
    )


def _most_rows(engine: Engine, table: str) -> int:
    most = _ROWS_A_NODE[table] * MAX_NODES
    return min(most, engine.most_states) if table == "kept" else most


def _usable(rows: int) -> int:
    """A margin is left for the simulation under way, which may add several rows."""
    return rows - rows // 9
