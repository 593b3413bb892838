"""UCT's loop for a network: gather several leaves, evaluate them together, and back them all up.

Virtual losses steer each descent away from the paths that are already waiting for their values.
"""

from typing import NamedTuple

import numpy as np

from mcts_gym.jit import jitable
from mcts_gym.model.simulator import FINISHED, SIMULATION_LIMIT, SIMULATIONS, Simulator
from mcts_gym.planners.rollout import is_usable, play_on
from mcts_gym.planners.uct.parts import TreeSettings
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
from mcts_gym.planners.uct.tree import PROVEN, Path, Tree
from mcts_gym.runtime.batch_evaluator import BatchEvaluator
from mcts_gym.runtime.budget import may_continue, out_of_steps
from mcts_gym.runtime.engine import Engine
from mcts_gym.runtime.index import MISSING
from mcts_gym.runtime.tables import Bytes, Floats, Ints, Longs, States

UNASKED, ASKED, ANSWERED = range(3)  # The stages of a query.
PLAYING, VALUED, DROPPED = range(3)  # The stages of a pending leaf.

_STEPS_PER_PATH = 32  # Where paths are longer, batches are smaller.

# A batch is chosen without its values, so it stays small beside what the tree already knows.
_FIRST_SIZE, _FRACTION_OF_SIMULATIONS = 4, 0.25


class Queries(NamedTuple):
    """The states for the network. Simulation i has row 2i for its leaf, 2i + 1 for its rollout."""

    state: States
    stage: Bytes


class PendingLeaves(NamedTuple):
    """A row for each simulation of a batch."""

    stage: Bytes
    kind: Longs  # With `node` and `depth`, its leaf.
    node: Longs
    depth: Longs
    first_step: Longs
    reached: Longs  # The depth of its rollout.
    value: Floats  # The return from the leaf so far.
    weight: Floats  # The discount on what comes next.


class PendingSteps(NamedTuple):
    """The pending paths, end to end, with what each step's edge held before its virtual loss."""

    node: Ints
    edge_offset: Ints
    reward: Floats
    value: Floats
    bonus_factor: Floats


class LeafBatch(NamedTuple):
    """What a batch of simulations keeps while the network is called."""

    leaves: PendingLeaves
    steps: PendingSteps
    queries: Queries
    current_answer: np.ndarray  # The row from which the simulator reads the network's outputs.
    asks_values: bool
    asks_rollout_actions: bool


def adapted_to_batches(
    settings: TreeSettings, engine: Engine, expands_by_priors: bool
) -> TreeSettings:
    """Return the settings as they must be if the engine calls its network in batches."""
    if not engine.heuristics.batched():
        return settings
    # Rollouts that take turns could not each keep their place in the common random numbers.
    stays_common = settings.common_random_numbers and settings.rollout_length == 0
    return settings._replace(waits_for_priors=expands_by_priors, common_random_numbers=stays_common)


class LeafBatcher:
    """The Python side of a batch, which owns its tables and calls the network."""

    def __init__(self, engine: Engine, settings: TreeSettings) -> None:
        roles = engine.heuristics.batched()
        role = next(iter(roles.values()))
        assert role.outputs is not None
        self._evaluate, self._answers = BatchEvaluator(role.network, engine), role.outputs
        size = role.network.batch_size
        self.batch = LeafBatch(
            engine.table(PendingLeaves, size),
            engine.table(PendingSteps, settings.horizon + size * _STEPS_PER_PATH),
            engine.table(Queries, len(self._answers.values)),
            self._answers.current,
            asks_values="evaluator" in roles,
            asks_rollout_actions="rollout_policy" in roles,
        )

    def answer(self) -> None:
        """Evaluate the states that the kernel has asked about."""
        queries, answers = self.batch.queries, self._answers
        asked = np.flatnonzero(np.equal(queries.stage, ASKED))
        outputs = self._evaluate(queries.state, asked)
        answers.values[asked], answers.scores[asked] = outputs
        for row in asked.tolist():
            queries.stage[row] = ANSWERED


