"""iCEM's loop, apart from the model: draw sequences, and fit the next draws to the best."""

import math
from typing import NamedTuple

import numpy as np

from mcts_gym.planners.sequences.distributions import STYLES, Distribution, shifted

_SHRINKING = 1.25
_THREE_ITERATIONS = 1 + 1 / _SHRINKING + 1 / _SHRINKING**2  # Their size, in first populations.
LEAST_POPULATION, _MOST_POPULATION = 8, 200
_ELITE_FRACTION, _KEPT_FRACTION = 0.25, 0.3
_STYLE_MEMORY, _STYLE_EXPONENT = 0.95, 3  # A style is drawn by its success to this power.
_LEAST_STYLE_PROBABILITY = 0.05


class Elites(NamedTuple):
    """The best sequences so far, best first."""

    sequences: np.ndarray
    returns: np.ndarray


class Learnt(NamedTuple):
    """What one iteration hands to the next, and one move to the next."""

    distribution: Distribution
    elites: Elites
    # How many sequences of each style have lately been drawn, and how many of those became elites.
    drawn: np.ndarray
    chosen: np.ndarray

    @classmethod
    def first(cls, distribution: Distribution) -> "Learnt":
        nothing = Elites(distribution.centre()[None][:0], np.zeros(0))
        return cls(distribution, nothing, np.full(STYLES, 20.0), np.full(STYLES, 5.0))

    def carried_over(self, steps: int, widest: Distribution) -> tuple["Learnt", np.ndarray]:
        """Return what is left so many steps later, and the best sequences, to be played again."""
        length, best = len(widest.centre()), self.elites.sequences
        fits = self.distribution.size == widest.size
        distribution = self.distribution.carried_over(steps, length) if fits else widest
        later = self._replace(distribution=distribution, elites=self.first(widest).elites)
        return later, shifted(best[: math.ceil(_KEPT_FRACTION * len(best))], steps, length)

    def style_probabilities(self) -> np.ndarray:
        success = ((self.chosen + 0.1) / (self.drawn + 1)) ** _STYLE_EXPONENT
        weights = np.maximum(success / success.sum(), _LEAST_STYLE_PROBABILITY)
        return np.asarray(weights / weights.sum())


def fitting_population(sequences: float) -> int:
    """Return the first population with which three iterations play about so many sequences."""
    return int(np.clip(sequences / _THREE_ITERATIONS, LEAST_POPULATION, _MOST_POPULATION))


class Iterations:
    """The iterations of one move. The caller plays `sequences`, then calls `learn` and `advance`.

    Attributes:
        has_seen_difference: Whether any two sequences have earned differently.
    """

    sequences: np.ndarray

    def __init__(
        self, population: int, learnt: Learnt, first_sequences: np.ndarray, rng: np.random.Generator
    ) -> None:
        self._population, self.learnt, self._rng = float(population), learnt, rng
        self._elite_count = max(2, round(_ELITE_FRACTION * population))
        self.has_seen_difference = False
        self._draw(first_sequences)

    def learn(self, returns: np.ndarray) -> None:
        """Refit to the returns of the sequences, or of as many of the first as were played."""
        count, old = len(returns), self.learnt.elites
        kept = math.ceil(_KEPT_FRACTION * self._elite_count) if count > self._elite_count else None
        pairs = zip((self.sequences[:count], returns), old, strict=True)
        pool = Elites(*(np.concatenate([new, earlier[:kept]]) for new, earlier in pairs))
        # Ties go to the sequence that was played first, so that the last move's plan is kept to.
        is_new = np.arange(len(pool.returns)) < count
        best = np.lexsort((is_new, -pool.returns))[: self._elite_count]
        self.has_seen_difference |= bool(np.ptp(pool.returns) > 0)
        elites, given = Elites(*(c[best] for c in pool)), len(self.sequences) - len(self._styles)
        styles = self._styles[: max(count - given, 0)]
        winners = styles[best[(given <= best) & (best < count)] - given]
        self.learnt = Learnt(
            distribution=self.learnt.distribution.fitted(elites.sequences),
            elites=elites,
            drawn=_STYLE_MEMORY * self.learnt.drawn + np.bincount(styles, minlength=STYLES),
            chosen=_STYLE_MEMORY * self.learnt.chosen + np.bincount(winners, minlength=STYLES),
        )

    def advance(self) -> None:
        """Begin the next iteration, which has a smaller population."""
        self._population = max(self._population / _SHRINKING, 2 * self._elite_count)
        self._draw(self.learnt.distribution.centre()[None])

    def _draw(self, given: np.ndarray) -> None:
        count = max(1, round(self._population) - len(given))
        self._styles = self._rng.choice(STYLES, count, p=self.learnt.style_probabilities())
        drawn = self.learnt.distribution.draw(self._styles, self._rng)
        self.sequences = np.concatenate([given, drawn])
