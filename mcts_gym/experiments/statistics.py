"""Means with 95% intervals."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class Interval(NamedTuple):
    """`margin` is None where there is too little data to give one."""

    mean: float
    margin: float | None


def mean_interval(samples: ArrayLike) -> Interval:
    """Student's interval for a list of episodes, or for a matrix of training seeds by episodes.

    All seeds play the same episodes, so both are sources of error. Their variances are added, with
    Satterthwaite's degrees of freedom; this errs a little on the wide side.
    """
    from scipy.special import stdtrit

    table = np.atleast_2d(np.asarray(samples, float))
    means = [table.mean(axis=axis) for axis in (0, 1) if table.shape[1 - axis] > 1]
    if table.shape[1] < 2:
        return Interval(float(table.mean()), None)
    variances = [each.var(ddof=1) / len(each) for each in means]
    if (total := sum(variances)) == 0:
        return Interval(float(table.mean()), 0.0)
    freedom = 1 / sum(
        (v / total) ** 2 / (len(each) - 1) for v, each in zip(variances, means, strict=True)
    )
    return Interval(float(table.mean()), float(stdtrit(freedom, 0.975) * math.sqrt(total)))
