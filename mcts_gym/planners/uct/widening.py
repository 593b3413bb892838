"""Progressive widening ("Continuous Upper Confidence Trees").

Where actions or outcomes never repeat, a node keeps only a slowly growing number of them, so that
each is visited again and the tree deepens.
"""

from typing import Any, NamedTuple

from mcts_gym.jit import jitable
from mcts_gym.model.compiled import CompiledModel
from mcts_gym.model.layout import holds_floats
from mcts_gym.model.protocol import State
from mcts_gym.model.simulator import Simulator
from mcts_gym.planners.uct.parts import Outcomes
from mcts_gym.planners.uct.tree import Tree, append_untried_edge
from mcts_gym.runtime.index import MISSING

_WIDTH_AT_FIRST_VISIT = 2.0
_OUTCOME_WIDENING = 0.3


@jitable
def may_widen(present: int, visits: int, exponent: float) -> bool:
    return bool(present < _WIDTH_AT_FIRST_VISIT * (visits or 1) ** exponent)


@jitable
class ActionWidening(NamedTuple):
    exponent: float
    least_actions: int  # A node with fewer tries them all at once.

    def untried_edge(self, sim: Simulator, tree: Tree, node: int, state: State) -> int:
        """A new edge if the node may have another, or else MISSING."""
        nodes, tried = tree.nodes, tree.nodes.edge_count[node]
        is_due = nodes.action_count[node] < self.least_actions or may_widen(
            tried, nodes.visits[node], self.exponent
        )
        if is_due and tree.store.reserve_edges(tree, node, tried + 1):
            return append_untried_edge(sim, tree, node, state)
        return MISSING


@jitable
class AllOutcomes(NamedTuple):
    def keep(self, sim: Simulator, tree: Tree, edge: int, state: State) -> State:
        return state


@jitable
class OutcomeWidening(NamedTuple):
    exponent: float

    def keep(self, sim: Simulator, tree: Tree, edge: int, state: State) -> State:
        """The state just sampled, or if it is new and the edge has enough, an earlier one instead.

        Each outcome that has come twice is a sign that there are few in all, and makes room for
        two more, so a die's faces are soon all kept. Rewards and endings are always the fresh
        sample's.
        """
        kept, first = tree.kept, tree.edges.first_kept[edge]
        row, crowding, draws = first, 0, 0
        while row != 0:
            if sim.holds(kept.state, row, state):
                kept.draws[row] += 1
                return state
            crowding += 1 if kept.draws[row] == 1 else -1
            draws, row = draws + kept.draws[row], kept.following[row]
        if may_widen(crowding, tree.edges.visits[edge], self.exponent):
            row = tree.used.kept
            if row < len(kept.draws):
                tree.used.kept += 1
                sim.store(kept.state, row, state)
                kept.draws[row], kept.following[row] = 1, first
                tree.edges.first_kept[edge] = row
            return state
        left, row = int(sim.random() * draws), first
        while left >= kept.draws[row]:
            left, row = left - kept.draws[row], kept.following[row]
        return sim.load(kept.state, row)


def outcomes_for(model: Any, root: State, exponent: float | None = None) -> Outcomes:
    if exponent is None:
        # Such states usually recur, and keeping them would slow the fastest searches.
        is_int = isinstance(model, CompiledModel) and not holds_floats(root)
        exponent = 1 if is_int else _OUTCOME_WIDENING
    return AllOutcomes() if exponent == 1 else OutcomeWidening(float(exponent))
