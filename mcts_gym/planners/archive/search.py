"""The loop of "First return, then explore": go back to a cell, and play on from there.

Runs carry far, which continuous states need. Sweeps waste no call, which suits mazes and puzzles.
Whichever has been finding more cells for its calls is mostly used.
"""

from mcts_gym.jit import jitable
from mcts_gym.model.simulator import SIMULATIONS, STEPS, Simulator
from mcts_gym.planners.archive.paths import ROOT, Archive, add_node, file_node, is_open
from mcts_gym.runtime.budget import may_continue, out_of_steps
from mcts_gym.runtime.index import MISSING
from mcts_gym.runtime.random_numbers import U32_BITS

MOST_SWEPT_ACTIONS = 64
_RIVALS = 4  # A run starts from the least seen of so many cells.
_STICKINESS = 0.9  # The chance that a step repeats the last one's action.
_UNPRUNED_SHARE = 0.2  # Of runs, in case a better reward than any yet lies further on.
_LESSER_SHARE = 0.05  # Of simulations, for the kind that has been finding less.
_MOST_SKIPPED = 32


def explore(sim: Simulator, archive: Archive) -> None:
    status = archive.status
    while may_continue(sim.meter) and sim.meter[STEPS] < status.last_step and has_room(archive):
        calls, places = sim.meter[STEPS], status.places
        sweeps_find_more = (
            status.sweep_finds * status.run_calls >= status.run_finds * status.sweep_calls
        )
        wants_sweep = sweeps_find_more != (sim.random() < _LESSER_SHARE) and not status.is_plan_due
        node = next_unswept(sim, archive) if wants_sweep else MISSING
        if node != MISSING:
            sweep(sim, archive, node)
            status.sweep_calls += sim.meter[STEPS] - calls
            status.sweep_finds += status.places - places
        else:
            prunes = status.may_prune and sim.random() >= _UNPRUNED_SHARE
            start = ROOT if status.is_plan_due else seldom_seen(sim, archive, prunes)
            run_from(sim, archive, start, prunes)
            status.run_calls += sim.meter[STEPS] - calls
            status.run_finds += status.places - places
        status.is_plan_due = False
        sim.meter[SIMULATIONS] += 1


@jitable
def has_room(archive: Archive) -> bool:
    longest = max(archive.run_length, MOST_SWEPT_ACTIONS)
    return bool(archive.status.nodes + longest <= len(archive.nodes.parent))


@jitable
def next_unswept(sim: Simulator, archive: Archive) -> int:
    """Cells take turns in the order of their finding, which makes the search breadth first."""
    nodes, status = archive.nodes, archive.status
    for _ in range(min(_MOST_SKIPPED, status.places)):
        status.next_to_sweep %= status.places
        node = int(archive.places.node[status.next_to_sweep])
        status.next_to_sweep += 1
        if not nodes.is_swept[node] and is_open(archive, node, status.may_prune):
            nodes.is_swept[node] = 1
            if sim.action_count(sim.load(nodes.state, node)) <= MOST_SWEPT_ACTIONS:
                return node
    return MISSING


@jitable
def sweep(sim: Simulator, archive: Archive, node: int) -> None:
    """Try each action once, in random order so that none wins the ties."""
    count = sim.action_count(sim.load(archive.nodes.state, node))
    order = archive.order
    for index in range(count):
        other = int(sim.random() * (index + 1))
        order[index] = order[other]
        order[other] = index
    for index in range(count):
        random_u32 = (2 * order[index] + 1 << U32_BITS) // (2 * count)
        child, is_kept = step_from(sim, archive, node, random_u32)
        if child == MISSING:
            archive.nodes.is_swept[node] = 0
        elif not is_kept:
            archive.status.nodes = child


@jitable
def seldom_seen(sim: Simulator, archive: Archive, prunes: bool) -> int:
    places, chosen, rivals = archive.places, ROOT, 0
    for _ in range(4 * _RIVALS):
        place = int(sim.random() * archive.status.places)
        if rivals < _RIVALS and is_open(archive, places.node[place], prunes):
            if rivals == 0 or places.seen[place] < places.seen[chosen]:
                chosen = place
            rivals += 1
    places.seen[chosen] += 1
    return int(places.node[chosen]) if rivals else ROOT


@jitable
def run_from(sim: Simulator, archive: Archive, node: int, prunes: bool) -> None:
    """Mostly repeating one action, which goes further than changing it at every step."""
    status, kept, random_u32 = archive.status, archive.status.nodes, sim.rollout_u32()
    for step in range(len(archive.plan) if status.is_plan_due else archive.run_length):
        random_u32 = archive.plan[step] if status.is_plan_due else random_u32
        node, is_kept = step_from(sim, archive, node, random_u32)
        if is_kept:
            kept = node + 1
        if node == MISSING or not is_open(archive, node, prunes):
            break
        is_futile = not is_kept and len(archive.cells.floats) == 0  # Only a bin takes many steps.
        if is_futile or sim.random() >= _STICKINESS:
            random_u32 = sim.rollout_u32()
    status.nodes = kept


@jitable
def step_from(sim: Simulator, archive: Archive, parent: int, random_u32: int) -> tuple[int, bool]:
    """A new node, and whether it is worth keeping; MISSING if the budget is spent."""
    if out_of_steps(sim.meter):
        return MISSING, False
    state = sim.load(archive.nodes.state, parent)
    after, reward, terminated = sim.step(state, sim.uniform_action(state, random_u32)[1])
    node = add_node(sim, archive, parent, random_u32, after, reward, terminated)
    if not terminated and sim.action_count(sim.load(archive.nodes.state, node)) == 0:
        archive.nodes.has_ended[node] = 1
    return node, file_node(sim, archive, node) or node == ROOT + 1  # There must be some answer.
