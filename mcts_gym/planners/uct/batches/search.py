"""Gather several leaves, have them valued together, and back them all up."""

from mcts_gym.jit import jitable
from mcts_gym.model.simulator import FINISHED, SIMULATION_LIMIT, SIMULATIONS, Simulator
from mcts_gym.planners.rollout import is_usable, play_on
from mcts_gym.planners.uct.batches.tables import (
    ANSWERED,
    ASKED,
    DROPPED,
    PLAYING,
    UNASKED,
    VALUED,
    Batch,
)
from mcts_gym.planners.uct.batches.virtual_loss import add_losses, copy_steps, remove_losses
from mcts_gym.planners.uct.parts import Settings
from mcts_gym.planners.uct.search import (
    CUT_SHORT,
    OPEN,
    Leaf,
    back_up,
    count_actions,
    descend,
    is_exact,
    may_descend,
    place_root,
)
from mcts_gym.planners.uct.tree import Path, Tree
from mcts_gym.runtime.budget import may_continue, out_of_steps
from mcts_gym.runtime.index import MISSING

# A batch is chosen blind, so it stays small beside what the tree already knows.
_FIRST_SIZE, _SHARE_OF_SIMULATIONS = 4, 0.25


def search_in_batches(
    sim: Simulator, tree: Tree, path: Path, batch: Batch, settings: Settings
) -> None:
    """While `status.pending` is not 0 on return, it is to be called again with the answers."""
    place_root(sim, tree, path, settings)
    while tree.status.pending > 0 or (may_continue(sim.meter) and may_descend(tree)):
        if tree.status.pending == 0:
            gather(sim, tree, path, batch, settings)
        has_questions = False
        for slot in range(tree.status.pending):
            play_until_in_doubt(sim, batch, settings, slot)
            is_asking = batch.questions.progress[2 * slot] == ASKED
            has_questions |= is_asking or batch.waiting.stage[slot] == PLAYING
        if has_questions:
            return
        back_up_all(sim, tree, path, batch, settings)
    sim.meter[FINISHED] |= tree.nodes.proven[tree.status.root]


@jitable
def gather(sim: Simulator, tree: Tree, path: Path, batch: Batch, settings: Settings) -> None:
    status, done, used = tree.status, sim.meter[SIMULATIONS], 0
    status.edges_wanted = 0  # Room has been made for those.
    size = max(_FIRST_SIZE, int(_SHARE_OF_SIMULATIONS * done))
    size = min(size, len(batch.waiting.stage), sim.meter[SIMULATION_LIMIT] - done)
    while status.pending < size and used + settings.horizon <= len(batch.steps.node):
        leaf = descend(sim, tree, path, settings)
        if leaf.depth == 0 and status.pending > 0:  # The root can choose no more without values.
            break
        copy_steps(path, 0, batch.steps, used, leaf.depth)
        add_losses(sim, tree, settings, batch.steps, used, leaf.depth)
        hold(sim, tree, batch, settings, leaf, used)
        status.pending, used = status.pending + 1, used + leaf.depth
        if out_of_steps(sim.meter) or not may_descend(tree):
            break


@jitable
def hold(
    sim: Simulator, tree: Tree, batch: Batch, settings: Settings, leaf: Leaf, first_step: int
) -> None:
    """A descent to a leaf that is already waiting leaves only its virtual loss."""
    waiting, slot, nodes = batch.waiting, tree.status.pending, tree.nodes
    waiting.kind[slot], waiting.node[slot], waiting.depth[slot] = leaf.kind, leaf.node, leaf.depth
    waiting.first_step[slot], waiting.reached[slot] = first_step, leaf.depth
    waiting.value[slot], waiting.weight[slot] = 0.0, 1.0
    batch.questions.progress[2 * slot] = batch.questions.progress[2 * slot + 1] = UNASKED
    has_node = leaf.kind == OPEN and leaf.node != MISSING
    if has_node and settings.waits_for_priors:
        count_actions(sim, nodes, leaf.node, leaf.state)
    if leaf.kind == CUT_SHORT:
        waiting.stage[slot] = DROPPED
    elif is_exact(tree, leaf):
        waiting.stage[slot] = VALUED
    elif has_node and is_waiting(batch, slot, leaf.node):
        waiting.stage[slot] = DROPPED
    else:
        waiting.stage[slot] = PLAYING if leaf.depth > 0 else DROPPED  # The root wants only priors.
        sim.store(batch.questions.state, 2 * slot, leaf.state)
        if has_node and settings.waits_for_priors and nodes.edge_count[leaf.node] == 0:
            batch.questions.progress[2 * slot] = ASKED
            tree.status.edges_wanted += nodes.action_count[leaf.node]


@jitable
def is_waiting(batch: Batch, count: int, node: int) -> bool:
    for slot in range(count):  # noqa: SIM110 (Numba has no generators here)
        if batch.waiting.node[slot] == node:
            return True
    return False


@jitable
def play_until_in_doubt(sim: Simulator, batch: Batch, settings: Settings, slot: int) -> None:
    """Go on with a leaf's rollout and evaluation, until done or until the network must be asked."""
    waiting, questions = batch.waiting, batch.questions
    end = min(waiting.depth[slot] + settings.rollout_length, settings.horizon)
    while waiting.stage[slot] == PLAYING:
        depth = int(waiting.reached[slot])
        row = 2 * slot + (depth > waiting.depth[slot])
        rolls_on = depth < end and not out_of_steps(sim.meter)
        if not (rolls_on or is_usable(sim, depth, end)):
            waiting.stage[slot] = DROPPED
            return
        needs_answer = batch.asks_rollout_actions if rolls_on else batch.asks_values
        if needs_answer and questions.progress[row] != ANSWERED:
            questions.progress[row] = ASKED
            return
        state, batch.current_answer[0] = sim.load(questions.state, row), row
        if not rolls_on:
            waiting.value[slot] += waiting.weight[slot] * sim.evaluate(state, depth)
            waiting.stage[slot] = VALUED
            return
        stop = depth + 1 if batch.asks_rollout_actions else end
        played = play_on(sim, state, depth, stop, settings.discount, None)
        waiting.value[slot] += waiting.weight[slot] * played.total
        waiting.weight[slot] *= played.weight
        waiting.stage[slot] = VALUED if played.has_ended else PLAYING
        waiting.reached[slot], questions.progress[2 * slot + 1] = played.depth, UNASKED
        sim.store(questions.state, 2 * slot + 1, played.state)


@jitable
def back_up_all(sim: Simulator, tree: Tree, path: Path, batch: Batch, settings: Settings) -> None:
    waiting, nodes, last = batch.waiting, tree.nodes, tree.status.pending - 1
    remove_losses(tree, batch.steps, waiting.first_step[last] + waiting.depth[last])
    tree.status.pending = 0
    for slot in range(last + 1):
        node, depth = int(waiting.node[slot]), int(waiting.depth[slot])
        leaf = Leaf(int(waiting.kind[slot]), sim.root, node, depth)
        if waiting.stage[slot] == VALUED:
            is_proven = node != MISSING and nodes.proven[node]  # Perhaps by this very batch.
            value = nodes.value[node] if is_proven else waiting.value[slot]
            copy_steps(batch.steps, waiting.first_step[slot], path, 0, depth)
            back_up(sim, tree, path, settings, leaf, value)
        is_answered = batch.questions.progress[2 * slot] == ANSWERED and node != MISSING
        if is_answered and settings.waits_for_priors and nodes.edge_count[node] == 0:
            batch.current_answer[0] = 2 * slot
            settings.selection.expand(sim, tree, node, sim.load(batch.questions.state, 2 * slot))