def search_in_batches(
    sim: Simulator, tree: Tree, path: Path, batch: LeafBatch, settings: TreeSettings
) -> None:
    """Run simulations. If it returns with `status.pending` set, call it again with the answers."""
    place_root(sim, tree, path, settings)
    while tree.status.pending > 0 or (may_continue(sim.meter) and may_descend(tree)):
        if tree.status.pending == 0:
            gather(sim, tree, path, batch, settings)
        has_queries = False
        for slot in range(tree.status.pending):
            advance_leaf(sim, batch, settings, slot)
            is_asking = batch.queries.stage[2 * slot] == ASKED
            has_queries |= is_asking or batch.leaves.stage[slot] == PLAYING
        if has_queries:
            return
        back_up_all(sim, tree, path, batch, settings)
    sim.meter[FINISHED] |= tree.nodes.proven[tree.status.root]


@jitable
def gather(
    sim: Simulator, tree: Tree, path: Path, batch: LeafBatch, settings: TreeSettings
) -> None:
    """Make the descents of one batch."""
    status, done, used = tree.status, sim.meter[SIMULATIONS], 0
    status.edges_wanted = 0  # Room has been made for those.
    size = max(_FIRST_SIZE, int(_FRACTION_OF_SIMULATIONS * done))
    size = min(size, len(batch.leaves.stage), sim.meter[SIMULATION_LIMIT] - done)
    while status.pending < size and used + settings.horizon <= len(batch.steps.node):
        leaf = descend(sim, tree, path, settings)
        if leaf.depth == 0 and status.pending > 0:  # The root can choose no more without values.
            break
        copy_steps(path, 0, batch.steps, used, leaf.depth)
        add_virtual_losses(sim, tree, settings, batch.steps, used, leaf.depth)
        batch.leaves.first_step[status.pending] = used
        add_pending(sim, tree, batch, settings, leaf)
        status.pending, used = status.pending + 1, used + leaf.depth
        if out_of_steps(sim.meter) or not may_descend(tree):
            break


@jitable
def add_pending(
    sim: Simulator, tree: Tree, batch: LeafBatch, settings: TreeSettings, leaf: Leaf
) -> None:
    """Add a leaf to the batch. A descent to one that is already there leaves only its loss."""
    leaves, slot, nodes = batch.leaves, tree.status.pending, tree.nodes
    leaves.kind[slot], leaves.node[slot], leaves.depth[slot] = leaf.kind, leaf.node, leaf.depth
    leaves.reached[slot], leaves.value[slot], leaves.weight[slot] = leaf.depth, 0.0, 1.0
    batch.queries.stage[2 * slot] = batch.queries.stage[2 * slot + 1] = UNASKED
    has_node = leaf.kind == OPEN and leaf.node != MISSING
    if has_node and settings.waits_for_priors:
        count_actions(sim, nodes, leaf.node, leaf.state)
    if leaf.kind == CUT_SHORT:
        leaves.stage[slot] = DROPPED
    elif is_exact(tree, leaf):
        leaves.stage[slot] = VALUED
    elif has_node and is_pending(batch, slot, leaf.node):
        leaves.stage[slot] = DROPPED
    else:
        leaves.stage[slot] = PLAYING if leaf.depth > 0 else DROPPED  # The root wants only priors.
        sim.store(batch.queries.state, 2 * slot, leaf.state)
        if has_node and settings.waits_for_priors and nodes.edge_count[leaf.node] == 0:
            batch.queries.stage[2 * slot] = ASKED
            tree.status.edges_wanted += nodes.action_count[leaf.node]


@jitable
def is_pending(batch: LeafBatch, count: int, node: int) -> bool:
    for slot in range(count):  # noqa: SIM110 (Numba has no generators here)
        if batch.leaves.node[slot] == node:
            return True
    return False


