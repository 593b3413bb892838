"""A linear feedback policy, whose weights are found by an evolution strategy."""

import math
from typing import NamedTuple

import numpy as np

_BIAS_DEVIATION = 0.4  # That of all the other weights together is 1.
_ENTRY_DEVIATION = 0.3  # For an entry that runs from 0 to 1, where a score has no natural scale.
_SELECTIVITY = 2.0  # A return that is one deviation lower counts e to this power times less.
_MEMORY, _DEVIATION_RATE = 0.7, 0.08


class EvolutionStrategy(NamedTuple):
    """A normal distribution over a policy's weights: a row for each output, a column an input.

    Mirrored draws are weighted by their returns, and not by their ranks, which would overlook how
    large a rare loss is.
    """

    mean: np.ndarray
    deviation: np.ndarray
    variance: float = 0.0  # Of the returns within a generation, lately.

    @classmethod
    def first(
        cls, shape: tuple[int, int], has_slots: bool, rng: np.random.Generator
    ) -> "EvolutionStrategy":
        deviation = np.full(shape, 1 / math.sqrt(shape[1] - 1))
        deviation[:, -1] = _BIAS_DEVIATION
        deviation *= 1 if has_slots else _ENTRY_DEVIATION
        # Nearly zero, but with no ties between actions.
        return cls(1e-6 * deviation * rng.standard_normal(deviation.shape), deviation)

    def draw(self, pairs: int, rng: np.random.Generator) -> np.ndarray:
        noise = self.deviation * rng.standard_normal((pairs, *self.mean.shape))
        return self.mean + np.concatenate([noise, -noise])

    def updated(self, candidates: np.ndarray, returns: np.ndarray) -> "EvolutionStrategy":
        if np.ptp(returns) == 0:
            return self
        variance = _MEMORY * (self.variance or returns.var()) + (1 - _MEMORY) * returns.var()
        weights = np.exp(_SELECTIVITY * (returns - returns.max()) / math.sqrt(variance))
        weights = weights / weights.sum() - 1 / len(returns)
        steps = candidates - self.mean
        growth = np.tensordot(weights, (steps / self.deviation) ** 2, 1).clip(-2, 2)
        return EvolutionStrategy(
            self.mean + np.tensordot(weights, steps, 1),
            self.deviation * np.exp(_DEVIATION_RATE * growth),
            float(variance),
        )
