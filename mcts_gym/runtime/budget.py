"""Budgets, and the driver that spends one in slices.

A kernel runs until its slice ends and then returns to Python, which is where the clock is read,
Ctrl-C is noticed, progress is shown and arrays grow. Results never depend on where slices end.
"""

import logging
import math
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

from mcts_gym.arguments import check_float, check_optional_int
from mcts_gym.jit import jitable
from mcts_gym.jit.clock import thinking_time
from mcts_gym.model.simulator import (
    EXPECTED_STEPS,
    FINISHED,
    OUT_OF_MEMORY,
    SIMULATION_LIMIT,
    SIMULATIONS,
    SLICE_END,
    STEP_LIMIT,
    STEPS,
    Meter,
)

UNLIMITED = 2**62
_SLICE_SECONDS, _FIRST_SLICE_STEPS = 0.05, 32
_LONG_SECONDS, _SECONDS_TO_JUDGE = 10.0, 1.0
_logger = logging.getLogger("mcts_gym")
_has_warned = False


class _ThreadState(threading.local):
    is_abandoned = threading.Event()  # Set if nobody waits for this thread's search any longer.


this_thread = _ThreadState()


@jitable
def out_of_steps(meter: Meter) -> bool:
    return meter[STEPS] >= meter[STEP_LIMIT]


@jitable
def has_budget(meter: Meter) -> bool:
    return meter[STEPS] < meter[STEP_LIMIT] and meter[SIMULATIONS] < meter[SIMULATION_LIMIT]


@jitable
def may_continue(meter: Meter) -> bool:
    """Return whether a kernel should start another simulation in this slice."""
    is_in_slice = meter[STEPS] < meter[SLICE_END] and meter[FINISHED] == 0
    return is_in_slice and has_budget(meter)


def stop_for_memory(meter: Meter) -> None:
    """End the search once its present simulation is done."""
    meter[OUT_OF_MEMORY], meter[SLICE_END] = 1, 0


class Cost(NamedTuple):
    """An amount of work: calls of the model, and thinking time."""

    calls: float = 0
    seconds: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Budget:
    """Limits on a search, which stops at the first one reached.

    Attributes:
        simulations: Episodes, or leaf samples.
        steps: Calls of the model. Never exceeded: an episode that it cuts short is dropped.
        seconds: Thinking time, read between simulations. Compiling does not count.
    """

    simulations: int | None = None
    steps: int | None = None
    seconds: float | None = None

    def __post_init__(self) -> None:
        check_optional_int("simulations", self.simulations, 1, UNLIMITED)
        check_optional_int("steps", self.steps, 1, UNLIMITED)
        if self.seconds is not None:
            check_float("seconds", self.seconds, above=0)

    def is_unlimited(self) -> bool:
        return self.simulations is None and self.steps is None and self.seconds is None

    def _after(self, seconds: float) -> "Budget":
        """Return what is left once some time has been spent. It allows one simulation at least."""
        left = self.seconds and max(self.seconds - seconds, 1e-9)
        return Budget(simulations=self.simulations, steps=self.steps, seconds=left)


def limits_of(budget: Budget) -> dict[str, Any]:
    """Return a budget's limits as keyword arguments, without a planner's other settings."""
    return {each.name: getattr(budget, each.name) for each in fields(Budget)}


def spend(
    budget: Budget,
    meter: Meter,
    run_slice: Callable[[], None],
    clock: Callable[[], float] = thinking_time,
) -> str:
    """Call `run_slice` until the search finishes or the budget does, and say which."""
    meter[STEP_LIMIT] = meter[EXPECTED_STEPS] = budget.steps or UNLIMITED
    meter[SIMULATION_LIMIT] = budget.simulations or UNLIMITED
    seconds = budget.seconds or float("inf")
    meter[SLICE_END] = 0
    run_slice()  # An empty slice, so that setting up happens before the clock starts.
    started = now = clock()
    slice_steps = 1 if budget.seconds else _FIRST_SLICE_STEPS
    while True:
        slice_started, steps_before = now, int(meter[STEPS])
        meter[SLICE_END] = min(steps_before + slice_steps, meter[STEP_LIMIT])
        run_slice()
        now = clock()
        if meter[FINISHED] or this_thread.is_abandoned.is_set():
            return "solved"
        if meter[OUT_OF_MEMORY]:
            return "memory"
        if meter[SIMULATIONS] >= meter[SIMULATION_LIMIT]:
            return "simulations"
        if out_of_steps(meter):
            return "steps"
        if now - started >= seconds:
            return "seconds"
        if budget.seconds is None:
            warn_if_slow(now - started, _fraction_done(budget, meter), int(meter[STEPS]))
        steps_taken = max(1, int(meter[STEPS]) - steps_before)
        pace = steps_taken / max(now - slice_started, 1e-9)
        left = seconds - (now - started)
        meter[EXPECTED_STEPS] = int(min(int(meter[STEP_LIMIT]), int(meter[STEPS]) + pace * left))
        wanted = min(_SLICE_SECONDS, 0.7 * left)
        slice_steps = max(1, min(int(pace * wanted), 1000 * steps_taken))


def _fraction_done(budget: Budget, meter: Meter) -> float:
    counts = ((budget.steps, meter[STEPS]), (budget.simulations, meter[SIMULATIONS]))
    return max((int(done) / limit for limit, done in counts if limit), default=0.0)


def in_time(turns: range, seconds: float | None) -> Iterator[int]:
    """Yield the turns that fit in the time. The clock starts after the first, which may compile."""
    started = None
    for turn in turns:
        yield turn
        started = started or thinking_time()
        if seconds and thinking_time() - started > seconds:
            return


def warn_if_slow(elapsed: float, fraction_done: float, calls: int) -> None:
    """Log, once in a process, that a search with no time limit is going to take long."""
    global _has_warned
    expected = elapsed / fraction_done if fraction_done else elapsed
    if _has_warned or elapsed < _SECONDS_TO_JUDGE or expected < _LONG_SECONDS:
        return
    _has_warned = True
    estimate = f"will take about {_in_words(expected)}"
    outlook = estimate if fraction_done else "has no budget to end it"
    message = (
        f"This search {outlook}, at {calls / elapsed:,.0f} calls of the model a second. Give the "
        "planner a smaller budget, or seconds=... to limit its time."
    )
    # Not `warning`, since a clone mutes all logging while it is searched.
    if _logger.getEffectiveLevel() <= logging.WARNING:
        _logger.handle(_logger.makeRecord(_logger.name, logging.WARNING, "", 0, message, (), None))


def _in_words(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("hours", 3_600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{math.ceil(seconds / length):,} {unit}"
    return f"{math.ceil(seconds)} seconds"
