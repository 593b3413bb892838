"""Fitting particles to continuous observations, which no simulation matches exactly.

The nearest simulations are kept, so the tolerance follows their spread. Their floats are then moved
by a linear regression on what they showed: the regression adjustment of approximate Bayesian
computation. For linear dynamics and normal noise, that is the ensemble Kalman filter. Without it,
particles could not follow a system that draws nothing after its reset.
"""

import itertools
from collections import Counter
from typing import NamedTuple

import numpy as np

from mcts_gym.belief.particles import ENDED, REPAIR_SHARE, Fit, Particle, Replayer
from mcts_gym.belief.percepts import ROUNDING, Evidence, is_whole
from mcts_gym.cloning.model import ClonedState

_LEAST_DISTINCT = 16  # Values that a number must have taken, to count as continuous.
_LEAST_SINGULAR_VALUE = 1e-3  # Of the largest, for a direction that the regression follows.
_EXPLAINED = 0.01  # A float whose residuals are this small a part of its spread is as good as seen.
_MOST_DEVIATIONS = 6
_MEMORY = 0.9  # The weight that one step's change has at the next.
_NOTABLE_ERROR = 0.1  # Of an observation, as a fraction of its change in one step.


class Scales(NamedTuple):
    """What an episode has shown of the sizes of some numbers."""

    least: np.ndarray = np.zeros(0)
    greatest: np.ndarray = np.zeros(0)
    mean: np.ndarray = np.zeros(0)  # At the latest step.
    change: np.ndarray = np.zeros(0)  # Of the mean in one step: the largest lately.

    def after(self, rows: np.ndarray) -> "Scales":
        least, greatest, mean = rows.min(axis=0), rows.max(axis=0), rows.mean(axis=0)
        if len(mean) != len(self.mean):
            return Scales(least, greatest, mean, np.zeros_like(mean))
        change = np.fmax(_MEMORY * self.change, np.abs(mean - self.mean))
        return Scales(np.fmin(least, self.least), np.fmax(greatest, self.greatest), mean, change)


class ContinuousFit:
    """What an episode has shown of its continuous numbers. A shallow copy is independent."""

    def __init__(self) -> None:
        self._ever_continuous = np.zeros(0, bool)  # For each number of an observation.
        self._state_scales = self._observed_scales = Scales()

    def find(self, replayer: Replayer, children: list[Particle]) -> list[Particle]:
        """Leave out of the children's misfits whatever none can be expected to match."""
        evidence = replayer.steps[-1]
        if is_whole(evidence.numbers).all() and not self._ever_continuous.any():
            return children
        shown = _shown(evidence, children)
        return self._ignoring(_find_continuous(np.unique(shown, axis=0)), replayer, children)

    def find_in_error(self, replayer: Replayer, nearest: list[Particle]) -> list[Particle]:
        """Do as `find` does if fractions are all that differs, as when a simulator is inexact."""
        evidence = replayer.steps[-1]
        (shown,) = _shown(evidence, nearest[:1])
        differs = evidence.differs(shown) & ~evidence.is_continuous
        is_fraction = ~(is_whole(evidence.numbers) & is_whole(shown))
        is_inexact = differs[:-1].any() and is_fraction[differs].all()
        return self._ignoring(differs, replayer, nearest) if is_inexact else nearest

    def adjust(
        self, replayer: Replayer, fitting: list[Particle], count: int
    ) -> tuple[list[ClonedState], bool]:
        """Return the nearest states with their floats fitted, and whether all were far off."""
        evidence, simulation = replayer.steps[-1], replayer.simulation
        error = 0.0
        columns, real = evidence.is_continuous, evidence.numbers[evidence.is_continuous]
        self._observed_scales = self._observed_scales.after(evidence.numbers[None])
        shown = _shown(evidence, fitting)[:, columns]
        if (gaps := _gaps(shown, real)).any():
            error = np.max(gaps / np.maximum(self._observed_scales.change[columns], gaps + 1e-100))
            parents = itertools.islice(itertools.cycle(fitting), count)
            fitting = self._with_noise(replayer, list(parents), error) or fitting
            shown = _shown(evidence, fitting)[:, columns]
        rows = _nearest(shown, real, count)
        states = [state for at in rows.tolist() if (state := fitting[at].state)]
        numbers, alike = _aligned([simulation.numbers(each) for each in states])
        self._state_scales = self._state_scales.after(numbers)
        moved = _adjusted(numbers, shown[rows[alike]], real, self._state_scales)
        for at, before, after in zip(alike, numbers, moved, strict=True):
            if not np.array_equal(before, after, equal_nan=True):
                states[at] = simulation.with_numbers(states[at], after)
        return states, bool(error > _NOTABLE_ERROR)

    def _ignoring(
        self, found: np.ndarray, replayer: Replayer, children: list[Particle]
    ) -> list[Particle]:
        evidence, real = replayer.steps[-1], replayer.steps[-1].numbers
        is_known = len(self._ever_continuous) == len(found)
        self._ever_continuous = found | self._ever_continuous if is_known else found
        # A whole number among fractions has a meaning of its own, such as "no reading".
        is_special = is_whole(real) & (_shown(evidence, children) == real).any(axis=0)
        evidence = replayer.steps[-1] = evidence.ignoring(self._ever_continuous & ~is_special)
        return [
            each._replace(fit=each.previous_fit.plus(Fit(evidence.misfit(each.state, each.reward))))
            if each.state and each.fit.misfit < ENDED
            else each
            for each in children
        ]

    def _with_noise(
        self, replayer: Replayer, children: list[Particle], error: float
    ) -> list[Particle]:
        """Take the last step again from states with noise added, since no child came near.

        Each float that changes gets the same fraction of its change as the observation is off by.
        """
        simulation, again = replayer.simulation, []
        for child in children:
            if not (child.previous and child.state) or replayer.spent(1) > REPAIR_SHARE:
                break
            before, after = simulation.numbers(child.previous), simulation.numbers(child.state)
            if len(before) == len(after):
                change = np.abs(after - before)
                if len(self._state_scales.change) == len(change):
                    change = np.fmax(change, self._state_scales.change)
                noise = error * change * replayer.rng.normal(size=len(before))
                is_float = np.isfinite(noise) & ~(is_whole(before) & is_whole(after))
                noisy = before + np.where(is_float, noise, 0)
                if len(least := self._state_scales.least) == len(noisy):  # Such as a variance.
                    noisy = np.where((noisy <= 0) & (least > 0), before, noisy)
                state = simulation.with_numbers(child.previous, noisy)
                parent = Particle(state, state, child.draws[:-1], child.previous_fit)
                again.append(replayer.child(parent))
        return [each for each in again if each.fit.misfit <= children[0].fit.misfit]


