"""Means with 95% intervals, and curves of them over budgets."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

Bounds = tuple[float, float]

UNBOUNDED = (-math.inf, math.inf)
TAIL = 0.025  # The probability beyond each end of a 95% interval.


def mean_interval(samples: ArrayLike, bounds: Bounds = UNBOUNDED) -> tuple[float, float | None]:
    """Return the mean, and the distance to the farther end of its interval if there is one."""
    mean, ends = float(np.mean(np.asarray(samples, float))), interval_ends(samples, bounds)
    return mean, margin_of(mean, ends)


def margin_of(mean: float, ends: Bounds | None) -> float | None:
    return max(mean - ends[0], ends[1] - mean) if ends else None


def interval_ends(samples: ArrayLike, bounds: Bounds = UNBOUNDED) -> Bounds | None:
    """Return the 95% interval of a list of episodes, or of a matrix of seeds by episodes.

    All training seeds play the same episodes, so both are sources of error. Each has its own
    margin, and their squares are added. Pooled degrees of freedom would cover too little with few
    seeds.

    Args:
        bounds: The least and the greatest value that an episode can have. Without them, episodes
            that are all alike give None, since nothing shows how far another might differ.
    """
    table = np.atleast_2d(np.asarray(samples, float))
    least, greatest = (table.min(), table.max()) if bounds == UNBOUNDED else bounds
    if table.shape[1] < 2 or greatest - least <= 1e-12 * abs(least):
        return None
    mean, episodes = table.mean(), table.mean(axis=0)
    margins = np.full(2, _t_margin(episodes))
    if _is_mostly_one_value(table):
        ends = _ends_within(episodes, least, greatest)
        margins = np.maximum(margins, [mean - ends[0], ends[1] - mean])
    if len(table) > 1:
        margins = np.hypot(margins, _t_margin(table.mean(axis=1)))
    return float(max(mean - margins[0], bounds[0])), float(min(mean + margins[1], bounds[1]))


def t_quantile(samples: int) -> float:
    from scipy.special import stdtrit

    return float(stdtrit(samples - 1, 1 - TAIL))


def _t_margin(values: np.ndarray) -> float:
    return float(t_quantile(len(values)) * values.std(ddof=1) / len(values) ** 0.5)


def _is_mostly_one_value(table: np.ndarray) -> bool:
    """Return whether one value fills half the table, as with wins and losses.

    The spread then rests on a few episodes, and is often too small.
    """
    most = np.unique(table, return_counts=True)[1].max()
    return bool(most >= max(2, table.size / 2))


def _ends_within(values: np.ndarray, least: float, greatest: float) -> Bounds:
    """Return an interval each of whose ends allows for one more episode at its bound.

    An end is a quantile of the mean under Dirichlet weights, taken from the Beta of the same
    moments. For wins, this is Clopper and Pearson's interval.
    """
    from scipy.special import betaincinv

    ends = []
    for bound, level in ((least, TAIL), (greatest, 1 - TAIL)):
        scaled = (np.append(values, bound) - least) / (greatest - least)
        end = mean = scaled.mean()
        if (variance := scaled.var() / (len(scaled) + 1)) > 0:
            size = mean * (1 - mean) / variance - 1
            end = betaincinv(mean * size, (1 - mean) * size, level)
        ends.append(float(least + end * (greatest - least)))
    return ends[0], ends[1]


def column_intervals(trials: Sequence[Sequence[float]]) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the margin of each column, from one row for each trial."""
    intervals = np.array([mean_interval(column) for column in np.transpose(trials)], float)
    return intervals[:, 0], np.nan_to_num(intervals[:, 1])  # Trials that all agree show no spread.


def geometric_counts(first: int, last: int, ratio: float = 2.0) -> list[int]:
    """Return whole numbers from `first` to `last`, each about `ratio` times the one before."""
    steps = round(np.log(last / first) / np.log(ratio))
    return sorted({round(count) for count in np.geomspace(first, last, steps + 1)})


def first_crossing(counts: Sequence[int], errors: Sequence[float], level: float) -> float | None:
    """Return the count at which a curve first falls to a level, interpolated in its logarithm."""
    for at, error in enumerate(errors):
        if error <= level:
            if at == 0:
                return float(counts[0])
            fraction = (errors[at - 1] - level) / (errors[at - 1] - error)
            return float(counts[at - 1] * (counts[at] / counts[at - 1]) ** fraction)
    return None
