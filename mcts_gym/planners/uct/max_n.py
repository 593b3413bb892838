"""UCT for games that pay each player. Every node maximises the return of the player to move.

Descents and rollouts are those of `search`. Only the backup differs, and so games for two zero-sum
players pay nothing for it.
"""

from dataclasses import dataclass
from typing import NamedTuple

from mcts_gym.jit import jitable
from mcts_gym.model.protocol import State
from mcts_gym.model.simulator import FINISHED, SIMULATIONS, STEPS, Column, MaxNSimulator
from mcts_gym.planners.uct.parts import OutcomeRule, TreeSettings
from mcts_gym.planners.uct.search import (
    Leaf,
    count_visit,
    descend,
    evaluate,
    is_exact,
    may_descend,
    note_child,
    place_root,
)
from mcts_gym.planners.uct.tree import ESTIMATED, SETTLED, UNVISITED_BONUS, Path, Tree, edges_of
from mcts_gym.runtime.budget import may_continue
from mcts_gym.runtime.engine import Engine
from mcts_gym.runtime.index import MISSING
from mcts_gym.runtime.tables import Floats, Ints


@dataclass(slots=True)
class LogStatus:
    depth: int = 0  # The steps that are logged. The simulator has the returns from there on.


@jitable
class TurnLog(NamedTuple):
    """An `OutcomeRule` that also logs a descent: what each step paid, and who is to move next."""

    outcomes: OutcomeRule
    discount: float
    movers: Column[int]
    rewards: Column[float]  # For each step, one for each player.
    returns: Column[float]
    status: LogStatus

    def begin(self, sim: MaxNSimulator, state: State, depth: int) -> None:
        self.movers[depth], self.status.depth = sim.player(state), depth
        sim.start_returns(self.discount)

    def keep(self, sim: MaxNSimulator, tree: Tree, edge: int, state: State) -> State:
        state = self.outcomes.keep(sim, tree, edge, state)
        count, depth = len(self.returns), self.status.depth
        for player in range(count):
            self.rewards[depth * count + player] = sim.return_of(player)
        self.begin(sim, state, depth + 1)
        return state

    def movers_return(self, sim: MaxNSimulator, depth: int) -> float:
        """Return what the mover at a depth has earned since. Ask for the deepest first."""
        returns, count = self.returns, len(self.returns)
        for player in range(count):
            if depth == self.status.depth:
                returns[player] = sim.return_of(player)
            else:
                reward = self.rewards[depth * count + player]
                returns[player] = reward + self.discount * returns[player]
        return returns[self.movers[depth]]


def logged_turns(engine: Engine, settings: TreeSettings) -> TurnLog:
    count, steps = engine.description.player_count, settings.horizon + 1
    return TurnLog(
        settings.outcomes,
        settings.discount,
        movers=engine.column(Ints, steps),
        rewards=engine.column(Floats, steps * count),
        returns=engine.column(Floats, count),
        status=engine.record(LogStatus()),
    )


def search_max_n(sim: MaxNSimulator, tree: Tree, path: Path, settings: TreeSettings) -> None:
    """Do as `search` does. The settings' rule for outcomes must be a `TurnLog`."""
    log: TurnLog = settings.outcomes  # type: ignore[assignment]
    place_root(sim, tree, path, settings)
    while may_continue(sim.meter) and may_descend(tree):
        log.begin(sim, sim.root, 0)
        leaf = descend(sim, tree, path, settings)
        if evaluate(sim, tree, path, settings, leaf)[1]:
            back_up_each(sim, tree, path, settings, leaf, log)
    sim.meter[FINISHED] |= tree.nodes.proven[tree.status.root]


@jitable
def back_up_each(
    sim: MaxNSimulator, tree: Tree, path: Path, settings: TreeSettings, leaf: Leaf, log: TurnLog
) -> None:
    """Give each node of a path its own player's return.

    That return is exact if the steps below were deterministic, and each was proven to be the best.
    """
    nodes, edges, backup = tree.nodes, tree.edges, settings.backup
    sim.meter[SIMULATIONS] += 1
    tree.status.finished_steps = sim.meter[STEPS]
    exact = is_exact(tree, leaf)
    if leaf.depth == log.status.depth:
        value = log.movers_return(sim, leaf.depth)
        if leaf.node != MISSING and not exact:
            count_visit(tree, leaf.node, value)
            backup.update_node(tree, leaf.node, value)
    for depth in range(leaf.depth - 1, -1, -1):
        node, value = path.node[depth], log.movers_return(sim, depth)
        edge = nodes.first_edge[node] + path.edge_offset[depth]
        count_visit(tree, node, value)
        backup.update_node(tree, node, value)
        edges.visits[edge] += 1
        note_child(tree, edge, leaf.node if depth + 1 == leaf.depth else path.node[depth + 1])
        exact = exact and edges.proof[edge] != ESTIMATED
        if exact:
            edges.value[edge], edges.proof[edge] = value, SETTLED
            # At the root there is no parent to learn from a settled edge, so it is taken no more.
            edges.bonus_factor[edge] = 0.0 if depth else -UNVISITED_BONUS
            best = proven_best(tree, node)
            exact = best == edge
            nodes.proven[node] = depth == 0 and best != MISSING
        elif edges.proof[edge] != SETTLED:
            backup.update_edge(tree, node, edge, MISSING, value, 0.0)
            edges.bonus_factor[edge] = settings.selection.bonus_factor(sim, tree, edge, depth)


@jitable
def proven_best(tree: Tree, node: int) -> int:
    """Return the edge that selection will take from now on if all are settled, or else MISSING."""
    nodes, edges, best = tree.nodes, tree.edges, MISSING
    if nodes.edge_count[node] < nodes.action_count[node]:
        return MISSING
    for edge in edges_of(nodes, node):
        if edges.proof[edge] != SETTLED:
            return MISSING
        if best == MISSING or edges.value[edge] > edges.value[best]:
            best = edge
    return best
