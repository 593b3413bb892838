"""Confidence bounds on the mean of samples in [0, 1] that hold at all sample counts at once.

Equation numbers are those of the thesis "Confidence Bound Algorithms in Game Trees".
"""

import math
from typing import NamedTuple

import numpy as np

from mcts_gym.jit import jitable

# The leading factors of equations 4.17 and 4.7.
EMPIRICAL_FACTOR, HOEFFDING_FACTOR = 0.5, 3.0

BERNSTEIN, KL, MIXTURE = range(3)

_TOLERANCE = 1e-8
_MOST_ITERATIONS = 100
_LEAST_MEAN = 1e-12
_LARGEST_TILT, _TILT_RATIO, _WEIGHT_RATIO = 12.0, 2.0, 0.8


@jitable
def iterated_logarithm_radius(count: int, log_risk: float, factor: float) -> float:
    """Return the radius of Algorithm 4, with ``log_risk = ln(1 / delta)``."""
    radius = 1.0
    for _ in range(_MOST_ITERATIONS):
        previous = radius
        radius = math.sqrt(factor / count * (2 * log_log(1.5 / radius) + math.log(2) + log_risk))
        if abs(radius - previous) <= 1e-12:
            break
    return radius


@jitable
def log_log(x: float) -> float:
    """Return ln ln x, clamped at 0 where the thesis's would be negative or undefined."""
    return math.log(math.log(x)) if x > math.e else 0.0


class Bound(NamedTuple):
    """A test that rejects a candidate mean when the samples lie too far above it."""

    kind: int
    tilts: np.ndarray  # The mixture's terms,
    growths: np.ndarray  # exp(tilt) - 1 for each,
    log_weights: np.ndarray  # and the logarithm of its weight.


def make_bound(kind: int, epsilon: float) -> Bound:
    """Return a test whose mixture's tilts double from the best one for a gap of about epsilon / 2.

    Most samples go to the smallest gaps, so the small tilts get the most weight.
    """
    smallest = min(3 * epsilon, _LARGEST_TILT)
    steps = np.arange(1 + int(math.log(_LARGEST_TILT / smallest, _TILT_RATIO)))
    tilts, weights = smallest * _TILT_RATIO**steps, _WEIGHT_RATIO**steps
    return Bound(kind, tilts, np.expm1(tilts), np.log(weights / weights.sum()))


@jitable
def excess(bound: Bound, candidate: float, mean: float, count: int, log_risk: float) -> float:
    """Return a number that is positive where a candidate below the mean is rejected."""
    if bound.kind == BERNSTEIN:  # Equation 4.25.
        variance = candidate * (1 - candidate)
        offset = 3 * (math.e - 2) * math.e**2
        offset += 2 * (1 + math.sqrt(1 / 3)) * (math.log(8) + log_risk)
        spread = 2 * log_log(count * variance) + math.log(4) + log_risk
        radius = offset / count + math.sqrt(6 * (math.e - 2) * variance / count * spread)
        return mean - candidate - radius
    if bound.kind == KL:
        divergence = mean * math.log(mean / candidate)
        if mean < 1:
            divergence += (1 - mean) * math.log((1 - mean) / (1 - candidate))
        threshold = log_risk + math.log(math.log(count) + 1)
        return math.sqrt(max(count * divergence, 0.0)) - math.sqrt(threshold)
    # Each term has expectation at most 1 under the candidate, for any samples in [0, 1].
    evidence = 1e-300
    for at in range(len(bound.tilts)):
        exponent = count * (bound.tilts[at] * mean - math.log1p(candidate * bound.growths[at]))
        evidence += math.exp(min(exponent + bound.log_weights[at] - log_risk, 50.0))
    return math.log(evidence)


@jitable
def lower_end(bound: Bound, mean: float, count: int, log_risk: float, floor: float) -> float:
    """Return the least mean from `floor` up that is not rejected, rounded down.

    It is the point that Algorithm 6 bisects for, found in fewer steps by the Illinois method.
    """
    outer, inner = max(floor, _LEAST_MEAN), min(mean, 1 - _LEAST_MEAN)
    if outer >= inner:
        return floor
    above = excess(bound, outer, mean, count, log_risk)
    if above <= 0:
        return floor
    below, last_moved = excess(bound, inner, mean, count, log_risk), 0
    for _ in range(_MOST_ITERATIONS):
        if inner - outer <= _TOLERANCE:
            break
        # The margin makes a step that lands on the root close the bracket with the next one.
        middle = outer + (inner - outer) * above / (above - below)
        middle = min(max(middle, outer + _TOLERANCE / 2), inner - _TOLERANCE / 2)
        found = excess(bound, middle, mean, count, log_risk)
        if found > 0:
            outer, above, below, last_moved = middle, found, below / (1 + (last_moved < 0)), -1
        else:
            inner, below, above, last_moved = middle, found, above / (1 + (last_moved > 0)), 1
    return outer


@jitable
def upper_end(bound: Bound, mean: float, count: int, log_risk: float, ceiling: float) -> float:
    return 1 - lower_end(bound, 1 - mean, count, log_risk, 1 - ceiling)
