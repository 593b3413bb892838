"""What paired episodes say about an entrant's gain over the leading policy.

One move affords only a few episodes, so the moves are pooled. An entrant has a usual gain, which
drifts as it learns and is tracked by a Kalman filter. Its gain at one move is spread around that,
and each episode adds noise.
"""

import dataclasses
import math
from statistics import fmean
from typing import NamedTuple

Range = tuple[float, float]

_MEMORY = 0.9  # The weight that a move's variances have at the next.
_LEAST_CHANGE = 0.3  # Even a gain of 0 drifts, as if its square were this fraction of the variance.
_LEAST_SPREAD = 0.1  # As a fraction of the variance of single episodes.


class Gain(NamedTuple):
    """A normal distribution for a difference in return. The default knows nothing."""

    mean: float = 0.0
    variance: float = math.inf

    @property
    def error(self) -> float:
        return math.sqrt(self.variance)

    def given(self, measured: "Gain") -> "Gain":
        """Return the posterior after a measurement."""
        if measured.variance == 0 or self.variance == math.inf:
            return measured
        weight = self.variance / (self.variance + measured.variance)
        return Gain(self.mean + weight * (measured.mean - self.mean), weight * measured.variance)

    def less(self, other: "Gain") -> "Gain":
        return Gain(self.mean - other.mean, self.variance + other.variance)

    def expected_excess(self) -> float:
        """Return the mean of the part that lies above 0."""
        if self.variance in (0, math.inf):
            return max(self.mean, self.error)
        z = self.mean / self.error
        density, below = math.exp(-z * z / 2) / math.sqrt(math.tau), math.erfc(-z / 2**0.5) / 2
        return self.error * (density + z * below)


class Average(NamedTuple):
    """A weighted mean, in which what is older can be made to count less."""

    total: float = 0.0
    weight: float = 0.0

    @property
    def value(self) -> float:
        return self.total / self.weight if self.weight else 0.0

    def plus(self, total: float, weight: float) -> "Average":
        return Average(self.total + float(total), self.weight + float(weight))

    def faded(self, factor: float) -> "Average":
        return Average(factor * self.total, factor * self.weight)


@dataclasses.dataclass
class Samples:
    """One controller's episodes at one move.

    Attributes:
        length: That of its latest episodes.
        gains: How much more each episode earned than the leading policy's with the same seed.
        near_gains: The part of each gain that came during its plan.
        has_ended: Whether any of its latest episodes ended before the horizon.
        most_gain: What it would gain if every step paid the most that any has, short of an ending.
    """

    length: float
    returns: list[float] = dataclasses.field(default_factory=list)
    gains: list[float] = dataclasses.field(default_factory=list)
    near_gains: list[float] = dataclasses.field(default_factory=list)
    has_ended: bool = False
    most_gain: float = math.inf


class GainRecord(NamedTuple):
    """One entrant's record. A `noise_range` bounds a variance, and is None if episodes repeat."""

    mean: float = 0.0  # The usual gain,
    episodes: float = 0.0  # and how many episodes that is worth.
    variance: Average = Average()  # Of single episodes' gains, around the usual one.
    noise: Average = Average()  # The part of it that is found within one move.

    def gain(self, gains: list[float], noise_range: Range | None) -> Gain:
        """Estimate the gain at this move, from the record and from this move's episodes."""
        noise, spread = self._with(gains)._noise_and_spread(noise_range)
        prior = (
            Gain(self.mean, (noise + spread) / self.episodes + spread) if self.episodes else Gain()
        )
        return prior.given(Gain(fmean(gains), noise / len(gains))) if gains else prior

    def usual_gain(self, noise_range: Range | None) -> Gain:
        """Estimate the mean gain over all moves."""
        if not self.episodes:
            return Gain()
        return Gain(self.mean, sum(self._noise_and_spread(noise_range)) / self.episodes)

    def after(self, gains: list[float], noise_range: Range | None) -> "GainRecord":
        """Return the record with one more move's episodes in it."""
        if not gains:
            return self
        seen = self._with(gains)
        noise, spread = seen._noise_and_spread(noise_range)
        worth = (noise + spread) / (noise / len(gains) + spread) if spread else 1
        count = self.episodes + worth
        return seen._replace(
            mean=self.mean + worth / count * (fmean(gains) - self.mean), episodes=count
        )

    def aged(self, drift: float) -> "GainRecord":
        """Return the record a move later, when the gain may have changed by this fraction."""
        change = drift**2 * (self.mean**2 / (self.variance.value or 1) + _LEAST_CHANGE)
        count = self.episodes / (1 + self.episodes * change)
        return GainRecord(self.mean, count, self.variance.faded(_MEMORY), self.noise.faded(_MEMORY))

    def less(self, other: "GainRecord") -> "GainRecord":
        """Return the record of the gain over another entrant."""
        if not (self.episodes and other.episodes):
            return self
        count = self.episodes * other.episodes / (self.episodes + other.episodes)
        variance = max(self.variance, other.variance, key=lambda each: each.value)
        return self._replace(mean=self.mean - other.mean, episodes=count, variance=variance)

    def _with(self, gains: list[float]) -> "GainRecord":
        if not gains:
            return self
        mean = fmean(gains)
        expected = self.mean if self.episodes else mean / 2
        return self._replace(
            variance=self.variance.plus(sum((g - expected) ** 2 for g in gains), len(gains)),
            noise=self.noise.plus(sum((g - mean) ** 2 for g in gains), len(gains) - 1),
        )

    def _noise_and_spread(self, noise_range: Range | None) -> tuple[float, float]:
        total = self.variance.value
        if noise_range is None:
            return 0.0, total
        # With few repeats, noise cannot be told from spread, and all is taken to be noise.
        noise = self.noise.value if 2 * self.noise.weight > self.variance.weight else total
        least, most = noise_range
        noise = max(min(noise, max(most, self.noise.value)), least)
        return noise, max(total - noise, _LEAST_SPREAD * total)
