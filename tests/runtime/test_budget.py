import time

import pytest

from mcts_gym.jit import clock
from mcts_gym.jit.cache import UNCACHED
from mcts_gym.model.simulator import METER_CELLS, SIMULATIONS, SLICE_END, STEPS
from mcts_gym.runtime.budget import Budget, may_continue, spend
from mcts_gym.runtime.compiled_engine import run_compiled


def spent(budget, compiling=100.0):
    """A search whose simulations take 10 steps and a millisecond, on a clock of its own."""
    meter, now, slices = [0] * METER_CELLS, [0.0], []

    def run_slice():
        now[0] += 0 if slices else compiling
        slices.append(0.0)
        while may_continue(meter):
            meter[STEPS], meter[SIMULATIONS] = meter[STEPS] + 10, meter[SIMULATIONS] + 1
            now[0], slices[-1] = now[0] + 1e-3, slices[-1] + 1e-3

    return spend(budget, meter, run_slice, lambda: now[0]), meter[SIMULATIONS], max(slices)


def test_the_first_limit_reached_stops_the_search():
    assert spent(Budget(simulations=7, steps=1000, seconds=5))[:2] == ("simulations", 7)
    assert spent(Budget(simulations=700, steps=1000, seconds=5))[:2] == ("steps", 100)


def test_compiling_is_not_thinking_and_slices_stay_short():
    reason, simulations, longest_slice = spent(Budget(seconds=5))
    assert (reason, simulations) == ("seconds", pytest.approx(5000, abs=2))
    assert longest_slice < 0.06


def test_compiling_in_the_middle_of_a_search_is_not_thinking(monkeypatch):
    def helper():
        return 1

    now, meter = [0.0], [0] * METER_CELLS
    monkeypatch.setattr(clock, "_paused", clock._Paused())
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    monkeypatch.setattr("mcts_gym.jit.compile_listeners", [lambda: now.insert(0, now[0] + 60)])

    def run_slice():
        meter[STEPS] = meter[SLICE_END]
        if meter[STEPS]:
            run_compiled(helper, variant=UNCACHED)

    assert spend(Budget(steps=100, seconds=1), meter, run_slice) == "steps"
    assert now[0] == 60
