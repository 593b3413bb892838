"""Summaries over several environments, with 95% intervals.

They are those of "Deep Reinforcement Learning at the Edge of the Statistical Precipice". A run is
one episode, since a planner has no training seed to average episodes over. A table holds returns or
scores by training seed and episode, and may have further axes in front, one for each resample.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mcts_gym.experiments.statistics import TAIL, students_quantile

Strata = Sequence[Sequence[np.ndarray]]  # For each environment, tables over the same episodes.
Statistic = Callable[[Strata], np.ndarray]

_RESAMPLES, _MOST_AT_ONCE = 2_000, 200_000
_MOST_DEVIATIONS = 2.5  # Farther out, too few resamples are left to place a percentile.


class Estimate(NamedTuple):
    """The ends are None where the episodes give no interval."""

    value: Any
    low: Any
    high: Any


def normalised(strata: Strata) -> np.ndarray:
    """Scores by run and environment. A stratum has the agent, random play and the reference."""
    scores = []
    for own, random, reference in strata:
        zero, one = (each.mean(axis=(-2, -1), keepdims=True) for each in (random, reference))
        # In a resample the reference may fall to random play, which sends scores to an extreme.
        scores.append((own - zero) / np.maximum(one - zero, 1e-12 * (1 + abs(zero))))
    # A single model counts as much in its environment as several seeds do in theirs.
    table = np.stack(np.broadcast_arrays(*scores), axis=-1)
    return table.reshape(*table.shape[:-3], -1, len(strata))


def interquartile_mean(strata: Strata) -> Estimate:
    from scipy.stats import trim_mean

    def statistic(drawn: Strata) -> np.ndarray:
        return np.asarray(trim_mean(_pooled(normalised(drawn)), 0.25, axis=-1))

    value, scores, unseen = statistic(strata), normalised(strata), _unseen_share(strata)
    # Unseen runs at either extreme would move the middle half along the scores that were seen.
    levels = np.linspace(0.25, 0.75, 101)
    moved = np.clip([(levels - unseen) / (1 - unseen), levels, levels / (1 - unseen)], 0, 1)
    shifts = np.diff(np.quantile(scores, moved).mean(axis=1))
    estimate = _estimate(statistic, strata, value, shifts)
    is_known = estimate.low is not None and estimate.high - estimate.low > 1e-12
    return estimate if is_known else Estimate(value, None, None)


def performance_profile(strata: Strata, thresholds: np.ndarray) -> Estimate:
    """The share of runs that score more than each threshold."""

    def statistic(drawn: Strata) -> np.ndarray:
        scores = _pooled(normalised(drawn))
        return np.array([(scores > threshold).mean(axis=-1) for threshold in thresholds])

    return _estimate_share(statistic, strata)


def probability_of_improvement(strata: Strata) -> Estimate:
    """That a run of the first table beats one of the second, on average over the environments."""
    return _estimate_share(lambda drawn: np.mean([_beats(*each) for each in drawn], axis=0), strata)


def _beats(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Mann and Whitney's U over the number of pairs, so a tie counts as a half."""
    from scipy.stats import rankdata

    first, second = _pooled(first), _pooled(second)
    own, others = first.shape[-1], second.shape[-1]
    ranks = rankdata(np.concatenate([first, second], axis=-1), axis=-1)
    return np.asarray((ranks[..., :own].mean(axis=-1) - (own + 1) / 2) / others)


def _pooled(table: np.ndarray) -> np.ndarray:
    return table.reshape(*table.shape[:-2], -1)


def _estimate_share(statistic: Statistic, strata: Strata) -> Estimate:
    share = statistic(strata)
    shifts = _unseen_share(strata) * np.array([share, 1 - share])
    _, low, high = _estimate(statistic, strata, share, shifts)
    return Estimate(share, *(None if end is None else np.clip(end, 0, 1) for end in (low, high)))


def _estimate(statistic: Statistic, strata: Strata, value: Any, shifts: np.ndarray) -> Estimate:
    """Three margins are added in quadrature: for the episodes, the seeds, and what was not seen.

    The paper's bootstrap alone covers far less than 95% with two or three training seeds.

    Args:
        shifts: How far down and up the value would move with the `_unseen_share` of the runs.
    """
    if strata[0][0].shape[-1] < 2:
        return Estimate(value, None, None)
    margin = np.hypot(_episodes_margin(statistic, strata, value), _seeds_margin(statistic, strata))
    below, above = np.hypot(margin, shifts)
    return Estimate(value, value - below, value + above)


def _unseen_share(strata: Strata) -> float:
    """Of a kind of run that may have been missed altogether, such as that of a failed training."""
    runs = min(_independent_runs(table) for tables in strata for table in tables)
    return float(1 - TAIL ** (1 / (runs * len(strata))))


def _independent_runs(table: np.ndarray) -> float:
    """As few as the seeds, where they make all the difference; at most the episodes."""
    seeds, episodes = table.shape
    between = table.mean(axis=1).var(ddof=1) if seeds > 1 else 0
    total = between + table.var(axis=1).mean()
    return float(min(episodes, seeds * total / between) if between else episodes)


def _episodes_margin(statistic: Statistic, strata: Strata, value: np.ndarray) -> np.ndarray:
    """By a stratified bootstrap: each environment's episodes are drawn afresh.

    All agents get the same draw, as they had the same episodes. Percentiles of few episodes lie too
    close together, so they are taken as far out as Student's interval reaches. The longer side
    serves for both, since noise in the scale biases a share, and percentiles double that bias.
    """
    from scipy.special import ndtr
    from scipy.stats import bootstrap

    def of_episodes(*drawn: np.ndarray, axis: int) -> np.ndarray:
        pairs = zip(strata, drawn, strict=True)
        return statistic([[np.moveaxis(t[:, at], 0, -2) for t in tables] for tables, at in pairs])

    episodes = strata[0][0].shape[-1]
    wanted = students_quantile(episodes) * (episodes / (episodes - 1)) ** 0.5
    taken = min(wanted, _MOST_DEVIATIONS)
    low, high = bootstrap(
        [np.arange(episodes)] * len(strata),
        of_episodes,
        n_resamples=_RESAMPLES,
        batch=max(1, _MOST_AT_ONCE // (episodes * len(strata))),
        vectorized=True,
        confidence_level=2 * ndtr(taken) - 1,
        method="percentile",
        rng=0,
    ).confidence_interval
    return np.asarray(wanted / taken * np.maximum(value - low, high - value))


def _seeds_margin(statistic: Statistic, strata: Strata) -> Any:
    """Student's, on the jackknife's standard error."""
    seeds = max(len(table) for tables in strata for table in tables)
    if seeds == 1:
        return 0.0
    without = [
        statistic([[np.delete(t, seed, 0) if len(t) > 1 else t for t in each] for each in strata])
        for seed in range(seeds)
    ]
    return students_quantile(seeds) * np.sqrt((seeds - 1) * np.var(without, axis=0))
