"""Auto's two learners, and its pooling of evidence, against exact answers."""

import numpy as np
import pytest

from mcts_gym.planners.auto.evidence import Gain, GainRecord
from mcts_gym.planners.learning.action_value import TDLearner
from mcts_gym.planners.learning.episodes import ALL_LEGAL, Episodes
from mcts_gym.planners.learning.inputs import Scaling, fitted
from mcts_gym.planners.learning.linear_policy import EvolutionStrategy


@pytest.mark.parametrize(("legal", "best"), [(ALL_LEGAL, 2.0), (0b011, 1.0)])
def test_random_play_teaches_the_value_of_the_best_legal_play(legal, best):
    """Each of four steps pays the action's number, and noise."""
    rng, episodes = np.random.default_rng(0), Episodes.blank(2_000, 4, 1, 1)
    episodes.slots[:] = rng.integers(3, size=episodes.slots.shape)
    episodes.rewards[:] = episodes.slots + rng.normal(0, 0.5, episodes.slots.shape)
    episodes.numbers[..., 0], episodes.legal[:] = np.arange(5), legal
    episodes.lengths[:], episodes.has_ended[:] = 4, True
    scaling = fitted(Scaling(np.zeros(1), np.zeros(1), 4.0, 4.0), episodes.states())
    learner = TDLearner(scaling.size, 1, 3, rng)
    learner.add(episodes, scaling)
    learner.learn(scaling, discount=1.0)
    values = [learner.values(scaling, episodes, depth)[0] for depth in range(5)]
    assert values == pytest.approx(best * np.arange(4, -1, -1), abs=0.4)


def test_the_evolution_strategy_finds_a_linear_function():
    rng, target = np.random.default_rng(0), np.array([[0.4, -0.7, 0.2]])
    strategy = EvolutionStrategy.first(target.shape, False, rng)
    for _ in range(60):
        drawn = strategy.draw(4, rng)
        strategy = strategy.updated(drawn, -np.square(drawn - target).sum(axis=(1, 2)))
    assert strategy.mean == pytest.approx(target, abs=0.08)


def test_moves_with_one_episode_each_add_up_to_a_sure_estimate():
    rng, evidence = np.random.default_rng(0), GainRecord()
    for _ in range(60):
        evidence = evidence.aged(0.05).after([rng.normal(1, 2)], (0, np.inf))
    gain = evidence.gain([], (0, np.inf))
    assert abs(gain.mean - 1) < 2 * gain.error < 2


def test_an_exact_return_overrules_the_record():
    evidence = GainRecord().after([5.0], None).aged(0.25).after([5.0], None)
    assert evidence.gain([-3.0], None) == Gain(-3, 0)


def test_known_noise_keeps_equal_samples_from_seeming_sure():
    assert GainRecord().gain([1.0] * 4, (100, np.inf)).error == pytest.approx(5)


def test_the_expected_excess_is_that_of_a_normal_distribution():
    draws = np.random.default_rng(0).normal(-1, 2, 200_000)
    assert Gain(-1, 4).expected_excess() == pytest.approx(draws.clip(0).mean(), abs=0.01)
