"""From the roots of finished trees to a decision."""

from typing import Any

import numpy as np

from mcts_gym.core.decision import Decision
from mcts_gym.planners.base import Estimate, best_of, decision_from
from mcts_gym.planners.uct.worker import Move, Worker


def decide(
    workers: list[Worker], answer: str, stopped_by: str, rng: np.random.Generator
) -> Decision:
    first = workers[0]
    sign = int(first.tree.nodes.sign[first.root])
    worst = first.settings.least_return if sign > 0 else -first.settings.greatest_return
    moves = _merged([worker.moves(worker.root) for worker in workers])
    chosen = _choose(moves, answer, worst, rng)
    estimates = {move: Estimate(move.action, sign * move.mean, move.visits) for move in moves}
    meters = [worker.engine.sim.meter for worker in workers]
    return decision_from(list(estimates.values()), estimates[chosen], meters, stopped_by)


def _choose(moves: list[Move], answer: str, worst: float, rng: np.random.Generator) -> Move:
    """The favourite of the estimated moves, unless a proven one is at least as good."""
    finalists = []
    if estimated := [move for move in moves if not move.proven]:
        scores = [(m.visits, m.mean) if answer == "visits" else (m.mean,) for m in estimated]
        finalists.append(estimated[best_of(scores, rng)])
    if proven := [move for move in moves if move.proven]:
        finalists.append(proven[best_of((move.mean for move in proven), rng)])
    return max(finalists, key=lambda move: (move.mean, move.proven != (move.mean <= worst)))


def _merged(roots: list[list[Move]]) -> list[Move]:
    """One move for each action. Drawn actions can repeat even within one tree."""
    merged: dict[Any, Move] = {}
    for move in (move for root in roots for move in root):
        other = merged.setdefault(move.action, move)
        if other is not move:
            visits = other.visits + move.visits
            pooled = other.mean + (move.mean - other.mean) * move.visits / visits
            mean = other.mean if other.proven else move.mean if move.proven else pooled
            merged[move.action] = Move(move.action, mean, visits, other.proven or move.proven, -1)
    return list(merged.values())
