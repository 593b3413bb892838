"""Distributions over sequences of normalised actions, by step and by entry of the action.

Each draws in one of four styles, or levels of correlation over time, as problems' needs differ.
"""

from typing import NamedTuple

import numpy as np

STYLES = 4
_COLOURS = np.array([0.25, 1.0, 2.0, 3.5])  # Noise has power 1 / f ** colour along time.
_REPEATS = np.array([0.0, 0.5, 0.8, 0.95])  # The probability that a step repeats the last draw.
_MOMENTUM = 0.1
# The first step is about to be taken, and the last ones will be revised many times.
_FIRST_DEVIATION, _LAST_DEVIATION, _LEAST_DEVIATION = 0.3, 0.18, 0.005
_NEARBY = 1 / 3  # Draws around a given sequence have this fraction of the widest spread.
_SMOOTHING_BETWEEN_MOVES, _SMOOTHING = 0.5, 0.05  # The weight of the uniform distribution.


class Gaussian(NamedTuple):
    """A normal distribution for continuous actions, with noise that is correlated along time."""

    mean: np.ndarray
    deviation: np.ndarray

    @classmethod
    def widest(cls, length: int, size: int) -> "Gaussian":
        deviation = np.linspace(_FIRST_DEVIATION, _LAST_DEVIATION, length)[:, None]
        return cls(np.full((length, size), 0.5), deviation)

    @property
    def size(self) -> int:
        return int(self.mean.shape[1])

    def carried_over(self, steps: int, length: int) -> "Gaussian":
        return self.widest(length, self.size)._replace(mean=shifted(self.mean, steps, length))

    def around(self, sequence: np.ndarray) -> "Gaussian":
        return Gaussian(sequence, self.deviation * _NEARBY)

    def centre(self) -> np.ndarray:
        return self.mean

    def draw(self, styles: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        noise = coloured_noise(_COLOURS[styles], len(self.mean), self.size, rng)
        return np.clip(self.mean + self.deviation * noise, 0, 1)

    def fitted(self, elites: np.ndarray) -> "Gaussian":
        deviation = np.maximum(_towards(self.deviation, elites.std(axis=0)), _LEAST_DEVIATION)
        return Gaussian(_towards(self.mean, elites.mean(axis=0)), deviation)


class Categorical(NamedTuple):
    """A distribution over equal slices of [0, 1]: one for each action, if their number is fixed."""

    probs: np.ndarray

    @classmethod
    def widest(cls, length: int, size: int) -> "Categorical":
        return cls(np.full((length, size), 1 / size))

    @property
    def size(self) -> int:
        return int(self.probs.shape[1])

    def carried_over(self, steps: int, length: int) -> "Categorical":
        return Categorical(_smoothed(shifted(self.probs, steps, length), _SMOOTHING_BETWEEN_MOVES))

    def around(self, sequence: np.ndarray) -> "Categorical":
        taken = np.arange(self.size) == (sequence * self.size).astype(int)
        return Categorical(_smoothed(taken, _NEARBY))

    def centre(self) -> np.ndarray:
        return (self.probs.argmax(axis=1, keepdims=True) + 0.5) / self.size

    def draw(self, styles: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        steps, size = np.arange(len(self.probs)), self.size
        repeats, *draws = rng.random((3, len(styles), len(steps)))
        drawn_at = np.maximum.accumulate(steps * (repeats >= _REPEATS[styles, None]), axis=1)
        for_slice, within = (np.take_along_axis(each, drawn_at, axis=1) for each in draws)
        # Each step's probabilities add up to 1, so one running sum serves them all.
        slices = np.searchsorted(self.probs.cumsum(), steps + for_slice, "right") - steps * size
        return np.asarray((slices.clip(0, size - 1) + within) / size)[..., None]

    def fitted(self, elites: np.ndarray) -> "Categorical":
        length, size = self.probs.shape
        slices = np.minimum(elites[..., 0] * size, size - 1).astype(int) + size * np.arange(length)
        found = np.bincount(slices.ravel(), minlength=length * size).reshape(length, size)
        return Categorical(_smoothed(_towards(self.probs, found / len(elites)), _SMOOTHING))


Distribution = Gaussian | Categorical


def coloured_noise(
    colours: np.ndarray, length: int, size: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw noise of variance 1 in each colour. Its offset is as strong as its slowest wave."""
    frequencies = np.maximum(np.abs(np.fft.fftfreq(length)), 1 / length)
    strengths = frequencies ** (-colours[:, None] / 2)
    strengths /= np.sqrt(np.mean(strengths**2, axis=1, keepdims=True))
    spectra = np.fft.rfft(rng.standard_normal((len(colours), length, size)), axis=1)
    return np.fft.irfft(spectra * strengths[:, : length // 2 + 1, None], length, axis=1)


def shifted(sequences: np.ndarray, steps: int, length: int) -> np.ndarray:
    """Return sequences without their first steps, made up to a length by repeating their last."""
    return sequences[..., np.minimum(np.arange(length) + steps, sequences.shape[-2] - 1), :]


def _towards(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    return _MOMENTUM * old + (1 - _MOMENTUM) * new


def _smoothed(probs: np.ndarray, smoothing: float) -> np.ndarray:
    return np.asarray((1 - smoothing) * probs + smoothing / probs.shape[1])
