"""The belief, against exact filters."""

import math
import random
from collections import Counter
from random import Random

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete

from benchmarks.problems.hidden import CHANCES, LEVELS, MachineEnv, TigerEnv
from mcts_gym import Agent, BeliefWarning
from mcts_gym.belief import filter as particle_filter
from mcts_gym.planners import UCT


def believer(env, calls=3_000, **options):
    return Agent(env, UCT(steps=calls, horizon=1), seed=0, full_state=False, **options)


def shares(values, count):
    return np.bincount(list(values), minlength=count) / len(values)


class Deck(gym.Env):
    """It shows the next card of a deck, which was shuffled at the reset."""

    action_space, observation_space = Discrete(1), Discrete(13)

    def __init__(self, generator=lambda env, seed: env.np_random):
        self.generator = generator

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cards, self.shown, self.rng = list(range(12)), 0, self.generator(self, seed)
        self.rng.shuffle(self.cards)
        return 12, {}

    def step(self, action):
        self.shown += 1
        return self.cards[self.shown - 1], 0.0, self.shown == 12, False, {}


class Drift(gym.Env):
    """A point with an unseen speed, whose position is measured with noise."""

    action_space, observation_space = Discrete(1), Box(-np.inf, np.inf, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.position, self.speed = self.np_random.normal(size=2).tolist()
        return self.measure(), {}

    def step(self, action):
        self.position += self.speed
        self.speed += 0.2 * self.np_random.normal()
        return self.measure(), 0.0, False, False, {}

    def measure(self):
        return np.array([self.position + 0.5 * self.np_random.normal()])


def test_it_matches_bayes_filter_where_chance_is_drawn_at_each_step():
    env, exact = MachineEnv(), np.eye(LEVELS)[0]
    agent = believer(env, 12_000)
    env.reset(seed=1)
    for action in (0, 0, 1, 0, 0, 1, 0, 2, 0, 0):
        exact = exact @ CHANCES[action, int(env.step(action)[0][2])]
        exact /= exact.sum()
        found = shares([each.wear for each in agent.belief], LEVELS)
        assert found == pytest.approx(exact, abs=0.08)


def test_it_matches_bayes_filter_where_the_number_of_draws_varies():
    class Streak(gym.Env):
        action_space = observation_space = Discrete(2)

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.heads, self.label = 0, self.np_random.random()
            while self.heads < 5 and self.np_random.random() < 0.6:
                self.heads += 1
            return 0, {}

        def step(self, action):
            return self.heads % 2, 0.0, False, False, {}

    env = Streak()
    agent = believer(env, 16_000)
    agent.observe(0)
    for _ in range(3):
        agent.observe(1, action=0)
        found = shares([each.heads for each in agent.belief], 6)
    exact = np.array([0, 0.6 * 0.4, 0, 0.6**3 * 0.4, 0, 0.6**5])
    assert found == pytest.approx(exact / exact.sum(), abs=0.06)


def seeded_numpy(env, seed):
    np.random.seed(seed)
    return np.random


@pytest.mark.parametrize(
    "generator",
    [
        lambda env, seed: env.np_random,
        lambda env, seed: np.random.default_rng(seed),
        lambda env, seed: np.random.Generator(np.random.Philox(seed)),
        lambda env, seed: np.random.RandomState(seed),
        lambda env, seed: Random(seed),
        lambda env, seed: random,
        seeded_numpy,
    ],
)
def test_cards_that_were_not_shown_stay_equally_likely_whatever_shuffled_them(generator):
    random.seed(0)
    env = Deck(generator)
    agent, shown = believer(env, 4_000), []
    env.reset(seed=3)
    for _ in range(7):
        shown.append(env.step(0)[0])
        decks = [each.cards for each in agent.belief]
    assert all(deck[:7] == shown for deck in decks)
    following = Counter(deck[7] for deck in decks)
    assert len(following) == 5
    assert max(following.values()) < 0.4 * len(decks)
    assert type(random.Random()) is Random


def kalman_filter(measurements):
    mean, variance, moves = np.zeros(2), np.eye(2), np.array([[1.0, 1], [0, 1]])
    for at, (measured,) in enumerate(measurements):
        if at:
            mean, variance = moves @ mean, moves @ variance @ moves.T + np.diag([0, 0.04])
        gain = variance[0] / (variance[0, 0] + 0.25)
        mean, variance = mean + gain * (measured - mean[0]), variance - np.outer(gain, variance[0])
    return mean, np.sqrt(variance.diagonal())


def normal_likelihood(env, action, observation, reward):
    return math.exp(-2 * (observation[0] - env.position) ** 2)


@pytest.mark.parametrize("options", [{}, {"likelihood": normal_likelihood}])
def test_it_matches_kalmans_filter_on_noisy_floats(options):
    env = Drift()
    agent, seen = believer(env, 5_000, **options), [env.reset(seed=0)[0]]
    for _ in range(8):
        assert agent.belief
        seen.append(env.step(0)[0])
    states = np.array([(each.position, each.speed) for each in agent.belief])
    mean, deviation = kalman_filter(seen)
    assert (states.mean(axis=0) - mean) / deviation == pytest.approx([0, 0], abs=0.4)
    assert states.std(axis=0) == pytest.approx(deviation, rel=0.25)


def balancing(env):
    return int(np.dot(env.unwrapped.state, [0.1, 0.5, 10, 2]) > 0)


def test_it_follows_an_unstable_system_that_draws_only_at_its_reset():
    positions = Box(-np.inf, np.inf, (2,))
    env = gym.wrappers.TransformObservation(gym.make("CartPole-v1"), lambda o: o[::2], positions)
    agent = believer(env, 600)
    env.reset(seed=0)
    for _ in range(120):
        env.step(balancing(env))
        assert not agent.belief.is_lost
    assert agent.belief[0].state == pytest.approx(env.unwrapped.state, abs=1e-4)


def test_it_follows_a_real_system_that_differs_from_its_simulator_and_says_so():
    real, agent = gym.make("CartPole-v1"), believer(gym.make("CartPole-v1"), 1_000)
    real.unwrapped.force_mag = 13
    agent.observe(real.reset(seed=0)[0])
    with pytest.warns(BeliefWarning) as caught:  # noqa: PT031
        for _ in range(40):
            agent.observe(real.step(action := balancing(real))[0], action=action)
            assert agent.belief[0].state == pytest.approx(real.unwrapped.state, abs=1e-3)
    assert len(caught) == 1


def test_it_follows_mujoco():
    env = gym.make("InvertedPendulum-v5")
    agent = believer(env, 600)
    env.reset(seed=0)
    for _ in range(4):
        env.step(np.array([0.3], np.float32))
    assert agent.act().shape == (1,)
    assert not agent.belief.is_lost


def test_an_observation_that_is_too_rare_to_sample_is_searched_for():
    class Dice(gym.Env):
        action_space, observation_space = Discrete(1), Box(0, 5, (12,), np.int64)

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            return self.step(0)[0], {}

        def step(self, action):
            self.faces = self.np_random.integers(6, size=12)
            return self.faces, 0.0, False, False, {}

    env = Dice()
    agent = believer(env, 8_000)
    env.reset(seed=0)
    assert not agent.belief.is_lost
    faces = env.step(0)[0]
    assert all((each.faces == faces).all() for each in agent.belief)


def test_a_lost_belief_says_so_once_and_goes_on_without_the_true_state():
    agent = believer(Deck(), 1_000)
    agent.observe(12)
    agent.observe(4, action=0)
    agent.observe(4, action=0)  # No deck has two.
    with pytest.warns(BeliefWarning, match="after step 2"):
        assert agent.act() == 0
    agent.observe(9, action=0)
    assert agent.belief.is_lost
    assert {each.cards[2] for each in agent.belief} == {9}
    agent.observe(12)
    assert not agent.belief.is_lost


def test_a_sampler_is_given_the_history_and_makes_the_belief():
    def deal(env, history, rng):
        shown = [step.observation for step in history[1:]]
        rest = rng.permutation([card for card in range(12) if card not in shown]).tolist()
        env.cards, env.shown = shown + rest, len(shown)

    env = Deck()
    agent = believer(env, 600, sampler=deal)
    env.reset(seed=0)
    shown = [env.step(0)[0] for _ in range(3)]
    assert {tuple(each.cards[:3]) for each in agent.belief} == {tuple(shown)}
    assert len({each.cards[3] for each in agent.belief}) > 2


def test_particles_outlast_the_discovery_of_more_state():
    class Ageing(TigerEnv):
        def __init__(self):
            self.marks = np.zeros(2)

        def reset(self, *, seed=None, options=None):
            self.age = 0
            return super().reset(seed=seed)

        def step(self, action):
            self.age += 1
            if self.age == 40:  # Later than any trial looks.
                self.note = int(self.np_random.integers(2))
                self.marks[self.note] = 1
            return super().step(action)

    env = Ageing()
    agent = believer(env, 600)
    env.reset(seed=0)
    for _ in range(41):
        env.step(0)
        assert not agent.belief.is_lost
    marked = {(each.note, tuple(each.marks)) for each in agent.belief}
    assert marked == {(0, (1, 0)), (1, (0, 1))}
    assert env.marks.sum() == 1


def test_what_is_kept_of_an_episode_is_bounded(monkeypatch):
    monkeypatch.setattr(particle_filter, "MAX_REPLAYED", 5)
    env = TigerEnv()
    agent = believer(env, 600)
    env.reset(seed=0)
    for _ in range(23):
        env.step(2)
        assert agent.belief
        assert max(len(each.draws) for each in agent._single()._tracker.filter._particles) <= 5
    assert {each.tiger for each in agent.belief} == {env.tiger}
