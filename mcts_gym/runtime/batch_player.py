"""Playing a batch of simulations that do not depend on each other, alone or as a team.

A batch is a NamedTuple of arrays, or of further such tuples, with a row for each simulation.
Playing fills it in. Whatever else the simulations need is their *context*.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from mcts_gym.jit.clock import thinking_time
from mcts_gym.model.simulator import (
    OUT_OF_MEMORY,
    SIMULATION_LIMIT,
    SIMULATIONS,
    STEP_LIMIT,
    STEPS,
    Meter,
)
from mcts_gym.runtime.budget import UNLIMITED, Budget, may_continue, spend
from mcts_gym.runtime.team import Kept, Member, Team

Rows = Any  # A batch.


class BatchPlayer(Protocol):
    """Plays a batch's rows in order, and counts each as a simulation on its meter."""

    meter: Meter

    def start(self, batch: Rows, context: Any) -> None:
        """Take up a batch. A context that is the same object as the last has not changed."""

    def run_slice(self) -> None:
        """Play on until the slice or the batch ends."""

    def finish(self) -> None:
        """Complete the rows that have been played, before they are read."""


class _Part(NamedTuple):
    """One member's rows of a batch, and what it may spend on them."""

    batch: Rows
    context: Any  # None if it is the one that this member had last.
    steps: int
    seconds: float | None
    must_answer: bool  # Nothing has been played yet, so even a row that is cut short counts.


class _PartResult(NamedTuple):
    """What came of a `_Part`."""

    player: Kept[tuple[BatchPlayer, Any]]  # With its context.
    batch: Rows
    rows: int
    steps: int
    is_out_of_memory: int


class TeamPlayer:
    """A `BatchPlayer` that deals the rows out to a team.

    Args:
        make_player: Makes a member's own player. All must give the model the same random numbers.
        meter: That of the whole search.
        seconds: Its time limit, from now.
        is_pinned: Says which rows of a batch need memory that only the first member has.
    """

    def __init__(
        self,
        team: Team,
        make_player: Callable[[Member], BatchPlayer],
        meter: Meter,
        seconds: float | None,
        is_pinned: Callable[[Rows], np.ndarray] | None = None,
    ) -> None:
        self._team, self._make_player, self.meter = team, make_player, meter
        self._deadline = seconds and thinking_time() + seconds
        self._is_pinned = None if team.shares_memory else is_pinned
        self._players: dict[int, Kept[tuple[BatchPlayer, Any]]] = {}
        self._contexts: dict[int, object] = {}
        self._row_steps = 1.0  # What a row has lately cost.

    def start(self, batch: Rows, context: Any) -> None:
        self._batch, self._context = batch, context
        self._first = int(self.meter[SIMULATIONS])
        rows, size = np.arange(_row_count(batch)), self._team.size
        # The order shifts at each turn, since every other row may be of a costlier kind.
        self._owners = (rows + rows // size) % size
        self._is_played = np.zeros(len(rows), bool)
        if self._is_pinned and (is_pinned := self._is_pinned(batch)).any():
            self._owners[is_pinned] = 0

    def run_slice(self) -> None:
        meter = self.meter
        if not may_continue(meter) or self._is_played.all():
            return
        dealt, tasks = list[np.ndarray](), {}
        for rank, rows, part in self._deal():
            dealt.append(rows)
            tasks[rank] = functools.partial(_play, self._make_player, self._players.get(rank), part)
        results = self._team.run(tasks)
        for rank, rows, played in zip(tasks, dealt, results, strict=True):
            for whole, own in zip(_arrays(self._batch), _arrays(played.batch), strict=True):
                whole[rows[: played.rows]] = own[: played.rows]
            self._players[rank], self._is_played[rows[: played.rows]] = played.player, True
            meter[STEPS] += played.steps
            meter[OUT_OF_MEMORY] |= played.is_out_of_memory
        meter[SIMULATIONS] = self._first + int(np.append(self._is_played, False).argmin())
        if rows_played := sum(each.rows for each in results):
            self._row_steps = max(sum(each.steps for each in results) / rows_played, 1)

    def finish(self) -> None:
        pass

    def _deal(self) -> Iterator[tuple[int, np.ndarray, _Part]]:
        """Share out the rows that the budget seems to pay for, and the steps in proportion."""
        meter, size = self.meter, self._team.size
        steps = int(meter[STEP_LIMIT] - meter[STEPS])
        seconds = self._deadline and max(self._deadline - thinking_time(), 1e-9)
        wanted = np.flatnonzero(~self._is_played[: meter[SIMULATION_LIMIT] - self._first])
        affordable = steps / self._row_steps
        wanted = wanted[: math.ceil(min(affordable, len(wanted)))]
        weights = np.minimum(affordable - np.arange(len(wanted)), 1)  # The last may be a fraction.
        for rank in np.roll(np.arange(size), -self._owners[wanted[0]]).tolist():
            is_own = self._owners[wanted] == rank
            if not is_own.any() or steps == 0:
                continue
            own_steps = min(max(round(steps * (weights[is_own].sum() / weights.sum())), 1), steps)
            rows, steps = wanted[is_own], steps - own_steps
            weights[is_own] = 0
            context = None if self._contexts.get(rank) is self._context else self._context
            self._contexts[rank] = self._context
            must_answer = bool(meter[SIMULATIONS] == rows[0] == 0)
            batch = _rows_of(self._batch, rows)
            yield rank, rows, _Part(batch, context, own_steps, seconds, must_answer)


def _play(
    make_player: Callable[[Member], BatchPlayer],
    kept: Kept[tuple[BatchPlayer, Any]] | None,
    part: _Part,
    member: Member,
) -> _PartResult:
    kept = kept or Kept(None)
    player, context = kept.value or (make_player(member), None)
    context = context if part.context is None else part.context
    kept.value, meter = (player, context), player.meter
    meter[SIMULATIONS] = first = int(not part.must_answer)
    before, last = int(meter[STEPS]), first + _row_count(part.batch)
    player.start(part.batch, context)
    steps = min(before + part.steps, UNLIMITED)
    spend(Budget(simulations=last, steps=steps, seconds=part.seconds), meter, player.run_slice)
    player.finish()
    rows, steps = int(meter[SIMULATIONS]) - first, int(meter[STEPS]) - before
    return _PartResult(kept, part.batch, rows, steps, int(meter[OUT_OF_MEMORY]))


def _row_count(batch: Rows) -> int:
    return len(next(_arrays(batch)))


def _arrays(batch: Rows) -> Iterator[np.ndarray]:
    for each in batch:
        yield from _arrays(each) if isinstance(each, tuple) else (each,)


def _rows_of(batch: Rows, rows: np.ndarray) -> Rows:
    return batch._make(_rows_of(e, rows) if isinstance(e, tuple) else e[rows] for e in batch)
