"""From the roots of finished trees to a decision."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mcts_gym.planners.base import Estimate, best_of, decision_from
from mcts_gym.planners.uct.worker import Move, Worker
from mcts_gym.runtime.decision import Decision

# How an estimated move ranks, by the name of `UCT.answer`.
Ranking = Callable[[Move], tuple[float, ...]]
RANKINGS: dict[str, Ranking] = {
    "visits": lambda move: (move.visits, move.value),
    "mean": lambda move: (move.value,),
}


def decide(
    workers: list[Worker], ranking: Ranking, stopped_by: str, rng: np.random.Generator
) -> Decision:
    first = workers[0]
    sign = int(first.tree.nodes.sign[first.root])
    worst = -first.settings.solver.best_possible(-sign)
    moves = _merged([worker.moves(worker.root) for worker in workers])
    # Once the root is proven, no estimate can be better, however high an evaluator has put it.
    candidates = [move for move in moves if move.proven or stopped_by != "solved"]
    chosen = _choose(candidates, ranking, worst, rng)
    estimates = {move: Estimate(move.action, sign * move.value, move.visits) for move in moves}
    meters = [worker.engine.sim.meter for worker in workers]
    return decision_from(list(estimates.values()), estimates[chosen], meters, stopped_by)


def _choose(moves: list[Move], ranking: Ranking, worst: float, rng: np.random.Generator) -> Move:
    """The favourite of the estimated moves, unless a proven one is at least as good."""
    finalists = []
    if estimated := [move for move in moves if not move.proven]:
        finalists.append(estimated[best_of(map(ranking, estimated), rng)])
    if proven := [move for move in moves if move.proven]:
        finalists.append(proven[best_of((move.value for move in proven), rng)])
    return max(finalists, key=lambda move: (move.value, move.proven != (move.value <= worst)))


def _merged(roots: list[list[Move]]) -> list[Move]:
    """One move for each action. Drawn actions can repeat even within one tree."""
    merged: dict[Any, Move] = {}
    for move in (move for root in roots for move in root):
        other = merged.setdefault(move.action, move)
        if other is not move:
            visits = other.visits + move.visits
            pooled = other.value + (move.value - other.value) * move.visits / visits
            value = other.value if other.proven else move.value if move.proven else pooled
            merged[move.action] = Move(move.action, value, visits, other.proven or move.proven, -1)
    return list(merged.values())
