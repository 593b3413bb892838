"""An action value that is learnt by temporal differences from any simulated episodes.

The idea is that of "Temporal-difference search in computer Go" (Silver et al., 2012). Here the
features are random tile codings, so that they suit any problem.
"""

import bisect
import itertools
import math
import operator
from typing import NamedTuple

import numpy as np

from mcts_gym.jit import jitable
from mcts_gym.jit.bits import non_negative
from mcts_gym.planners.learning.episodes import Episodes
from mcts_gym.planners.learning.inputs import Scaling
from mcts_gym.runtime.compiled_engine import run_compiled

_LEVELS = 7  # The values that an entry of a continuous action can take.
_TILINGS, _TILES, _INPUTS_PER_TILING = 32, 512, 3  # The tiles are a power of two.
_TILES_PER_DEVIATION = 0.25, 1.6  # Each tiling's resolution is drawn from this range.
_HASH_FACTOR = 31
_LAMBDA = 0.7
_RATE, _ADVANTAGE_RATE, _LINEAR_RATE = 0.7, 0.3, 0.3
_LINEAR_HALF_LIFE = 100  # The updates after which the linear part's rate begins to fall.
# At one time, so that learning takes no longer than a fast model's steps do.
_REPLAYED_STEPS, _MOST_STEPS = 3_500, 6_000
_KEPT_BATCHES, _KEPT_NUMBERS = 200, 4_000_000


@jitable
def best_level(scores: np.ndarray, first: int, levels: int, legal: int) -> int:
    """Return which of the scores from `first` on is the highest of those whose bit is set."""
    best = -1
    for level in range(levels):
        if legal >> level & 1 and (best < 0 or scores[first + level] > scores[first + best]):
            best = level
    return max(best, 0)


@jitable
class ActionValue(NamedTuple):
    """Q(s, a), as the state's value plus an advantage for each entry of the action.

    Each of these outputs is linear in the inputs, and in one tile of each tiling.
    """

    # By tiling: which inputs it divides, into how many tiles a unit, and from where.
    chosen: np.ndarray
    resolution: np.ndarray
    offset: np.ndarray
    # A row for each input and then each tile, and a column for each output.
    weights: np.ndarray
    updates: np.ndarray
    levels: int  # The slots, or the values of one entry.
    rows: np.ndarray  # The tiles of the state that was last evaluated,
    outputs: np.ndarray  # and its outputs.

    def evaluate(self, inputs: np.ndarray) -> None:
        for tiling in range(_TILINGS):
            code = 0
            for at in range(_INPUTS_PER_TILING):
                position = (
                    inputs[non_negative(self.chosen[tiling, at])] * self.resolution[tiling, at]
                )
                code = code * _HASH_FACTOR + math.floor(position + self.offset[tiling, at])
            self.rows[tiling] = len(inputs) + tiling * _TILES + (code & (_TILES - 1))
        for column in range(len(self.outputs)):
            total = 0.0
            for tiling in range(_TILINGS):
                total += self.weights[non_negative(self.rows[tiling]), column]
            for row in range(len(inputs)):
                total += self.weights[row, column] * inputs[row]
            self.outputs[column] = total

    def best_value(self, legal: int) -> float:
        """Return the value of the best action in the state that was last evaluated."""
        total = self.outputs[0]
        for first in range(1, len(self.outputs), self.levels):
            total += self.outputs[first + best_level(self.outputs, first, self.levels, legal)]
        return float(total)

    def update(self, inputs: np.ndarray, column: int, change: float, linear_rate: float) -> None:
        """Move one output of the last state evaluated, the less the more often it has been."""
        for row in self.rows:
            self.updates[row, column] += 1
            self.weights[row, column] += change / (_TILINGS * math.sqrt(self.updates[row, column]))
        self.updates[0, column] += 1
        damping = math.sqrt(1 + self.updates[0, column] / _LINEAR_HALF_LIFE)
        squared_norm = 0.0
        for row in range(len(inputs)):
            squared_norm += inputs[row] ** 2
        step = linear_rate * change / (damping * squared_norm)
        for row in range(len(inputs)):
            self.weights[row, column] += step * inputs[row]


class UpdateRule(NamedTuple):
    """The constants of one pass of learning."""

    has_slots: bool
    discount: float
    trace_decay: float
    rate: float
    advantage_rate: float
    linear_rate: float


def learn_from(
    value: ActionValue, scaling: Scaling, episodes: Episodes, rule: UpdateRule, inputs: np.ndarray
) -> None:
    """Go backwards through each episode, and move Q towards the lambda-return of greedy play.

    An action that was not greedy cuts no trace: the return is corrected by its advantage instead.
    """
    entries = episodes.entries.shape[2]
    for run in range(len(episodes.lengths)):
        length = episodes.lengths[run]
        later = value_at(value, scaling, episodes, run, length, inputs)
        for depth in range(length - 1, -1, -1):
            best = value_at(value, scaling, episodes, run, depth, inputs)
            error = episodes.rewards[run, depth] + rule.discount * later - value.outputs[0]
            for entry in range(entries):
                error -= value.outputs[column_of(value, episodes, run, depth, entry, rule)]
            value.update(inputs, 0, rule.rate * error, rule.linear_rate)
            for entry in range(entries):
                column = column_of(value, episodes, run, depth, entry, rule)
                change = rule.advantage_rate * error / entries
                value.update(inputs, column, change, rule.linear_rate)
            later = best + rule.trace_decay * error