@jitable
def advance_leaf(sim: Simulator, batch: LeafBatch, settings: TreeSettings, slot: int) -> None:
    """Go on with a leaf's rollout and evaluation, until done or until the network is needed."""
    leaves, queries = batch.leaves, batch.queries
    end = min(leaves.depth[slot] + settings.rollout_length, settings.horizon)
    while leaves.stage[slot] == PLAYING:
        depth = int(leaves.reached[slot])
        row = 2 * slot + (depth > leaves.depth[slot])
        rolls_on = depth < end and not out_of_steps(sim.meter)
        if not (rolls_on or is_usable(sim, depth, end)):
            leaves.stage[slot] = DROPPED
            return
        needs_answer = batch.asks_rollout_actions if rolls_on else batch.asks_values
        if needs_answer and queries.stage[row] != ANSWERED:
            queries.stage[row] = ASKED
            return
        state, batch.current_answer[0] = sim.load(queries.state, row), row
        if not rolls_on:
            leaves.value[slot] += leaves.weight[slot] * sim.evaluate(state, depth)
            leaves.stage[slot] = VALUED
            return
        stop = depth + 1 if batch.asks_rollout_actions else end
        played = play_on(sim, state, depth, stop, settings.discount)
        leaves.value[slot] += leaves.weight[slot] * played.total
        leaves.weight[slot] *= played.weight
        leaves.stage[slot] = VALUED if played.has_ended else PLAYING
        leaves.reached[slot], queries.stage[2 * slot + 1] = played.depth, UNASKED
        sim.store(queries.state, 2 * slot + 1, played.state)


@jitable
def back_up_all(
    sim: Simulator, tree: Tree, path: Path, batch: LeafBatch, settings: TreeSettings
) -> None:
    """Remove the virtual losses, back up the leaves, and expand those that have their priors."""
    leaves, nodes, last = batch.leaves, tree.nodes, tree.status.pending - 1
    remove_virtual_losses(tree, batch.steps, leaves.first_step[last] + leaves.depth[last])
    tree.status.pending = 0
    for slot in range(last + 1):
        node, depth = int(leaves.node[slot]), int(leaves.depth[slot])
        leaf = Leaf(int(leaves.kind[slot]), sim.root, node, depth)
        if leaves.stage[slot] == VALUED:
            is_proven = node != MISSING and nodes.proven[node]  # Perhaps by this very batch.
            value = nodes.value[node] if is_proven else leaves.value[slot]
            copy_steps(batch.steps, leaves.first_step[slot], path, 0, depth)
            back_up(sim, tree, path, settings, leaf, value)
        is_answered = batch.queries.stage[2 * slot] == ANSWERED and node != MISSING
        if is_answered and settings.waits_for_priors and nodes.edge_count[node] == 0:
            batch.current_answer[0] = 2 * slot
            settings.selection.expand(sim, tree, node, sim.load(batch.queries.state, 2 * slot))


@jitable
def add_virtual_losses(
    sim: Simulator, tree: Tree, settings: TreeSettings, steps: PendingSteps, first: int, length: int
) -> None:
    """Count each step as a visit that brought the worst return that its node has seen."""
    nodes, edges = tree.nodes, tree.edges
    for row in range(first, first + length):
        node = steps.node[row]
        edge = nodes.first_edge[node] + steps.edge_offset[row]
        steps.value[row], steps.bonus_factor[row] = edges.value[edge], edges.bonus_factor[edge]
        nodes.visits[node] += 1
        edges.visits[edge] += 1
        if edges.proof[edge] != PROVEN:
            worst = nodes.lowest[node] if nodes.sign[node] > 0 else -nodes.highest[node]
            edges.value[edge] += min(worst - edges.value[edge], 0.0) / edges.visits[edge]
            edges.bonus_factor[edge] = settings.selection.bonus_factor(sim, tree, edge, row - first)


@jitable
def remove_virtual_losses(tree: Tree, steps: PendingSteps, count: int) -> None:
    """Undo the losses latest first, which restores every edge exactly, whatever the backup."""
    nodes, edges = tree.nodes, tree.edges
    for row in range(count - 1, -1, -1):
        node = steps.node[row]
        edge = nodes.first_edge[node] + steps.edge_offset[row]
        edges.value[edge], edges.bonus_factor[edge] = steps.value[row], steps.bonus_factor[row]
        nodes.visits[node] -= 1
        edges.visits[edge] -= 1


@jitable
def copy_steps(
    source: Path | PendingSteps, start: int, target: Path | PendingSteps, first: int, count: int
) -> None:
    for step in range(count):
        target.node[first + step] = source.node[start + step]
        target.edge_offset[first + step] = source.edge_offset[start + step]
        target.reward[first + step] = source.reward[start + step]
