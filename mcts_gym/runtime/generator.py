"""The `rng` that users' rules are given in a compiled search."""

from collections.abc import Callable
from numbers import Number
from types import NoneType
from typing import Any, NamedTuple

import numpy as np

from mcts_gym.jit import jitable_like_rules, unless_given
from mcts_gym.runtime import distributions
from mcts_gym.runtime.distributions import weighted_index, whole_number
from mcts_gym.runtime.random_numbers import SplitMix64

Draw = Callable[[SplitMix64, Any, Any], Any]


@jitable_like_rules
class CompiledGenerator(NamedTuple):
    """Methods of NumPy's `Generator`, which is what the same rules are given in Python."""

    stream: SplitMix64

    def random(self, size: Any = None) -> Any:
        return drawn(size, distributions.uniform, self.stream, 0.0, 1.0)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        return drawn(size, distributions.uniform, self.stream, low, high)

    def integers(
        self, low: Any = 0, high: Any = None, size: Any = None, endpoint: bool = False
    ) -> Any:
        if high is None:
            return drawn(size, whole_number, self.stream, 0, low + endpoint)
        return drawn(size, whole_number, self.stream, low, high + endpoint)

    def normal(
        self,
        loc: Any = 0.0,
        scale: Any = 1.0,
        size: Any = None,
        mean: float = 0.0,  # These two are other names for the first two.
        deviation: float = 1.0,
    ) -> Any:
        return drawn(size, distributions.normal, self.stream, loc + mean, scale * deviation)

    def standard_normal(self, size: Any = None) -> Any:
        return drawn(size, distributions.normal, self.stream, 0.0, 1.0)

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:
        return drawn(size, distributions.exponential, self.stream, scale, 0.0)

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Any:
        return drawn(size, distributions.poisson, self.stream, lam, 0.0)

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        return drawn(size, distributions.binomial, self.stream, n, p)

    def choice(self, a: Any, size: Any = None, replace: bool = True, p: Any = None) -> Any:
        return chosen(size, self.stream, a, replace, p)

    def shuffle(self, x: Any) -> None:
        for last in range(len(x) - 1, 0, -1):
            other = whole_number(self.stream, 0, last + 1)
            x[last], x[other] = x[other], detached(x[last])

    def permutation(self, x: Any) -> Any:
        shuffled = options_in(x)
        self.shuffle(shuffled)
        return shuffled


def _shaped_like_parameters(
    _: None, draw: Draw, stream: SplitMix64, first: Any, second: Any
) -> Any:
    return shaped_like(np.add(first, second), draw, stream, first, second)


@unless_given(NoneType, _shaped_like_parameters)
def drawn(size: Any, draw: Draw, stream: SplitMix64, first: Any, second: Any) -> Any:
    """One draw with these two parameters; or an array, if a size is given or they are arrays."""
    return shaped_like(np.empty(size), draw, stream, first, second)


@unless_given(Number, lambda like, draw, stream, first, second: draw(stream, first, second))
def shaped_like(like: Any, draw: Draw, stream: SplitMix64, first: Any, second: Any) -> Any:
    zeros = np.zeros(like.shape)
    firsts, seconds = (zeros + first).ravel(), (zeros + second).ravel()
    draws = [draw(stream, firsts[at], seconds[at]) for at in range(like.size)]
    return np.array(draws).reshape(like.shape)


def _one_option(_: None, stream: SplitMix64, options: Any, replace: bool, p: Any) -> Any:
    return option(options, one_index(stream, count_of(options), p))


@unless_given(NoneType, _one_option)
def chosen(size: Any, stream: SplitMix64, options: Any, replace: bool, p: Any) -> Any:
    like = np.empty(size)
    indices = many_indices(stream, count_of(options), p, like.size, replace)
    return np.array([option(options, index) for index in indices]).reshape(like.shape)


@jitable_like_rules
def one_index(stream: SplitMix64, count: int, p: Any) -> int:
    if count <= 0:
        raise ValueError("rng.choice was given nothing to choose from")
    if p is None:
        return whole_number(stream, 0, count)
    return weighted_index(stream, p, checked_total(p, count))


@jitable_like_rules
def many_indices(stream: SplitMix64, count: int, p: Any, wanted: int, replace: bool) -> Any:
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
def checked_total(p: Any, count: int) -> float:
    total = lowest = 0.0
    for chance in p:
        total, lowest = total + chance, min(lowest, chance)
    if len(p) != count or lowest < 0 or not abs(total - 1) < 1e-3:
        raise ValueError("rng.choice needs a p for each option, none negative, that sum to 1")
    return total


# As in NumPy, a number n stands for the options from 0 to n - 1.


@unless_given(Number, lambda options: options)
def count_of(options: Any) -> int:
    return len(options)


@unless_given(Number, lambda options, index: index)
def option(options: Any, index: int) -> Any:
    return options[index]


@unless_given(Number, lambda options: np.arange(options))
def options_in(options: Any) -> Any:
    return np.asarray(options).copy()


@unless_given(Number, lambda entry: entry)
def detached(entry: Any) -> Any:
    """A row of an array is only a view of it."""
    return entry.copy()
