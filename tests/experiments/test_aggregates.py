"""The summaries across environments: a worked example, and the coverage of their intervals."""

import numpy as np
import pytest

from mcts_gym.experiments.results import aggregates
from mcts_gym.experiments.results.aggregates import (
    interquartile_mean,
    normalised,
    performance_profile,
    probability_of_improvement,
)


def tables(*rows):
    return [np.atleast_2d(np.array(row, float)) for row in rows]


# An agent, random play and the reference. The scores are 0.2, 0.6, 1, 1.4 and -0.5, 0.5, 0.75, 1.
WORKED = [
    tables([20, 40, 60, 80], [0, 20, 0, 20], [60] * 4),
    tables([-250, -150, -125, -100], [-200] * 4, [-90, -110, -100, -100]),
]


def test_a_worked_example():
    assert normalised(WORKED) == pytest.approx(
        np.array([[0.2, -0.5], [0.6, 0.5], [1, 0.75], [1.4, 1]])
    )
    assert interquartile_mean(WORKED).value == pytest.approx((0.5 + 0.6 + 0.75 + 1) / 4)
    assert list(performance_profile(WORKED, [0, 0.7, 1]).value) == [7 / 8, 4 / 8, 1 / 8]
    # Against random play, it wins 14 of 16 pairs and ties 2 in one, and wins 12 in the other.
    assert probability_of_improvement([each[:2] for each in WORKED]).value == (15 + 12) / 32


def test_one_model_weighs_as_much_as_several_seeds():
    one, three = tables([9, 9], [0, 0], [1, 1]), tables([[1, 1]] * 3, [0, 0], [1, 1])
    assert interquartile_mean([one, three]).value == 5


def test_the_bootstrap_stays_within_each_environment():
    rng = np.random.default_rng(0)
    noise = 0.01 * rng.normal(size=(3, 400))
    strata = [tables(level + each, [0] * 400, [1] * 400) for level, each in enumerate(noise)]
    _, low, high = performance_profile(strata, [0.5])
    assert high - low < 0.005  # Drawn from all of them together, it would be 0.05.


def test_episodes_that_are_all_alike_give_no_interval():
    assert interquartile_mean([tables([1, 1], [0, 0], [2, 2])]) == (0.5, None, None)


def world(rng, seeds, episodes, spread, noise):
    """Return an agent, random play, the reference and a baseline for each environment."""
    found = []
    for level in (0.3, 0.5, 0.7, 0.9):
        shared = 0.2 * rng.normal(size=(1, episodes))
        own = level + spread * rng.normal(size=(seeds, 1)) + noise(rng, (seeds, episodes))
        others = (mean + 0.2 * rng.normal(size=(1, episodes)) for mean in (0, 1, 0.5))
        found.append([shared + each for each in (own, *others)])
    return found


def summaries(strata):
    scaled, pairs = [each[:3] for each in strata], [each[::3] for each in strata]
    profile = performance_profile(scaled, [0.2, 0.6, 1.3])
    return interquartile_mean(scaled), probability_of_improvement(pairs), profile


def bell(rng, shape):
    return 0.1 * rng.normal(size=shape)


def long_tail(rng, shape):
    return -rng.lognormal(-2, 1, shape)


def coverage(seeds, episodes, spread, noise, runs):
    rng = np.random.default_rng(0)
    sample = np.concatenate(
        [
            np.broadcast_arrays(*each[::3])
            for _ in range(500)
            for each in world(rng, 20, 20, spread, noise)
        ],
        axis=1,
    )
    own, baseline = sample.reshape(2, -1)
    truths = (
        np.sort(own)[len(own) // 4 : -len(own) // 4].mean(),
        np.mean(own > rng.permutation(baseline)),
        np.mean(own[:, None] > [0.2, 0.6, 1.3], axis=0),
    )
    hits = [
        np.hstack(
            [
                (low <= truth) & (truth <= high)
                for (_, low, high), truth in zip(found, truths, strict=True)
            ]
        )
        for found in (summaries(world(rng, seeds, episodes, spread, noise)) for _ in range(runs))
    ]
    return np.mean(hits, axis=0)


def test_two_seeds_that_differ_much_are_covered(monkeypatch):
    monkeypatch.setattr(aggregates, "_RESAMPLES", 50)
    assert coverage(2, 10, 0.5, bell, runs=200).min() >= 0.94


@pytest.mark.long
@pytest.mark.parametrize("noise", [bell, long_tail])
@pytest.mark.parametrize(
    ("seeds", "episodes", "spread"),
    [(1, 5, 0), (1, 20, 0), (2, 20, 0.1), (3, 20, 0.5), (5, 10, 0.5)],
)
def test_every_interval_covers(seeds, episodes, spread, noise, monkeypatch):
    monkeypatch.setattr(aggregates, "_RESAMPLES", 500)
    assert coverage(seeds, episodes, spread, noise, runs=500).min() >= 0.94
