"""From an archive to its best path, and to a decision."""

import math
from typing import Any, NamedTuple

import numpy as np

from mcts_gym.planners.archive.paths import ROOT, Archive
from mcts_gym.planners.base import Estimate, best_of, decision_from
from mcts_gym.runtime.compiled_engine import run_compiled
from mcts_gym.runtime.decision import Decision
from mcts_gym.runtime.engine import Engine


class Outlook(NamedTuple):
    usual_reward: float
    worth: np.ndarray  # Of each path, if it goes on earning the usual reward up to the horizon.
    best: int
    is_promising: bool  # Whether the best path is better than no plan.


def outlook_of(archive: Archive) -> Outlook:
    nodes, discount, horizon = archive.nodes, archive.discount, archive.horizon
    reward, ended, depth, weight, earned = (
        np.asarray(column[: archive.status.nodes])
        for column in (nodes.reward, nodes.has_ended, nodes.depth, nodes.weight, nodes.earned)
    )
    usual, is_the_rule = _usual(reward[1:][ended[1:] == 0])
    steps_left = horizon - depth if discount == 1 else (weight - discount**horizon) / (1 - discount)
    worth = earned + usual * steps_left * (ended == 0)
    if len(worth) == 1:
        return Outlook(usual, worth, ROOT, False)
    # Where costs vary, an unfinished path that has merely been cheap so far promises nothing.
    is_telling = (ended != 0) | (depth == horizon) | (earned > 0) | is_the_rule
    rivals = 1 + np.flatnonzero(is_telling[1:] | ~is_telling[1:].any())
    rounding = 1e-9 * np.abs(worth).max()
    tied = rivals[worth[rivals] >= worth[rivals].max() - rounding]
    # Where every step pays, the longest path is the surest to go on.
    best = int(tied[np.argmax(depth[tied]) if usual > 0 else np.argmin(depth[tied])])
    is_promising = is_telling[best] and (usual > 0 or worth[best] > worth[ROOT] + rounding)
    return Outlook(usual, worth, best, bool(is_promising))


def _usual(rewards: np.ndarray) -> tuple[float, bool]:
    """The reward that most steps have, or else the mean; and which it is."""
    if len(rewards) == 0:
        return 0.0, False
    middle = np.partition(rewards, len(rewards) // 2)[len(rewards) // 2]
    is_the_rule = bool(2 * np.count_nonzero(rewards == middle) > len(rewards))
    return float(middle if is_the_rule else rewards.mean()), is_the_rule


def decide(
    engine: Engine, archive: Archive, stopped_by: str, rng: np.random.Generator
) -> tuple[Decision, list[int]]:
    """Also the tickets of the path that it means to follow.

    With no promising path it goes where most cells lie, since only those will be kept.
    """
    sim, nodes, outlook = engine.sim, archive.nodes, outlook_of(archive)
    parents = np.array(nodes.parent[: archive.status.nodes], np.int32)
    actions: dict[Any, int] = {}
    branches = np.full(len(parents), -1)  # The number of each path's first action.
    tickets = {child: int(nodes.random_u32[child]) for child in np.flatnonzero(parents == ROOT)[1:]}
    for child, random_u32 in tickets.items():
        action = engine.model_action(sim.uniform_action(sim.root, random_u32)[1])
        branches[child] = actions.setdefault(action, len(actions))
    run_compiled(inherit, parents, branches)
    held = branches[archive.places.node[: archive.status.places]]
    cells = np.bincount(held[held >= 0], minlength=len(actions))
    values = np.full(len(actions), -math.inf)
    np.maximum.at(values, branches[1:], outlook.worth[1:])
    node = outlook.best
    if outlook.is_promising or not cells.any():
        values[branches[node]] = outlook.worth[node]
    else:
        node = int(np.flatnonzero(branches == best_of(cells, rng))[-1])
    estimates = list(map(Estimate, actions, values.tolist(), cells.tolist()))
    decision = decision_from(estimates, estimates[branches[node]], [sim.meter], stopped_by)
    plan = []
    while node != ROOT:
        plan.append(int(nodes.random_u32[node]))
        node = int(parents[node])
    return decision, plan[::-1]


def inherit(parents: Any, labels: Any) -> None:
    for node in range(1, len(parents)):
        if parents[node] != ROOT:
            labels[node] = labels[parents[node]]
