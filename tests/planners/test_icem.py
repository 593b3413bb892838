"""Search over sequences of actions."""

import itertools
from typing import NamedTuple

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

from mcts_gym import Agent, CompiledModel
from mcts_gym.planners import ICEM
from mcts_gym.planners.sequences.distributions import Categorical, coloured_noise
from tests.toy_envs import Target, run_episode
from tests.toy_models import GAMBLE, Chain, Scripted


class Regulator(NamedTuple):
    """x moves by the action, at a cost of x^2 + action^2: the Riccati equation solves it."""

    def step(self, x, action, rng):
        return x + action[0], -(x**2) - action[0] ** 2, False


class PlainRegulator:
    """With no space to say what its actions are."""

    def sample_action(self, x, rng):
        return rng.uniform(-1, 1)

    def sample(self, x, action, rng):
        return Regulator().step(x, [action], rng)


@pytest.mark.parametrize(
    "model",
    [CompiledModel(Regulator(), action_space=spaces.Box(-1, 1, (1,))), PlainRegulator()],
    ids=["compiled", "plain"],
)
def test_it_finds_the_riccati_solution(model):
    golden = (1 + 5**0.5) / 2
    found = ICEM(steps=15_000, horizon=6).plan(model, 1.0, seed=0)
    assert np.ravel(found.action)[0] == pytest.approx(-1 / golden, abs=0.03)
    assert found.value == pytest.approx(-golden, abs=0.01)


def test_it_finds_a_combination_that_guessing_would_not():
    code = np.random.default_rng(0).integers(5, size=14).tolist()
    lock = {n: {a: (n + 1, float(a == right)) for a in range(5)} for n, right in enumerate(code)}
    found = ICEM(steps=20_000, horizon=14).plan(Scripted(lock), 0, seed=0)
    assert (found.action, found.value) == (code[0], 14)


def test_every_action_can_be_reached_where_later_states_have_more():
    moves = {"start": {"on": ("wide", 0)}, "wide": {n: ("end", float(n == 6)) for n in range(9)}}
    assert ICEM(steps=600).plan(Scripted(moves), "start", seed=0).value == 1


def test_all_sequences_have_common_random_numbers():
    class Noisy(Chain):
        def legal_actions(self, state):
            return [0, 1]

        def sample(self, state, action, rng):
            return state + 1, action + rng.normal(0, 100), False

    planner = ICEM(steps=1_000, horizon=4)
    assert {planner.plan(Noisy(), 0, seed=seed).action for seed in range(10)} == {1}


def test_more_samples_see_through_a_gamble():
    def choices(samples):
        planner = ICEM(steps=3_000, samples=samples)
        return {planner.plan(Scripted(GAMBLE), "start", seed=seed).action for seed in range(15)}

    assert (choices(1), choices(100)) == ({"sure", "gamble"}, {"sure"})


def test_the_horizon_grows_until_sequences_differ():
    moves = {n: {"a": (n + 1, 0), "b": (n + 1, float(n >= 40))} for n in range(200)}
    model, found, horizons = Scripted(moves), None, []
    for _ in range(6):
        found = ICEM(steps=1_000).search(model, 0, seed=0, reuse=found)
        horizons.append(found.horizon)
    assert horizons[0] < 40 < horizons[-2] == horizons[-1]


@pytest.mark.parametrize("colour", [0.25, 2.0, 3.5])
def test_noise_has_its_colour(colour):
    noise = coloured_noise(np.full(4_000, colour), 32, 1, np.random.default_rng(0))[..., 0]
    power = np.mean(np.abs(np.fft.rfft(noise)) ** 2, axis=0)[1:]
    assert np.polyfit(np.log(np.arange(1, 17)), np.log(power), 1)[0] == pytest.approx(
        -colour, abs=0.05
    )
    assert noise.var() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("style", range(4))
def test_repeating_draws_leaves_each_steps_probabilities_as_they_are(style):
    probabilities = np.array([[0.7, 0.2, 0.1], [0.0, 0.5, 0.5], [0.1, 0.1, 0.8]])
    drawn = Categorical(probabilities).draw(np.full(20_000, style), np.random.default_rng(0))
    found = [np.bincount((3 * each).astype(int), minlength=3) for each in drawn[..., 0].T]
    assert np.divide(found, 20_000) == pytest.approx(probabilities, abs=0.015)


@pytest.mark.long
def test_it_swings_the_pendulum_up():
    """Trained agents have -152 to -172, and random play -1,200."""
    env = gym.make("Pendulum-v1")
    agent = Agent(env, ICEM(steps=2_000), seed=0)
    assert np.mean([run_episode(env, agent, seed) for seed in range(8)]) > -220


@pytest.mark.parametrize(
    ("space", "best"),
    [
        (spaces.Box(np.float32([0, -10]), np.float32([1, 30])), [0.2, 25]),
        (spaces.Box(-np.inf, np.inf, (2,)), [1.5, -0.5]),
        (spaces.Box(0, np.inf, (1, 2), np.float64), [[2.0, 0.5]]),
        (spaces.MultiDiscrete([100, 100], start=[-50, 5]), [-20, 77]),
        (spaces.Tuple([spaces.Discrete(3, start=4), spaces.Box(-1, 1, (1,))]), (6, [-0.4])),
    ],
    ids=str,
)
def test_every_entry_of_any_action_is_steered(space, best):
    env = Target(space, best)
    env.reset(seed=0)
    action = Agent(env, ICEM(steps=1_500, population=60, horizon=1), seed=0).act()
    assert action in space
    assert env.step(action)[1] > -0.1


def test_too_large_a_population_is_refused_at_once():
    with pytest.raises(ValueError, match="shorter horizon"):
        ICEM(horizon=10**6, population=1_000).plan(Chain(), 0)
    for name, value in itertools.product(("population", "samples"), (0, 2.5)):
        with pytest.raises(ValueError, match=name):
            ICEM(**{name: value})


class Lock:
    """Only one sequence of twelve digits pays, and its digits are listed in a changing order."""

    def legal_actions(self, dialled):
        return np.roll(range(10), dialled).tolist()

    def sample(self, dialled, digit, rng):
        is_right = digit == dialled % 10
        return dialled + 1, float(is_right and dialled == 11), not is_right or dialled == 11


def test_a_policy_proposes_what_search_would_not_find():
    planner = ICEM(steps=500, horizon=12, rollout_policy=lambda dialled, rng: dialled % 10)
    decision = planner.plan(Lock(), 0, seed=0)
    assert (decision.action, decision.value, decision.steps) == (0, 1, 500)
    assert ICEM(steps=500, horizon=12).plan(Lock(), 0, seed=0).value == 0
    assert ICEM(steps=1, rollout_policy=lambda *_: 0).plan(Lock(), 0).steps == 1
