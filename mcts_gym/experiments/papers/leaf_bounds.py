"""The leaf experiments of "Confidence Bound Algorithms in Game Trees" (Figures 4.1, 4.2, 4.4)."""

import bisect
import functools
import math
from collections.abc import Callable

import numpy as np

from mcts_gym.experiments.papers.experiment import Experiment, Report, TrialRunner
from mcts_gym.experiments.results.plots import draw_curve, new_figure, shade
from mcts_gym.planners.pac import bounds
from mcts_gym.planners.pac.bounds import EMPIRICAL_FACTOR, HOEFFDING_FACTOR
from mcts_gym.planners.pac.find_top_winner import hoeffding_samples

_DELTA = 0.1
_PUBLISHED_LENGTH = 88_659


def _samples_to_reach(radius: Callable[[int], float], precision: float) -> int:
    return 1 + bisect.bisect_left(range(1, 2**40), True, key=lambda n: radius(n) <= precision)


def _lil_radius(samples: int, delta: float, factor: float) -> float:
    return bounds.iterated_logarithm_radius(samples, -math.log(delta), factor)


def _lil_samples(factor: float, precision: float, delta: float) -> int:
    return _samples_to_reach(lambda n: _lil_radius(n, delta, factor), precision)


def _bernstein_samples(mean: float, precision: float) -> int:
    bound = bounds.make_bound(bounds.BERNSTEIN, precision)
    return _samples_to_reach(
        lambda n: mean - bounds.lower_end(bound, mean, n, -math.log(_DELTA), 0.0), precision
    )


def _single_leaf(trials: TrialRunner, rounds: int) -> Report:
    numbers = range(4, rounds + 1)
    precisions = [0.5**number for number in numbers]
    curves = {
        "FindTopWinner": [hoeffding_samples(0.5**m, math.log(2**m / _DELTA)) for m in numbers],
        "Hoeffding, one test": [hoeffding_samples(each, -math.log(_DELTA)) for each in precisions],
        "LIL, empirical": [_lil_samples(EMPIRICAL_FACTOR, each, _DELTA) for each in precisions],
        "LIL, Hoeffding": [_lil_samples(HOEFFDING_FACTOR, each, _DELTA) for each in precisions],
        **{
            f"LIL, Bernstein, mean {mean}": [_bernstein_samples(mean, each) for each in precisions]
            for mean in (0.1, 0.4)
        },
    }
    figure, (counts, ratios) = new_figure(2)
    for number, (name, curve) in enumerate(curves.items()):
        draw_curve(counts, number, name, precisions, curve)
        draw_curve(ratios, number, name, precisions, np.divide(curve, curves["FindTopWinner"]))
    for axes, label in ((counts, "samples"), (ratios, "samples over FindTopWinner's")):
        axes.set(xscale="log", yscale="log", xlabel="precision", ylabel=label)
        axes.invert_xaxis()
    ratios.set_yticks([0.25, 0.5, 1, 2, 4], ["1/4", "1/2", "1", "2", "4"])
    ratios.minorticks_off()
    counts.legend(frameon=False)
    data = [
        {"bound": name, "precision": precision, "samples": count}
        for name, curve in curves.items()
        for precision, count in zip(precisions, curve, strict=True)
    ]
    rows = [(name, f"{curve[0]:,}", f"{curve[-1]:,}") for name, curve in curves.items()]
    notes = [
        f"Samples of one leaf, at delta {_DELTA}.",
        "The empirical bound reaches 0.01 at delta 1e-6 after "
        f"{_lil_samples(EMPIRICAL_FACTOR, 0.01, 1e-6):,} samples; "
        f"the thesis has {_PUBLISHED_LENGTH:,}.",
    ]
    return Report(figure, data, ["bound", "to 1/16", f"to 1/{2**rounds:,}"], rows, notes)


@functools.cache
def _limits(length: int, delta: float) -> np.ndarray:
    """Return the bound on heads less tails after each number of tosses."""
    radii = [_lil_radius(n, delta, EMPIRICAL_FACTOR) for n in range(1, length + 1)]
    return 2 * np.arange(1, length + 1) * np.array(radii)


def paths_that_stray(trial: int, paths: int, length: int, deltas: list[float]) -> list[int]:
    """Count, for each delta, the paths of a fair coin that ever leave the empirical bound."""
    rng, strays = np.random.default_rng(trial), np.zeros(len(deltas), int)
    limits = [_limits(length, delta) for delta in deltas]
    narrowest = limits[int(np.argmax(deltas))]
    for _ in range(paths):
        tosses = np.unpackbits(np.frombuffer(rng.bytes(length // 8 + 1), np.uint8), count=length)
        lead = np.abs(np.cumsum(2 * tosses.view(np.int8) - 1, dtype=np.int32))
        if (outside := np.flatnonzero(lead > narrowest)).size:
            strays += [(lead[outside] > each[outside]).any() for each in limits]
    return strays.tolist()


def _validation(
    trials: TrialRunner, batches: int, paths: int, length: int, smallest: int
) -> Report:
    from scipy.stats import binomtest

    deltas = [0.5, *(10.0**-power for power in range(1, smallest + 1))]
    case = {"paths": paths, "length": length, "deltas": deltas}
    strays = np.sum(trials.run("Paths", paths_that_stray, {"coin": case}, batches)["coin"], axis=0)
    total = batches * paths
    ends = np.array([binomtest(int(count), total).proportion_ci() for count in strays])
    figure, (axes,) = new_figure()
    axes.plot(deltas, deltas, "k--", linewidth=1, label="what delta allows")
    shade(axes, 0, deltas, ends[:, 0], ends[:, 1])
    draw_curve(axes, 0, "the empirical bound", deltas, np.where(strays, strays / total, np.nan))
    label = "share of paths that ever leave the bound"
    axes.set(xscale="log", yscale="log", xlabel="delta", ylabel=label)
    axes.legend(frameon=False)
    data = [
        {"delta": delta, "paths": total, "strays": int(count), "lower": low, "upper": high}
        for delta, count, (low, high) in zip(deltas, strays, ends, strict=True)
    ]
    rows = [
        (f"{delta:g}", f"{count:,}", f"{count / total:.2g}", f"{high:.2g}")
        for delta, count, (_, high) in zip(deltas, strays, ends, strict=True)
    ]
    notes = [f"{total:,} paths of {length:,} tosses. The thesis: below delta, down to 1e-6."]
    headings = ["delta", "paths that left", "share", "95% upper limit"]
    return Report(figure, data, headings, rows, notes)


SINGLE_LEAF = Experiment(
    "The thesis's single-leaf sample curves (Figures 4.2 and 4.4)",
    _single_leaf,
    {"tiny": {"rounds": 5}, "default": {"rounds": 12}, "full": {"rounds": 12}},
    minutes=(0.1, 0.1),
)
VALIDATION = Experiment(
    "The simulation that validates the empirical bound (Figure 4.1)",
    _validation,
    {
        "tiny": {"batches": 2, "paths": 50, "length": 500, "smallest": 2},
        "default": {"batches": 40, "paths": 5_000, "length": _PUBLISHED_LENGTH, "smallest": 4},
        "full": {"batches": 4_800, "paths": 5_000, "length": _PUBLISHED_LENGTH, "smallest": 6},
    },
    minutes=(1, 110),
)
