"""One draw from each of the usual distributions, made of a stream's uniform numbers.

Where it is cheap, a draw inverts the distribution function at one such number. Common random
numbers then give like results, and stratified numbers give stratified draws.
"""

import math
from collections.abc import Sequence

import numpy as np

from mcts_gym.jit import jitable_like_rules
from mcts_gym.runtime.random_numbers import SplitMix64

# Inversion takes about as many steps as the mean. Larger ones are first cut down, by the
# recursions in Knuth's "Seminumerical Algorithms".
_LARGEST_INVERTED_MEAN = 64.0
_LARGEST_COUNT = 1e15


@jitable_like_rules
def uniform(stream: SplitMix64, low: float, high: float) -> float:
    return low + (high - low) * stream.random()


@jitable_like_rules
def whole_number(stream: SplitMix64, low: int, high: int) -> int:
    if not low < high:
        raise ValueError("rng.integers needs high to be above low")
    return int(low) + int(stream.random() * (high - low))


@jitable_like_rules
def normal(stream: SplitMix64, mean: float, deviation: float) -> float:
    radius = math.sqrt(-2.0 * math.log(1.0 - stream.random()))
    return mean + deviation * radius * math.cos(2.0 * math.pi * stream.random())


@jitable_like_rules
def exponential(stream: SplitMix64, mean: float, _: float) -> float:
    if not mean >= 0:
        raise ValueError("rng.exponential needs a scale of at least 0")
    return -mean * math.log1p(-stream.random())


@jitable_like_rules
def poisson(stream: SplitMix64, rate: float, _: float) -> int:
    if not 0 <= rate <= _LARGEST_COUNT:
        raise ValueError("rng.poisson needs a mean from 0 to 1e15")
    count, mean = 0, float(rate)
    while mean > _LARGEST_INVERTED_MEAN:
        arrivals = int(0.875 * mean)
        time = _gamma(stream, float(arrivals))
        if time >= mean:
            return count + binomial(stream, arrivals - 1, mean / time)
        count, mean = count + arrivals, mean - time
    left, probability, drawn = stream.random(), math.exp(-mean), 0
    while left >= probability > 0:
        left, drawn = left - probability, drawn + 1
        probability *= mean / drawn
    return count + drawn


@jitable_like_rules
def binomial(stream: SplitMix64, n: int, p: float) -> int:
    if not (0 <= n <= _LARGEST_COUNT and 0 <= p <= 1):
        raise ValueError("rng.binomial needs n from 0 to 1e15, and p from 0 to 1")
    count, trials, probability = 0, int(n), float(p)
    while trials * min(probability, 1 - probability) > _LARGEST_INVERTED_MEAN:
        rank = trials // 2 + 1
        below = _gamma(stream, float(rank))
        median = below / (below + _gamma(stream, float(trials + 1 - rank)))
        if median >= probability:
            trials, probability = rank - 1, probability / median
        else:
            count, trials = count + rank, trials - rank
            probability = (probability - median) / (1 - median)
    draw = stream.random()
    if probability > 0.5:
        return count + trials - _binomial_quantile(trials, 1 - probability, 1 - 2.0**-53 - draw)
    return count + _binomial_quantile(trials, probability, draw)


@jitable_like_rules
def weighted_index(stream: SplitMix64, weights: Sequence[float] | np.ndarray, total: float) -> int:
    left, last = stream.random() * total, 0
    for index in range(len(weights)):
        if weights[index] > 0:
            left, last = left - weights[index], index
            if left < 0:
                break
    return last


@jitable_like_rules
def _binomial_quantile(trials: int, p: float, draw: float) -> int:
    left, probability, drawn = draw, math.exp(trials * math.log1p(-p)), 0
    while left >= probability > 0 and drawn < trials:
        left, drawn = left - probability, drawn + 1
        probability *= (trials + 1 - drawn) / drawn * p / (1 - p)
    return drawn


@jitable_like_rules
def _gamma(stream: SplitMix64, shape: float) -> float:
    """Draw as in "A Simple Method for Generating Gamma Variables" (Marsaglia and Tsang, 2000), for
    a shape of at least 1.
    """
    mode = shape - 1 / 3
    while True:
        deviate = normal(stream, 0.0, 1.0)
        shift = deviate / math.sqrt(9 * mode)
        if shift > -1:
            gain = shift * (3 + shift * (3 + shift))
            log_odds = deviate**2 / 2 + mode * (3 * math.log1p(shift) - gain)
            if math.log1p(-stream.random()) < log_odds:
                return mode * (1 + gain)
