"""Progressive widening ("Continuous Upper Confidence Trees").

Where actions or outcomes never repeat, a node keeps only a slowly growing number of them, so that
each is visited again and the tree deepens.
"""

from mcts_gym.core.jit import jitable
from mcts_gym.core.model import State
from mcts_gym.core.simulator import Simulator
from mcts_gym.core.states import load_state, store_state
from mcts_gym.planners.uct.tree import OUTCOMES, Tree

WIDTH_AT_FIRST_VISIT = 2.0


@jitable
def may_widen(present: int, visits: int, exponent: float) -> bool:
    return present < WIDTH_AT_FIRST_VISIT or present < WIDTH_AT_FIRST_VISIT * visits**exponent


@jitable
def widened_step(
    sim: Simulator, tree: Tree, edge: int, state: State, exponent: float
) -> tuple[State, float, bool, bool]:
    """A fresh sample of an edge, or one of its earlier outcomes if it has enough of them.

    The last flag is true for a fresh sample. With few possible outcomes, all soon are.
    """
    edges, outcomes = tree.edges, tree.outcomes
    kinds = draws = 0
    row = edges.first_outcome[edge]
    while row != 0:
        kinds, draws = kinds + 1, draws + outcomes.draws[row]
        row = outcomes.following[row]
    if may_widen(kinds, edges.visits[edge] + 1, exponent):
        after, reward, terminated = sim.step(state, edges.action[edge])
        record_outcome(tree, edge, after, reward, terminated)
        return after, reward, terminated, True
    left = int(sim.random() * draws)
    row = edges.first_outcome[edge]
    while left >= outcomes.draws[row]:
        left -= outcomes.draws[row]
        row = outcomes.following[row]
    after = load_state(outcomes.state, row, state)
    return after, outcomes.reward[row], outcomes.terminated[row] != 0, False


@jitable
def record_outcome(tree: Tree, edge: int, state: State, reward: float, terminated: bool) -> None:
    """All endings count as one outcome, since nothing follows them."""
    outcomes = tree.outcomes
    row = tree.edges.first_outcome[edge]
    while row != 0:
        if terminated == (outcomes.terminated[row] != 0) and (
            terminated or load_state(outcomes.state, row, state) == state
        ):
            outcomes.draws[row] += 1
            outcomes.reward[row] += (reward - outcomes.reward[row]) / outcomes.draws[row]
            return
        row = outcomes.following[row]
    row = tree.counters[OUTCOMES]
    if row < len(outcomes.reward):
        tree.counters[OUTCOMES] += 1
        store_state(outcomes.state, row, state)
        outcomes.reward[row], outcomes.terminated[row], outcomes.draws[row] = reward, terminated, 1
        outcomes.following[row] = tree.edges.first_outcome[edge]
        tree.edges.first_outcome[edge] = row