@jitable
def column_of(
    value: ActionValue, episodes: Episodes, run: int, depth: int, entry: int, rule: UpdateRule
) -> int:
    if rule.has_slots:
        return 1 + int(episodes.slots[run, depth])
    level = round(episodes.entries[run, depth, entry] * (value.levels - 1))
    return 1 + entry * value.levels + min(max(level, 0), value.levels - 1)


@jitable
def value_at(
    value: ActionValue,
    scaling: Scaling,
    episodes: Episodes,
    run: int,
    depth: int,
    inputs: np.ndarray,
) -> float:
    """Evaluate the state at some depth of an episode. At or past its end, the value is 0."""
    if depth + episodes.has_ended[run] > episodes.lengths[run]:
        return 0.0
    scaling.write(episodes.numbers[run, depth], depth, inputs)
    value.evaluate(inputs)
    return value.best_value(episodes.legal[run, depth])


def write_values(
    value: ActionValue,
    scaling: Scaling,
    episodes: Episodes,
    depth: int,
    inputs: np.ndarray,
    values: np.ndarray,
) -> None:
    for run in range(len(values)):
        values[run] = value_at(value, scaling, episodes, run, depth, inputs)


class _Experience(NamedTuple):
    """A batch of episodes to learn from."""

    episodes: Episodes
    steps_left: float  # At their root.
    steps: int
    size: int  # The numbers that they hold.


class TDLearner:
    """An action value, and the episodes that it has learnt from or has yet to."""

    def __init__(self, inputs: int, entries: int, slots: int, rng: np.random.Generator) -> None:
        shape, levels = (_TILINGS, _INPUTS_PER_TILING), slots or _LEVELS
        is_used = np.arange(_INPUTS_PER_TILING) <= np.arange(_TILINGS)[:, None] % _INPUTS_PER_TILING
        size = inputs + _TILINGS * _TILES, 1 + entries * levels
        coarsest, finest = _TILES_PER_DEVIATION
        self.value = ActionValue(
            chosen=rng.integers(inputs - 1, size=shape),
            resolution=is_used * coarsest * (finest / coarsest) ** rng.random(shape),
            offset=rng.random(shape),
            weights=np.zeros(size),
            updates=np.zeros(size, np.float32),
            levels=levels,
            rows=np.zeros(_TILINGS, np.int64),
            outputs=np.zeros(size[1]),
        )
        self._has_slots = slots > 0
        self._new: list[_Experience] = []
        self._past: list[_Experience] = []

    def __copy__(self) -> "TDLearner":
        other, value = object.__new__(TDLearner), self.value
        other._has_slots, other._new, other._past = self._has_slots, self._new[:], self._past[:]
        changing = "weights", "updates", "rows", "outputs"
        other.value = value._replace(**{name: getattr(value, name).copy() for name in changing})
        return other

    def add(self, episodes: Episodes, scaling: Scaling) -> None:
        steps, size = int(episodes.lengths.sum()), episodes.numbers.size + episodes.entries.size
        self._new = _latest([*self._new, _Experience(episodes, scaling.steps_left, steps, size)])

    def learn(
        self, scaling: Scaling, discount: float, rng: np.random.Generator | None = None
    ) -> None:
        """Learn from the episodes that were added and, given a generator, replay earlier ones."""
        self._past = _latest(self._past + self._new)
        batches, steps = list[_Experience](), 0
        while self._new and steps < _MOST_STEPS:
            batches.append(self._new.pop())
            steps += batches[-1].steps
        while rng and self._past and steps < _REPLAYED_STEPS and len(batches) < _KEPT_BATCHES:
            batches.append(self._past[rng.integers(len(self._past))])
            steps += batches[-1].steps
        self._new = []
        rule = UpdateRule(self._has_slots, discount, _LAMBDA, _RATE, _ADVANTAGE_RATE, _LINEAR_RATE)
        for each in reversed(batches):
            then = scaling._replace(steps_left=each.steps_left)
            run_compiled(learn_from, self.value, then, each.episodes, rule, np.zeros(scaling.size))

    def values(self, scaling: Scaling, episodes: Episodes, depth: int) -> np.ndarray:
        """Return the value of each episode's state at a depth."""
        inputs, values = np.zeros(scaling.size), np.zeros(len(episodes.lengths))
        run_compiled(write_values, self.value, scaling, episodes, depth, inputs, values)
        return values


def _latest(batches: list[_Experience]) -> list[_Experience]:
    """Return as many of the last batches as may be kept, and at least one."""
    sizes = list(itertools.accumulate(map(operator.attrgetter("size"), reversed(batches))))
    return batches[-min(max(1, bisect.bisect(sizes, _KEPT_NUMBERS)), _KEPT_BATCHES) :]
