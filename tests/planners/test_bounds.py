"""Each confidence bound's coverage over whole sample paths."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import rel_entr

from mcts_gym.planners.pac import bounds
from mcts_gym.planners.pac.find_top_winner import (
    bernstein_radius,
    bernstein_samples,
    hoeffding_samples,
)

RISK, PATHS, LENGTH = 0.1, 2000, 1000
LOG_RISK = -math.log(RISK)
COUNTS = np.arange(1, LENGTH + 1)


def running_sums(mean):
    return np.cumsum(np.random.default_rng(0).random((PATHS, LENGTH)) < mean, axis=1)


def test_the_thesis_figure():
    radii = [bounds.iterated_logarithm_radius(n, math.log(1e6), 0.5) for n in (88_658, 88_659)]
    assert radii[0] > 0.01 >= radii[1]


@pytest.mark.parametrize("mean", [0.5, 0.1, 0.98])
@pytest.mark.parametrize("factor", [bounds.EMPIRICAL_FACTOR, bounds.HOEFFDING_FACTOR])
def test_iterated_logarithm_coverage(mean, factor):
    radii = [bounds.iterated_logarithm_radius(count, LOG_RISK, factor) for count in COUNTS]
    assert (np.abs(running_sums(mean) / COUNTS - mean) > radii).any(axis=1).mean() < RISK


@pytest.mark.parametrize("mean", [0.5, 0.1, 0.98])
@pytest.mark.parametrize("kind", [bounds.BERNSTEIN, bounds.KL, bounds.MIXTURE])
def test_one_sided_coverage(mean, kind):
    bound, least_rejected, total = bounds.make_bound(kind, 0.02), [], 0
    for count in range(1, LENGTH + 1):
        total = max(total - 1, int(mean * count) + 1)
        while total <= count and bounds.excess(bound, mean, total / count, count, LOG_RISK) <= 0:
            total += 1
        least_rejected.append(total)
    failures = (running_sums(mean) >= least_rejected).any(axis=1).mean()
    # The KL bound has no proof, and does overshoot a little; the manual says so.
    assert failures < RISK * (1.5 if kind == bounds.KL else 1)
    assert kind != bounds.MIXTURE or mean != 0.5 or failures > RISK / 3  # And it wastes little.


@pytest.mark.parametrize("mean", [0.5, 0.05])
def test_find_top_winners_rounds(mean):
    rng, missed = np.random.default_rng(0), np.zeros((2, PATHS), bool)
    for number in range(1, 7):
        precision, log_risk = 0.5**number, LOG_RISK + number * math.log(2)
        count = hoeffding_samples(precision, log_risk)
        shares = rng.binomial(count, mean, PATHS) / count
        radii = [bernstein_radius(math.sqrt(s * (1 - s)), count, log_risk) for s in shares]
        missed |= np.abs(shares - mean) > [[precision] * PATHS, radii]
        enough = bernstein_samples(0.3, precision, log_risk)
        assert (
            bernstein_radius(0.3, enough, log_risk)
            <= precision
            < bernstein_radius(0.3, enough - 1, log_risk)
        )
    assert missed.mean(axis=1).max() < RISK


@pytest.mark.parametrize(("mean", "count"), [(0.5, 10), (0.9, 5000), (1.0, 3), (0.01, 10**6)])
def test_the_kl_bound_against_scipy(mean, count):
    def slack(q):
        divergence = rel_entr(mean, q) + rel_entr(1 - mean, 1 - q)
        return count * divergence - LOG_RISK - math.log(math.log(count) + 1)

    found = bounds.lower_end(bounds.make_bound(bounds.KL, 0.01), mean, count, LOG_RISK, 0.0)
    assert found == pytest.approx(brentq(slack, 1e-9, min(mean, 1 - 1e-12)), abs=1e-7)
