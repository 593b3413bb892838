"""iCEM's loop: draw sequences, play them, and fit the next draws to the best."""

import math
from collections import Counter
from typing import NamedTuple, cast

import numpy as np

from mcts_gym.model.simulator import SIMULATIONS, ContinuousSimulator
from mcts_gym.planners.base import Estimate, decision_from
from mcts_gym.planners.features import features_for
from mcts_gym.planners.sequences.balance import Balance, balance_for
from mcts_gym.planners.sequences.distributions import STYLES, Distribution, Gaussian, shifted
from mcts_gym.planners.sequences.playing import (
    ListDecoder,
    Runs,
    SequenceBatch,
    SpaceDecoder,
    play_batch,
)
from mcts_gym.runtime.batch_evaluator import BatchEvaluator
from mcts_gym.runtime.decision import Decision
from mcts_gym.runtime.engine import Engine
from mcts_gym.runtime.tables import States

SHRINKING = 1.25
_ELITE_FRACTION, _KEPT_FRACTION = 0.25, 0.3
_STYLE_MEMORY, _STYLE_EXPONENT = 0.95, 3  # A style is drawn by its success to this power.
_LEAST_STYLE_PROBABILITY = 0.05


class Elites(NamedTuple):
    """The best sequences so far, best first."""

    sequences: np.ndarray
    scores: np.ndarray
    returns: np.ndarray  # The scores without what a `Balance` adds.


class Learnt(NamedTuple):
    """What one iteration hands to the next, and one move to the next."""

    distribution: Distribution
    elites: Elites
    # How many sequences of each style have lately been drawn, and how many of those became elites.
    drawn: np.ndarray
    chosen: np.ndarray
    balance: Balance | None = None
    has_looked_for_balance: bool = False

    @classmethod
    def first(cls, distribution: Distribution) -> "Learnt":
        nothing = Elites(distribution.centre()[None][:0], np.zeros(0), np.zeros(0))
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


class IterationSettings(NamedTuple):
    """The numbers that stay fixed during one move."""

    population: int
    samples: int
    discount: float
    steps_beyond: int  # From a sequence's end to the horizon; 0 if an evaluator values them.
    is_timed: bool


