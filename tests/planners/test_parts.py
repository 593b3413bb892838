"""What the search offers to the next algorithm that is built from it."""

from typing import NamedTuple

import numpy as np

from mcts_gym.jit import jitable
from mcts_gym.planners import UCT
from mcts_gym.planners.uct.search import back_up, descend, evaluate
from mcts_gym.planners.uct.selection import UCB1
from mcts_gym.planners.uct.tree import Path
from mcts_gym.runtime.index import MISSING
from tests.toy_models import Scripted


def test_descents_can_wait_and_be_backed_up_in_any_order():
    """The root's edges move three times while the first descents wait."""
    moves = {"start": {n: (n, n) for n in range(12)}}
    model = Scripted(moves | {n: {"cash": ("end", 100 * n)} for n in range(12)})
    worker = UCT(simulations=1).search(model, "start", seed=0)._shown
    sim, tree, settings = worker.engine.sim, worker.tree, worker.settings
    paths = [worker.engine.table(Path, 2) for _ in range(11)]
    leaves = [descend(sim, tree, path, settings) for path in paths]
    values = [
        evaluate(sim, tree, p, settings, leaf)[0] for p, leaf in zip(paths, leaves, strict=True)
    ]
    for at in np.random.default_rng(0).permutation(11):
        back_up(sim, tree, paths[at], settings, leaves[at], values[at])
    found = {move.action: (move.value, move.visits) for move in worker.moves(worker.root)}
    assert found == {n: (101 * n, 1) for n in range(12)}


@jitable
class InTurn(NamedTuple):
    usual: UCB1

    def expand(self, sim, tree, node, state):
        return self.usual.expand(sim, tree, node, state)

    def choose(self, sim, tree, node, depth):
        count = tree.nodes.edge_count[node]
        return tree.nodes.first_edge[node] + tree.nodes.visits[node] % count if count else MISSING

    def bonus_factor(self, sim, tree, edge, depth):
        return 0.0


def test_a_selection_rule_needs_no_change_to_the_loop():
    class Even(UCT):
        def _selection(self, *arguments, **options):
            return InTurn(super()._selection(*arguments, **options))

    model = Scripted({"start": {n: ("end", n) for n in range(3)}})
    assert Even(simulations=300).plan(model, "start", seed=0).visits == {0: 100, 1: 100, 2: 100}
