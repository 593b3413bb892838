"""Summaries over several environments, with 95% intervals.

They are those of "Deep Reinforcement Learning at the Edge of the Statistical Precipice" (Agarwal et
al., 2021). A run is one episode, since a planner has no training seed to average episodes over. A
table holds returns or scores by training seed and episode, and may have further axes in front, one
for each resample.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mcts_gym.experiments.statistics import TAIL, t_quantile

Strata = Sequence[Sequence[np.ndarray]]  # For each environment, tables over the same episodes.
Statistic = Callable[[Strata], np.ndarray]

_RESAMPLES, _MAX_BATCH_VALUES = 2_000, 200_000
_MAX_DEVIATIONS = 2.5  # Farther out, too few resamples are left to place a percentile.


class IntervalEstimate(NamedTuple):
    """A number or an array with its 95% interval, whose ends are None if the runs give none."""

    value: Any
    low: Any
    high: Any


def normalised(strata: Strata) -> np.ndarray:
    """Return scores by run and environment. A stratum is the agent, random play and reference."""
    scores = []
    for own, random, reference in strata:
        zero, one = (each.mean(axis=(-2, -1), keepdims=True) for each in (random, reference))
        # In a resample the reference may fall to random play, which sends scores to an extreme.
        scores.append((own - zero) / np.maximum(one - zero, 1e-12 * (1 + abs(zero))))
    # A single model counts as much in its environment as several seeds do in theirs.
    table = np.stack(np.broadcast_arrays(*scores), axis=-1)
    return table.reshape(*table.shape[:-3], -1, len(strata))


def interquartile_mean(strata: Strata) -> IntervalEstimate:
    from scipy.stats import trim_mean

    def statistic(drawn: Strata) -> np.ndarray:
        return np.asarray(trim_mean(_pooled(normalised(drawn)), 0.25, axis=-1))

    value, scores, unseen = statistic(strata), normalised(strata), _unseen_fraction(strata)
    # Unseen runs at either extreme would move the middle half along the scores that were seen.
    levels = np.linspace(0.25, 0.75, 101)
    moved = np.clip([(levels - unseen) / (1 - unseen), levels, levels / (1 - unseen)], 0, 1)
    shifts = np.diff(np.quantile(scores, moved).mean(axis=1))
    estimate = _estimate(statistic, strata, value, shifts)
    is_known = estimate.low is not None and estimate.high - estimate.low > 1e-12
    return estimate if is_known else IntervalEstimate(value, None, None)


def performance_profile(strata: Strata, thresholds: np.ndarray) -> IntervalEstimate:
    """Estimate the fraction of runs that score more than each threshold."""

    def statistic(drawn: Strata) -> np.ndarray:
        scores = _pooled(normalised(drawn))
        return np.array([(scores > threshold).mean(axis=-1) for threshold in thresholds])

    return _estimate_fraction(statistic, strata)


def probability_of_improvement(strata: Strata) -> IntervalEstimate:
    """Estimate how likely a run of the first table is to beat one of the second.

    The probability is averaged over the environments.
    """
    return _estimate_fraction(lambda drawn: np.mean([_win_rate(*s) for s in drawn], axis=0), strata)


def _win_rate(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return Mann and Whitney's U over the number of pairs, so that a tie counts as a half."""
    from scipy.stats import rankdata

    first, second = _pooled(first), _pooled(second)
    own, others = first.shape[-1], second.shape[-1]
    ranks = rankdata(np.concatenate([first, second], axis=-1), axis=-1)
    return np.asarray((ranks[..., :own].mean(axis=-1) - (own + 1) / 2) / others)


def _pooled(table: np.ndarray) -> np.ndarray:
    return table.reshape(*table.shape[:-2], -1)


def _estimate_fraction(statistic: Statistic, strata: Strata) -> IntervalEstimate:
    fraction = statistic(strata)
    shifts = _unseen_fraction(strata) * np.array([fraction, 1 - fraction])
    _, low, high = _estimate(statistic, strata, fraction, shifts)
    low, high = (None if end is None else np.clip(end, 0, 1) for end in (low, high))
    return IntervalEstimate(fraction, low, high)


def _estimate(
    statistic: Statistic, strata: Strata, value: np.ndarray, shifts: np.ndarray
) -> IntervalEstimate:
    """Add three margins in quadrature: for the episodes, the seeds, and what was not seen.

    The paper's bootstrap alone covers far less than 95% with two or three training seeds.

    Args:
        shifts: How far down and up the value would move with the `_unseen_fraction` of the runs.
    """
    if strata[0][0].shape[-1] < 2:
        return IntervalEstimate(value, None, None)
    margin = np.hypot(_episodes_margin(statistic, strata, value), _seeds_margin(statistic, strata))
    below, above = np.hypot(margin, shifts)
    return IntervalEstimate(value, value - below, value + above)


def _unseen_fraction(strata: Strata) -> float:
    """Return how common a kind of run may be and yet have been missed, like a failed training."""
    runs = min(_independent_runs(table) for tables in strata for table in tables)
    return float(1 - TAIL ** (1 / (runs * len(strata))))


def _independent_runs(table: np.ndarray) -> float:
    """Return the effective sample size: from the seeds, if they differ most, up to the episodes."""
    seeds, episodes = table.shape
    between = table.mean(axis=1).var(ddof=1) if seeds > 1 else 0
    total = between + table.var(axis=1).mean()
    return float(min(episodes, seeds * total / between) if between else episodes)


def _episodes_margin(statistic: Statistic, strata: Strata, value: np.ndarray) -> np.ndarray:
    """Return the margin of a stratified bootstrap, which redraws each environment's episodes.

    All agents get the same draw, as they had the same episodes. Percentiles of few episodes lie too
    close together, so they are taken as far out as Student's interval reaches. The longer side
    serves for both, since noise in the scale biases a fraction, and percentiles double that bias.
    """
    from scipy.special import ndtr
    from scipy.stats import bootstrap

    def of_episodes(*drawn: np.ndarray, axis: int) -> np.ndarray:
        pairs = zip(strata, drawn, strict=True)
        return statistic([[np.moveaxis(t[:, at], 0, -2) for t in tables] for tables, at in pairs])

    episodes = strata[0][0].shape[-1]
    wanted = t_quantile(episodes) * (episodes / (episodes - 1)) ** 0.5
    taken = min(wanted, _MAX_DEVIATIONS)
    low, high = bootstrap(
        [np.arange(episodes)] * len(strata),
        of_episodes,
        n_resamples=_RESAMPLES,
        batch=max(1, _MAX_BATCH_VALUES // (episodes * len(strata))),
        vectorized=True,
        confidence_level=2 * ndtr(taken) - 1,
        method="percentile",
        rng=0,
    ).confidence_interval
    return np.asarray(wanted / taken * np.maximum(value - low, high - value))


def _seeds_margin(statistic: Statistic, strata: Strata) -> float | np.ndarray:
    """Return Student's margin on the jackknife's standard error over training seeds."""
    seeds = max(len(table) for tables in strata for table in tables)
    if seeds == 1:
        return 0.0
    without = [
        statistic([[np.delete(t, seed, 0) if len(t) > 1 else t for t in each] for each in strata])
        for seed in range(seeds)
    ]
    return t_quantile(seeds) * np.sqrt((seeds - 1) * np.var(without, axis=0))
