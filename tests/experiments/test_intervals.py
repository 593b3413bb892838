"""Every kind of interval covers the truth 95% of the time, or more."""

import numpy as np
import pytest
from scipy import stats

from mcts_gym.experiments import compare
from mcts_gym.experiments.results.summaries import _format_interval
from mcts_gym.experiments.statistics import UNBOUNDED, interval_ends


def coverage(draw, truth, bounds=UNBOUNDED, runs=1_000):
    rng = np.random.default_rng(0)
    found = [ends for _ in range(runs) if (ends := interval_ends(draw(rng), bounds))]
    return np.mean([low <= truth <= high for low, high in found])


@pytest.mark.parametrize("seeds", [2, 3, 5])
@pytest.mark.parametrize("spread", [0.2, 1, 5])
def test_few_training_seeds(seeds, spread):
    def draw(rng):
        effects = spread * rng.normal(size=(seeds, 1)) + rng.normal(size=30)
        return effects + 0.3 * rng.normal(size=(seeds, 30))

    assert coverage(draw, 0) >= 0.94


@pytest.mark.parametrize("wins", [0, 1, 7, 15, 29, 30])
def test_wins_have_at_least_the_exact_binomial_interval(wins):
    low, high = interval_ends(np.arange(30) < wins, (0, 1))
    exact = stats.binomtest(wins, 30).proportion_ci()
    assert 0 <= low <= exact.low + 1e-9
    assert exact.high - 1e-9 <= high <= 1
    assert (low, high) == pytest.approx(exact, abs=0.04)


@pytest.mark.parametrize(
    ("values", "probabilities", "bounds"),
    [
        ([0, 0.5, 1], [0.01, 0.1, 0.89], (0, 1)),  # Pairs of games.
        ([-1, 0, 1], [0.02, 0.88, 0.1], (-1, 1)),  # Differences in wins.
        ([40, 300, 500], [0.08, 0.04, 0.88], UNBOUNDED),  # A pole that seldom falls.
    ],
)
def test_rare_outcomes(values, probabilities, bounds):
    truth = np.dot(values, probabilities)
    assert coverage(lambda rng: rng.choice(values, 30, p=probabilities), truth, bounds) >= 0.94


def test_no_wins_leave_room_for_some_and_equal_returns_claim_nothing():
    lost = compare("FrozenLake-v1", ["random"], env_options={"max_episode_steps": 2})
    assert lost.summary[0]["return_high"] == pytest.approx(1 - 0.025 ** (1 / 30))
    assert "0.00 (0.00 to 0.12)" in str(lost)
    stuck = compare("MountainCar-v0", ["random"], episodes=3, env_options={"max_episode_steps": 2})
    assert (stuck.summary[0]["return_margin"], "give no interval" in str(stuck)) == (None, True)


def test_a_slightly_lopsided_interval_that_leaves_out_zero_is_shown_so():
    row = {"difference": 1.3, "margin": 1.43, "low": 0.09, "high": 2.73}
    assert _format_interval(row, "difference", "", "+") == "+1.3 (0.1 to 2.7)"