class Iterations:
    """The iterations of one move.

    Attributes:
        has_seen_difference: Whether any two sequences have scored differently.
    """

    def __init__(
        self,
        engine: Engine,
        settings: IterationSettings,
        learnt: Learnt,
        first_sequences: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self._engine, self._settings, self.learnt, self._rng = engine, settings, learnt, rng
        is_continuous = isinstance(learnt.distribution, Gaussian)
        self._decoder = SpaceDecoder() if is_continuous else ListDecoder()
        self._features = features_for(engine, engine.root)
        self._population = float(settings.population)
        self._elite_count = max(2, round(_ELITE_FRACTION * settings.population))
        evaluator = engine.heuristics.batched().get("evaluator")
        self._batched_evaluator = BatchEvaluator(evaluator.network, engine) if evaluator else None
        self.has_seen_difference = False
        self._start(first_sequences)

    def run_slice(self) -> None:
        if self._runs_played() == len(self._batch.runs.lengths):
            self._learn()
            self._population = max(self._population / SHRINKING, 2 * self._elite_count)
            self._start(self.learnt.distribution.centre()[None])
        self._engine.run(play_batch, self._engine.sim, self._batch)
        if self._settings.is_timed:  # Otherwise batches must not depend on where slices end.
            self._value_ends()

    def conclude(self, stopped_by: str) -> Decision:
        self._learn()
        sim, elites = cast(ContinuousSimulator, self._engine.sim), self.learnt.elites
        count, first_steps = sim.action_count(sim.root), elites.sequences[:, 0].tolist()
        decoded = (self._decoder.action(sim, sim.root, count, step) for step in first_steps)
        actions = [self._engine.model_action(action) for action in decoded]
        estimates = [
            Estimate(action, float(elites.returns[actions.index(action)]), visits)
            for action, visits in Counter(actions).items()
        ]
        return decision_from(estimates, estimates[0], [sim.meter], stopped_by)

    def _runs_played(self) -> int:
        return int(self._engine.sim.meter[SIMULATIONS]) - self._batch.first_run

    def _start(self, given: np.ndarray) -> None:
        """Begin an iteration with the given sequences, and as many draws as fill the population."""
        count = max(1, round(self._population) - len(given))
        self._styles = self._rng.choice(STYLES, count, p=self.learnt.style_probabilities())
        drawn = self.learnt.distribution.draw(self._styles, self._rng)
        self._sequences = np.concatenate([given, drawn])
        runs, length = len(self._sequences) * self._settings.samples, drawn.shape[1]
        rewards, engine = np.zeros((runs, length + 1)), self._engine
        self._valued = 0
        self._batch = SequenceBatch(
            self._decoder,
            self._features,
            engine.as_column(self._sequences),
            self._settings.samples,
            self._settings.discount,
            Runs(rewards, np.zeros(runs, np.int64), np.zeros((runs, self._features.size))),
            engine.column(States, runs if self._batched_evaluator else 1),
            int(engine.sim.meter[SIMULATIONS]),
        )

    def _learn(self) -> None:
        """Refit to the sequences that have had all their runs, or to the first if there is none."""
        old, played = self.learnt.elites, self._runs_played()
        samples = self._settings.samples if len(old.scores) else min(self._settings.samples, played)
        if (count := played // samples) == 0:
            return
        runs = Runs(*(column[: count * samples] for column in self._batch.runs))
        self._value_ends()
        returns = runs.rewards.sum(axis=1)
        scores = returns + self._later_value(runs)
        means = (each.reshape(count, samples).mean(axis=1) for each in (scores, returns))
        kept = math.ceil(_KEPT_FRACTION * self._elite_count) if count > self._elite_count else None
        pairs = zip((self._sequences[:count], *means), old, strict=True)
        pool = Elites(*(np.concatenate([new, earlier[:kept]]) for new, earlier in pairs))
        # Ties go to the sequence that was played first, so that the last move's plan is kept to.
        best = np.lexsort((np.arange(len(pool.scores)) < count, -pool.scores))[: self._elite_count]
        self.has_seen_difference |= bool(np.ptp(pool.scores) > 0)
        elites, given = Elites(*(c[best] for c in pool)), len(self._sequences) - len(self._styles)
        styles = self._styles[: max(count - given, 0)]
        winners = styles[best[(given <= best) & (best < count)] - given]
        self.learnt = self.learnt._replace(
            distribution=self.learnt.distribution.fitted(elites.sequences),
            elites=elites,
            drawn=_STYLE_MEMORY * self.learnt.drawn + np.bincount(styles, minlength=STYLES),
            chosen=_STYLE_MEMORY * self.learnt.chosen + np.bincount(winners, minlength=STYLES),
        )

    def _value_ends(self) -> None:
        """Have a batched network value the ends of the latest runs, which the kernel took for 0."""
        engine, runs, length = self._engine, self._batch.runs, self._sequences.shape[1]
        first, self._valued = self._valued, self._runs_played()
        if self._batched_evaluator and length < engine.sim.steps_left:
            rows = first + np.flatnonzero(runs.lengths[first : self._valued] == length)
            values, _ = self._batched_evaluator(self._batch.ends, rows)
            runs.rewards[rows, length] = self._settings.discount**length * values

    def _later_value(self, runs: Runs) -> np.ndarray | float:
        """Return each run's balance bonus, or 0 if the problem is not one of balancing."""
        steps_beyond, sim = self._settings.steps_beyond, self._engine.sim
        if steps_beyond and self._features.size and not self.learnt.has_looked_for_balance:
            home = np.zeros(self._features.size)
            self._features.read(sim, sim.root, home)
            balance = balance_for(home, runs)
            self.learnt = self.learnt._replace(balance=balance, has_looked_for_balance=True)
        balance = self.learnt.balance
        fits = balance is not None and len(balance.home) == self._features.size
        return balance.later_value(runs, steps_beyond) if balance and fits else 0.0
