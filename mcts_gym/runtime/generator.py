"""The `rng` that users' rules are given in a compiled search."""

from collections.abc import Callable
from numbers import Number
from types import NoneType
from typing import Any, NamedTuple

import numpy as np

from mcts_gym.jit import jitable_like_rules, overloaded_for
from mcts_gym.runtime import distributions
from mcts_gym.runtime.distributions import weighted_index, whole_number
from mcts_gym.runtime.random_numbers import SplitMix64

Numbers = Any  # One number or an array, as with NumPy's methods.
Size = int | tuple[int, ...] | None
Draw = Callable[[SplitMix64, Numbers, Numbers], Numbers]


@jitable_like_rules
class CompiledGenerator(NamedTuple):
    """Some methods of NumPy's `Generator`, which is what the same rules get in Python."""

    stream: SplitMix64

    def random(self, size: Size = None) -> Numbers:
        return drawn(size, distributions.uniform, self.stream, 0.0, 1.0)

    def uniform(self, low: Numbers = 0.0, high: Numbers = 1.0, size: Size = None) -> Numbers:
        return drawn(size, distributions.uniform, self.stream, low, high)

    def integers(
        self, low: Numbers = 0, high: Numbers = None, size: Size = None, endpoint: bool = False
    ) -> Numbers:
        if high is None:
            return drawn(size, whole_number, self.stream, 0, low + endpoint)
        return drawn(size, whole_number, self.stream, low, high + endpoint)

    def normal(
        self,
        loc: Numbers = 0.0,
        scale: Numbers = 1.0,
        size: Size = None,
        mean: float = 0.0,  # These two are other names for the first two.
        deviation: float = 1.0,
    ) -> Numbers:
        return drawn(size, distributions.normal, self.stream, loc + mean, scale * deviation)

    def standard_normal(self, size: Size = None) -> Numbers:
        return drawn(size, distributions.normal, self.stream, 0.0, 1.0)

    def exponential(self, scale: Numbers = 1.0, size: Size = None) -> Numbers:
        return drawn(size, distributions.exponential, self.stream, scale, 0.0)

    def poisson(self, lam: Numbers = 1.0, size: Size = None) -> Numbers:
        return drawn(size, distributions.poisson, self.stream, lam, 0.0)

    def binomial(self, n: Numbers, p: Numbers, size: Size = None) -> Numbers:
        return drawn(size, distributions.binomial, self.stream, n, p)

    def choice(
        self, a: Numbers, size: Size = None, replace: bool = True, p: Numbers = None
    ) -> Numbers:
        return chosen(size, self.stream, a, replace, p)

    def shuffle(self, x: Numbers) -> None:
        for last in range(len(x) - 1, 0, -1):
            other = whole_number(self.stream, 0, last + 1)
            x[last], x[other] = x[other], detached(x[last])

    def permutation(self, x: Numbers) -> Numbers:
        shuffled = options_in(x)
        self.shuffle(shuffled)
        return shuffled


def _shaped_like_parameters(
    _: None, draw: Draw, stream: SplitMix64, first: Numbers, second: Numbers
) -> Numbers:
    return shaped_like(np.add(first, second), draw, stream, first, second)


@overloaded_for(NoneType, _shaped_like_parameters)
def drawn(
    size: Numbers, draw: Draw, stream: SplitMix64, first: Numbers, second: Numbers
) -> Numbers:
    """Draw one number with two parameters, or an array if they are arrays or a size is given."""
    return shaped_like(np.empty(size), draw, stream, first, second)


@overloaded_for(Number, lambda like, draw, stream, first, second: draw(stream, first, second))
def shaped_like(
    like: Numbers, draw: Draw, stream: SplitMix64, first: Numbers, second: Numbers
) -> Numbers:
    """Draw a number if `like` is one, or else an array of its shape."""
    zeros = np.zeros(like.shape)
    firsts, seconds = (zeros + first).ravel(), (zeros + second).ravel()
    draws = [draw(stream, firsts[at], seconds[at]) for at in range(like.size)]
    return np.array(draws).reshape(like.shape)


def _one_option(
    _: None, stream: SplitMix64, options: Numbers, replace: bool, p: Numbers
) -> Numbers:
    return option(options, one_index(stream, count_of(options), p))


@overloaded_for(NoneType, _one_option)
def chosen(
    size: Numbers, stream: SplitMix64, options: Numbers, replace: bool, p: Numbers
) -> Numbers:
    """Do as `Generator.choice` does."""
    like = np.empty(size)
    indices = many_indices(stream, count_of(options), p, like.size, replace)
    return np.array([option(options, index) for index in indices]).reshape(like.shape)


@jitable_like_rules
def one_index(stream: SplitMix64, count: int, p: Numbers) -> int:
    if count <= 0:
        raise ValueError("rng.choice was given nothing to choose from")
    if p is None:
        return whole_number(stream, 0, count)
    return weighted_index(stream, p, checked_total(p, count))


@jitable_like_rules
def many_indices(stream: SplitMix64, count: int, p: Numbers, wanted: int, replace: bool) -> Numbers:
    indices = np.empty(wanted, np.int64)
    if replace:
        for at in range(wanted):
            indices[at] = one_index(stream, count, p)
        return indices
    weights = np.ones(count)
    if p is not None:
        checked_total(p, count)
        for index in range(count):
            weights[index] = p[index]
    for at in range(wanted):
        total = weights.sum()
        if total == 0:
            raise ValueError("rng.choice cannot draw so many without replacement")
        indices[at] = weighted_index(stream, weights, total)
        weights[indices[at]] = 0
    return indices


@jitable_like_rules
def checked_total(p: Numbers, count: int) -> float:
    total = lowest = 0.0
    for probability in p:
        total, lowest = total + probability, min(lowest, probability)
    if len(p) != count or lowest < 0 or not abs(total - 1) < 1e-3:
        raise ValueError("rng.choice needs a p for each option, none negative, that sum to 1")
    return total


# As in NumPy, a number n stands for the options from 0 to n - 1.


@overloaded_for(Number, lambda options: options)
def count_of(options: Numbers) -> int:
    return len(options)


@overloaded_for(Number, lambda options, index: index)
def option(options: Numbers, index: int) -> Numbers:
    return options[index]


@overloaded_for(Number, lambda options: np.arange(options))
def options_in(options: Numbers) -> Numbers:
    return np.asarray(options).copy()


@overloaded_for(Number, lambda entry: entry)
def detached(entry: Numbers) -> Numbers:
    """Copy an entry of an array, in case it is a row, which is only a view."""
    return entry.copy()
