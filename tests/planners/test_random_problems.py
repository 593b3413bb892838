"""On small random MDPs and games, planners reach the exact answer and prove nothing false."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcts_gym import CompiledModel, solve
from mcts_gym.planners import (
    ARTDP,
    PGID,
    UCT,
    AlphaBeta,
    GraphSearch,
    MinimaxMonteCarlo,
    SparseSampling,
)
from tests.planners.problems import END, RandomRules
from tests.toy_models import Uncompiled


class Problem(NamedTuple):
    model: CompiledModel
    view: dict  # The discount and the horizon.

    def __repr__(self):
        return f"{self.view} in {self.model.rules}"


@st.composite
def problems(draw, odds=(0, 0, 0.5, 0.3, 0.02), has_cycles=None, is_cut=True):
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    has_cycles = draw(st.booleans()) if has_cycles is None else has_cycles
    shape = (states := int(rng.integers(3, 7)), 3, 2)
    second = rng.choice(odds, shape[:2])
    successors = rng.integers(states + 2, size=shape)
    if not has_cycles:
        successors = np.arange(states)[:, None, None] + rng.integers(1, 4, shape)
    rewards = rng.integers(-2, 3, shape) / 2
    rewards[second == 0.02, 1] *= 20
    rules = RandomRules(
        counts=np.r_[3, rng.choice(4, states - 1, p=[0.05, 0.15, 0.5, 0.3])],
        players=rng.integers(draw(st.integers(1, 2)), size=states),
        probabilities=np.stack([1.0 - second, second], axis=2),
        successors=np.where(successors < states, successors, END),
        rewards=rewards,
    )
    limits = None if has_cycles or draw(st.booleans()) else whole_returns(rules)
    horizons = [1, 2, 3, 4] * is_cut + [None] * (not has_cycles) * 3
    view = {
        "discount": draw(st.sampled_from([1.0, 1.0, 0.9, 0.5])),
        "horizon": draw(st.sampled_from(horizons)),
    }
    return Problem(CompiledModel(rules, return_range=limits, state_count=states), view)


def whole_returns(rules):
    """The tightest range that is true of every state."""
    returns = {END: {0.0}}
    for state in reversed(range(len(rules.counts))):
        outcomes = [rules.outcome(state, a, i) for a in range(rules.counts[state]) for i in (0, 1)]
        found = {r + later for p, after, r, _ in outcomes if p > 0 for later in returns[after]}
        returns[state] = found or {0.0}
    every = set().union(*(returns[state] for state in range(len(rules.counts))))
    return min(every), max(every)


def check(planner, problem, tolerance):
    solution = solve(problem.model, **problem.view)
    decision = dataclasses.replace(planner, **problem.view).plan(problem.model, 0, seed=0)
    assert solution.regret(0, decision.action) <= tolerance
    assert decision.value == pytest.approx(solution.value(0), abs=3 * tolerance)


@pytest.mark.parametrize(
    "planner",
    [
        UCT(steps=1_000_000),
        UCT(steps=80_000, backup="max"),
        UCT(steps=80_000, backup="power"),
        GraphSearch(steps=100_000),
        MinimaxMonteCarlo(steps=100_000),
        SparseSampling(width=20_000, steps=10**8),
    ],
    ids=repr,
)
@given(problems())
def test_convergence(planner, problem):
    check(planner, problem, 0.1)


@pytest.mark.parametrize("planner", [UCT(steps=100_000), GraphSearch(steps=15_000)], ids=repr)
@given(problems(has_cycles=False, is_cut=False), st.sampled_from([0, 1, 5]))
@pytest.mark.long
def test_convergence_from_a_misleading_evaluator(planner, problem, noise):
    values = np.random.default_rng(0).normal(0, noise, problem.model.state_count)
    check(dataclasses.replace(planner, evaluator=values), problem, 0.1)


@pytest.mark.parametrize("planner", [UCT(steps=100_000), GraphSearch(steps=15_000)], ids=repr)
@given(problems(has_cycles=True))
def test_convergence_with_an_evaluator_on_cycles(planner, problem):
    check(dataclasses.replace(planner, evaluator=np.zeros(problem.model.state_count)), problem, 0.1)


@pytest.mark.parametrize("kind", [ARTDP, PGID])
@given(problems(has_cycles=False, is_cut=False))
@pytest.mark.long
def test_convergence_of_the_boltzmann_planners_where_episodes_end(kind, problem):
    check(kind(steps=100_000, temperature=3), problem, 0.1)


@pytest.mark.parametrize("wrap", [lambda model: model, Uncompiled], ids=["compiled", "python"])
@settings(max_examples=300)
@given(problems(odds=(0, 0, 0, 0, 0, 0.5, 0.02)), st.sampled_from(["mean", "max"]), st.booleans())
def test_what_uct_has_solved_is_exact(wrap, problem, backup, has_evaluator):
    values = np.linspace(-9, 9, problem.model.state_count) if has_evaluator else None
    evaluator = values if wrap is not Uncompiled or values is None else values.__getitem__
    planner = UCT(simulations=80, backup=backup, evaluator=evaluator, **problem.view)
    decision = planner.plan(wrap(problem.model), 0, seed=0)
    if decision.stopped_by == "solved":
        solution = solve(problem.model, **problem.view)
        assert decision.value == pytest.approx(solution.value(0))
        assert solution.regret(0, decision.action) == pytest.approx(0)


@settings(max_examples=300)
@given(problems(odds=(0,)))
def test_alpha_beta_is_exact(problem):
    check(AlphaBeta(), problem, 1e-9)


@given(problems(odds=(0,), has_cycles=False, is_cut=False))
def test_uct_solves_whatever_is_deterministic(problem):
    planner = UCT(simulations=10**6, **problem.view)
    assert planner.plan(problem.model, 0, seed=0).stopped_by == "solved"
    check(planner, problem, 1e-9)
