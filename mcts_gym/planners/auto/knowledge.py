"""What Auto learns about a problem in one real episode, apart from the standings of its race."""

import copy
import math

import numpy as np

from mcts_gym.model.numbers import MAX_NUMBERS
from mcts_gym.model.protocol import Action
from mcts_gym.planners.auto.evidence import Average, Range
from mcts_gym.planners.auto.policies import GraphPolicy
from mcts_gym.planners.learning.action_value import TDLearner
from mcts_gym.planners.learning.episodes import Episodes
from mcts_gym.planners.learning.inputs import Scaling, fitted
from mcts_gym.runtime.budget import UNLIMITED

TIE_BREAK_DISCOUNT = 1 - 1e-4  # Of equal rewards the sooner is better, and of equal losses worse.
_NOISE_GROWTH = 20  # The most by which whole episodes' noise may exceed that of their steps.
_CLOSE_CORRELATION = 0.9  # Of episodes' lengths with their returns, where it pays to last.
_EARLY_DISCOUNT = 0.9  # About that of a shallow tree search.
_MEMORY = 0.95  # The weight that a move's measurements have at the next.


class Knowledge:
    """Measurements of a problem, and the action value.

    Attributes:
        slots: How many listed actions a policy scores one by one. 0 if it makes their entries.
        length: That of a simulated episode, lately.
        ends: Whether the leading policy's episodes end before the horizon.
        states: How many states the first, random episodes met,
        recurrence: and the fraction of their steps that met one again.
        has_few_states: Whether GraphSearch could sample every action of every state.
        noise: The variance that a step adds to the difference of two paired returns.
        noise_fraction: How much of the variance between sequences' returns on one seed is noise.
        surprise: The furthest that a paired gain has lately been from its mean.
        slope: That of returns against the learnt values that predicted them.
        early_slope: That of policies' whole gains against the part that came in the first steps.
        rewards: The sum of all rewards, by entry of the action and by its slot or level,
        tries: and their number.
        best_reward: The highest of any step that was not an episode's last.
        worst_reward: The lowest of any step.
        action_numbers: A number for each action that is not one.
    """

    def __init__(
        self, slots: int, action_size: int, horizon: int, steps_left: int, rng: np.random.Generator
    ) -> None:
        self.slots, self._action_size = slots, action_size
        # With no time limit, the time left still tells the first steps apart, and then stays at 0.
        left = horizon if steps_left == UNLIMITED else steps_left
        unscaled = np.zeros(MAX_NUMBERS)
        self.scaling = Scaling(unscaled, unscaled, float(left), float(horizon))
        self.learner = TDLearner(self.scaling.size, action_size, slots, rng)
        self.moves = 0
        self.length, self.ends = float(horizon), False
        self.is_random = self._pays_to_last = False
        self.states, self.recurrence = 0, 0.0
        self.best_reward, self.worst_reward = -math.inf, math.inf
        self._most_paid = 0.0  # By any step, an episode's last included.
        self.noise, self.noise_fraction = Average(), Average()
        self.slope, self.early_slope, self._gain_square = Average(), Average(), Average()
        self.rewards, self.tries = np.zeros((2, action_size, self.learner.value.levels))
        self.surprise = 0.0
        self.graph: GraphPolicy | None = None
        self.has_few_states = False
        self.action_numbers: dict[Action, int] = {}

    @property
    def policy_shape(self) -> tuple[int, int]:
        """The shape of a linear policy's weights."""
        return self.slots or self._action_size, self.scaling.size

    @property
    def falls(self) -> bool:
        """Whether the leader's episodes end early, in noiseless control where lasting pays."""
        return self.ends and self._pays_to_last and not (self.is_random or self.slots)

    @property
    def clearly_pays_later(self) -> bool:
        """Whether early gains have gone with losses in all, by two standard errors."""
        product, square = self.early_slope
        return product < -2 * math.sqrt(square * self._gain_square.value)

    def later(self, moves: int, steps_left: int) -> "Knowledge":
        """Return a copy for a later move. Nothing that is done to it changes this one."""
        later = copy.copy(self)
        left = self.scaling.steps_left - moves if steps_left == UNLIMITED else steps_left
        later.scaling = self.scaling._replace(steps_left=float(left))
        later.learner, later.action_numbers = copy.copy(self.learner), dict(self.action_numbers)
        later.noise, later.slope = self.noise.faded(_MEMORY), self.slope.faded(_MEMORY)
        later.noise_fraction = self.noise_fraction.faded(_MEMORY)
        later.surprise *= _MEMORY
        later.moves += moves
        return later

    def add(self, episodes: Episodes) -> None:
        """Take in episodes whose actions are known."""
        self.learner.add(episodes, self.scaling)
        steps, (entries, levels) = episodes.steps(), self.tries.shape
        self.best_reward = episodes.rewards[:, :-1].max(
            initial=self.best_reward, where=steps[:, 1:]
        )
        self.worst_reward = episodes.rewards.min(initial=self.worst_reward, where=steps)
        self._most_paid = episodes.rewards.max(initial=self._most_paid)
        if self.slots:
            cells = episodes.slots[steps]
        else:
            nearest = np.rint(episodes.entries[steps] * (levels - 1)).astype(int)
            cells = (nearest + levels * np.arange(entries)).ravel()
        rewards = np.bincount(cells, episodes.rewards[steps].repeat(entries), self.tries.size)
        self.rewards = self.rewards + rewards.reshape(entries, levels)
        self.tries = self.tries + np.bincount(cells, None, self.tries.size).reshape(entries, levels)

    def values(self, episodes: Episodes, depth: int, lookahead: int) -> np.ndarray:
        """Return the learnt value of each episode's state, within what the rewards seen allow.

        Off-policy learning can diverge, and would then make endless costs seem to beat a goal. The
        lower bound mirrors the largest reward too, since sound early estimates fall below 0 even
        where every step pays.
        """
        steps = max(self.scaling.longest, lookahead)
        largest = max(self._most_paid, -self.worst_reward)
        values = self.learner.values(self.scaling, episodes, depth)
        return values.clip(-largest * steps, self._most_paid * steps)

    def add_gains(self, by_step: np.ndarray, whole: np.ndarray) -> None:
        """Take in what a policy's episodes gained over the leader's."""
        early = by_step @ _EARLY_DISCOUNT ** np.arange(by_step.shape[1])
        self.early_slope = self.early_slope.plus(early @ whole, early @ early)
        self._gain_square = self._gain_square.plus(whole @ whole, len(whole))

    def add_noise(self, returns: np.ndarray, steps: float) -> None:
        """Measure noise as what neither seed nor controller explains in a table of returns."""
        seeds, controllers = returns.shape
        differences = returns - returns.mean(axis=1, keepdims=True)
        unexplained = np.square(differences - differences.mean(axis=0)).sum()
        self.noise = self.noise.plus(2 * unexplained, (seeds - 1) * (controllers - 1) * steps)
        total = np.square(differences).sum() * (seeds - 1) / seeds
        self.noise_fraction = self.noise_fraction.plus(unexplained, total)

    def noise_range(self, steps: float) -> Range | None:
        """Bound the noise of a gain whose actions differ for some steps. None if there is none.

        It may be much more than in those steps, as two episodes go on drifting apart.
        """
        if not self.is_random:
            return None
        return self.noise.value * steps, _NOISE_GROWTH * self.noise.value * self.length or math.inf

    def fit_to_survey(self, survey: list[Episodes], rng: np.random.Generator) -> None:
        """Find from the first episodes how many numbers a state has, and how they vary.

        Past a state's last number, the episodes must have NaN.
        """
        states = np.concatenate([each.states() for each in survey])
        size = 1 + int(max(np.flatnonzero(~np.isnan(states).all(axis=0)), default=0))
        empty = self.scaling._replace(mean=np.zeros(size), scale=np.zeros(size))
        self.scaling = fitted(empty, states[:, :size])
        self.learner = TDLearner(self.scaling.size, self._action_size, self.slots, rng)
        for each in survey:
            self.learner.add(each._replace(numbers=each.numbers[..., :size].copy()), self.scaling)
        lengths = np.concatenate([np.where(e.has_ended, e.lengths, self.length) for e in survey])
        self.length, self.ends = float(lengths.mean()), bool(lengths.mean() < self.length)
        totals = np.concatenate([each.returns(TIE_BREAK_DISCOUNT) for each in survey])
        if np.ptp(lengths) and np.ptp(totals):
            self._pays_to_last = bool(np.corrcoef(lengths, totals)[0, 1] > _CLOSE_CORRELATION)
        self.states = len({row.tobytes() for row in states})
        self.recurrence = 1 - self.states / len(states)
