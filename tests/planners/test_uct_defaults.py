"""Where default UCT goes beyond the papers, so that more search always helps."""

import numpy as np
import pytest

from mcts_gym import CompiledModel, Table, solve
from mcts_gym.envs import SailingModel
from mcts_gym.planners import UCT
from tests.planners.problems import END, RandomRules
from tests.toy_models import Scripted


class Guess:
    """Twelve moves lead to one guess at a five-sided die, which is thrown `delay` steps later."""

    def __init__(self, delay):
        self.delay = delay

    def legal_actions(self, state):
        return {"start": range(12), "guess": range(5)}.get(state, [0])

    def sample(self, state, action, rng):
        if state == "start":
            return "guess", 0.0, False
        guess, waited = (action, 0) if state == "guess" else state
        if waited < self.delay:
            return (guess, waited + 1), 0.0, False
        return "end", float(guess == rng.integers(5)), True


@pytest.mark.parametrize(
    ("delay", "settings"),
    [
        (0, {}),
        (0, {"evaluator": lambda state: 0.2, "backup": "mean"}),
        (0, {"table_size": 10_000}),
        (30, {}),  # The die is thrown in the rollout.
    ],
)
def test_common_random_numbers_are_not_foreseen_through_a_transposition(delay, settings):
    planner, returns = UCT(simulations=240, **settings), []
    for seed in range(40):
        found = planner.plan(Guess(delay), "start", seed=seed)
        returns.append(np.average([*found.values.values()], weights=[*found.visits.values()]))
    assert np.mean(returns) == pytest.approx(0.2, abs=0.04)


@pytest.mark.parametrize("evaluator", [None, lambda state: 0.0])
def test_root_actions_have_common_random_numbers(evaluator):
    class Noisy(Scripted):
        def sample(self, state, action, rng):
            return "end", action + rng.normal(0, 1000), True

    def gap(shared):
        planner = UCT(simulations=2, evaluator=evaluator, common_random_numbers=shared)
        values = planner.plan(Noisy({"start": {0: None, 1: None}}), "start", seed=0).values
        return values[1] - values[0]

    assert gap(True) == pytest.approx(1)
    assert abs(gap(False)) > 10


def test_rollouts_make_the_same_choices_after_each_root_action():
    moves = {"start": {n: ((n, 0), 0) for n in range(2)}}
    moves |= {(n, t): {a: ((n, t + 1), a) for a in range(99)} for n in range(2) for t in range(5)}
    for shared in (True, False):
        planner = UCT(simulations=2, common_random_numbers=shared)
        values = planner.plan(Scripted(moves), "start", seed=0).values
        assert (values[0] == values[1]) == shared


def test_the_views_show_each_root_actions_own_branch():
    tree = UCT(simulations=600).search(Guess(0), "start", seed=0)
    lines = tree.text(depth=2, width=12).splitlines()[1:]
    visits = np.array([int(line.rpartition(" ")[2]) for line in lines]).reshape(12, 6)
    assert visits[:, 0] == pytest.approx(visits[:, 1:].sum(axis=1), abs=2)


def lottery(depth, sign):
    """Take a sure 1, or go `depth` steps on to a 1% chance of 1,000; `sign` -1 minimises."""
    shape = (states := depth + 1, 2, 2)
    probabilities, successors, rewards = np.zeros(shape), np.full(shape, END), np.zeros(shape)
    probabilities[..., 0], probabilities[depth, 1] = 1.0, (0.99, 0.01)
    successors[:depth, 1, 0] = range(1, states)
    rewards[:, 0, 0], rewards[depth, 1, 1] = sign, 1000 * sign
    counts, players = np.full(states, 2), np.full(states, int(sign < 0))
    return RandomRules(counts, players, probabilities, successors, rewards)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("depth", "is_stated", "simulations"), [(0, False, 10**6), (0, True, 10**4), (1, True, 10**5)]
)
def test_a_rare_large_reward_is_found(sign, depth, is_stated, simulations):
    limits = tuple(sorted((0, 1000 * sign))) if is_stated else None
    model = CompiledModel(lottery(depth, sign), return_range=limits, state_count=depth + 1)
    found = [UCT(simulations=simulations).plan(model, 0, seed=seed) for seed in range(20)]
    assert sum(each.action for each in found) >= 18


@pytest.mark.long
def test_more_calls_help_with_a_noisy_evaluator():
    lake, regrets = SailingModel(), {1_000: [], 100_000: []}
    solution, rng = solve(lake), np.random.default_rng(0)
    values = Table.of(lake, solution.value).rows
    for index in rng.integers(24 * 99, size=120):
        state, noisy = lake.state_at(index), values * rng.uniform(0.9, 1.1, len(values))
        for calls, found in regrets.items():
            action = UCT(steps=calls, evaluator=noisy).plan(lake, state, seed=rng).action
            found.append(solution.regret(state, action))
    assert np.mean(regrets[100_000]) < min(0.04, np.mean(regrets[1_000]) / 2)