def _shown(evidence: Evidence, particles: list[Particle]) -> np.ndarray:
    """Return the numbers that some particles' last steps showed, if as many as the real ones."""
    rows = [evidence.numbers_of(e.state.observation, e.reward) for e in particles if e.state]
    return np.array(
        [row if len(row) == len(evidence.numbers) else evidence.numbers for row in rows]
    )


def _aligned(vectors: list[np.ndarray]) -> tuple[np.ndarray, list[int]]:
    """Return as rows the vectors of the commonest length, and which they are."""
    ((length, _),) = Counter(map(len, vectors)).most_common(1)
    alike = [at for at, each in enumerate(vectors) if len(each) == length]
    return np.array([vectors[at] for at in alike]), alike


def _find_continuous(
    rows: np.ndarray, share: float = 0.5, least: float = _LEAST_DISTINCT
) -> np.ndarray:
    """Return which columns have many fractions, a `share` of them distinct. The rows all differ."""
    ordered = np.sort(rows, axis=0)
    is_fraction = ~is_whole(ordered) & (np.abs(ordered) > np.finfo(float).tiny)
    distinct = (is_fraction[1:] & (ordered[1:] > ordered[:-1])).sum(axis=0) + is_fraction[0]
    is_enough = distinct >= np.maximum(share * is_fraction.sum(axis=0), least)
    return is_enough & np.isfinite(rows).all(axis=0)


def _nearest(shown: np.ndarray, real: np.ndarray, count: int) -> np.ndarray:
    """Return the rows nearest to the real numbers, with each column in units of its spread."""
    return np.argsort(np.square((shown - real) / _spread(shown)).sum(axis=1), kind="stable")[:count]


def _gaps(shown: np.ndarray, real: np.ndarray) -> np.ndarray:
    """Return how far each real number is from the simulated ones, or 0 if it is among them."""
    gap = np.abs(real - shown.mean(axis=0))
    return gap * (gap > _MOST_DEVIATIONS * shown.std(axis=0) + ROUNDING * np.abs(real))


def _adjusted(
    states: np.ndarray, shown: np.ndarray, real: np.ndarray, scales: Scales
) -> np.ndarray:
    """Return the states' numbers as they would be if each had shown the real ones."""
    distinct = np.unique(states, axis=0)  # Copies of one parent share whatever does not change.
    columns = _find_continuous(distinct, 0.25, min(_LEAST_DISTINCT, len(distinct) / 2 + 1))
    floats, spread = states[:, columns], _spread(shown)
    centred = floats - floats.mean(axis=0)
    left, values, right = np.linalg.svd((shown - shown.mean(axis=0)) / spread, full_matrices=False)
    # With as many directions as rows, the fit would be perfect and leave no uncertainty.
    rank = min(np.sum(values > _LEAST_SINGULAR_VALUE * values[0]), len(states) // 2)
    explained = left[:, :rank].T @ centred
    moved = floats + (real - shown) / spread @ (right[:rank].T / values[:rank]) @ explained
    # A rate or a probability that is only inferred must stay a possible one.
    residuals = centred - left[:, :rank] @ explained
    is_seen = residuals.std(axis=0) <= _EXPLAINED * centred.std(axis=0)
    result = states.copy()
    clipped = np.clip(moved, scales.least[columns], scales.greatest[columns])
    is_possible = (moved > 0) | (scales.least[columns] <= 0)  # Such as a variance.
    result[:, columns] = np.where(is_seen & is_possible, moved, clipped)
    return result


def _spread(rows: np.ndarray) -> np.ndarray:
    return np.maximum(rows.std(axis=0), ROUNDING / 100 * np.abs(rows).max(axis=0) + 1e-100)
