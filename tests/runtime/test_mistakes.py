"""What a user is told of a mistake in their rules. The line to blame ends in a comment."""

from typing import NamedTuple

import numba
import numpy as np
import pytest

from mcts_gym import CompiledModel
from mcts_gym.planners import MonteCarlo


class Queue(NamedTuple):
    slots: np.ndarray
    length: int


def plain_helper():
    return 1.0


@numba.njit
def compiled_helper(state):
    return state.lenght  # To blame.


def unknown_draw(self, state, action, rng):
    reward = rng.gauss(0, 1)  # To blame.
    return state, reward, True


def plain_call(self, state, action, rng):
    return state, plain_helper(), True  # To blame.


def deep_typo(self, state, action, rng):
    return state, compiled_helper(state), True


def unsupported_argument(self, state, action, rng):
    return state, np.median(state.slots, axis=0), True  # To blame.


def inner_import(self, state, action, rng):
    import math  # To blame.

    return state, math.pi, True


def replaced_field(self, state, action, rng):
    return state._replace(length=1), 0.0, True  # To blame.


def two_results(self, state, action, rng):  # To blame.
    return state, 1.0


def floats_for_whole_numbers(self, state, action, rng):  # To blame.
    return Queue(state.slots / 2, 0), 1.0, True


def longer_array(self, state, action, rng):  # To blame.
    return Queue(np.zeros(3 + state.length // 2, np.int8), state.length + 1), 1.0, False


def overflow(self, state, action, rng):  # To blame.
    return Queue(state.slots.astype(np.int64) + 100, 0), 1.0, False


def rare_stray_index(self, state, action, rng):
    state.slots[3 * (rng.random() < 0.001)] = 1  # To blame.
    return state, 1.0, False


def bad_parameter(self, state, action, rng):
    return state, rng.poisson(action - 1), True  # To blame.


def own_error(self, state, action, rng):
    if state.length == 2:
        raise RuntimeError("The queue is full")  # To blame.
    return Queue(state.slots, state.length + 1), 1.0, False


def forgotten_rng(self, state, action):  # To blame.
    return state, 1.0, True


def plan_with(step, count=lambda self, state: 2, field=0):
    class Rules(NamedTuple):
        field: object

    Rules.step, Rules.action_count = step, count
    MonteCarlo().plan(CompiledModel(Rules(field)), Queue(np.zeros(3, np.int8), 0), seed=0)


@pytest.mark.parametrize(
    ("step", "kind", "reason"),
    [
        (unknown_draw, TypeError, "rng has no method gauss"),
        (plain_call, TypeError, "Mark it with @numba.njit"),
        (deep_typo, TypeError, "Queue has no lenght"),
        (unsupported_argument, TypeError, "no median for these arguments"),
        (inner_import, TypeError, "IMPORT_NAME"),
        (replaced_field, TypeError, "Write Queue"),
        (two_results, TypeError, r"must return \(next_state, reward, terminated\)"),
        (floats_for_whole_numbers, TypeError, r"next_state\.slots is array\(float64"),
        (longer_array, ValueError, r"(?s)shape \(3,\), not .* shape \(4,\).*length=2"),
        (overflow, ValueError, "do not fit in int8"),
        (rare_stray_index, IndexError, "index 3 is out of bounds"),
        (bad_parameter, ValueError, r"(?s)rng\.poisson needs a mean.*action 0 in state Queue"),
        (own_error, RuntimeError, "The queue is full"),
        (forgotten_rng, TypeError, r"must take \(self, state, action, rng\)"),
    ],
)
def test_a_mistake_gets_a_few_lines_with_the_users_own(step, kind, reason):
    for _ in range(2):
        with pytest.raises(kind, match=reason) as caught:
            plan_with(step)
        lines = str(caught.value).splitlines()
        assert len(lines) <= 5
        assert lines[1].startswith(f'  File "{__file__}", line ')
        assert lines[2].endswith("# To blame.")


def test_a_negative_count_never_reaches_the_search():
    with pytest.raises(ValueError, match=r"(?s)number of actions must be from 0.*length=1"):
        plan_with(own_error, count=lambda self, state: 2 - 3 * state.length)


def test_a_field_that_cannot_be_compiled_is_named():
    with pytest.raises(TypeError, match=r"Rules\.field is \{'a': 1\}"):
        plan_with(own_error, field={"a": 1})
