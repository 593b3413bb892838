"""What a real reset or step showed, and how far a simulated one is from it."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mcts_gym.cloning.model import ClonedState
from mcts_gym.jit.states import numbers_in
from mcts_gym.model.histories import observation_key
from mcts_gym.model.protocol import Action

ROUNDING = 1e-6  # Of single precision, with room to spare.
UNSEEN = ...  # Stands for another player's action, which is known only by what it shows.
_MOST_REMEMBERED = 256  # Numbers, of the simulated observations whose misfits are kept.
_LARGE = 1e30  # Stands for an infinite or a missing number.


class Percept(NamedTuple):
    """One step of the real episode. At the reset, the action and the reward are None."""

    action: Any
    observation: Any
    reward: float | None


class Evidence:
    """Compares simulated steps with a real one. A reward that is None is not compared.

    Attributes:
        legal: The actions that the real step's mask allowed, if it gave one.
        numbers: Those of the real observation, followed by the reward.
        is_continuous: Which of them no simulation can be expected to match, and `misfit` ignores.
    """

    def __init__(self, percept: Percept, legal: Sequence[Action] | None) -> None:
        self.percept, self.legal = percept, legal
        self.numbers = self.numbers_of(percept.observation, percept.reward)
        self.is_continuous = np.zeros(len(self.numbers), bool)
        self._misfits: dict[Hashable, float] = {}

    def numbers_of(self, observation: object, reward: float | None) -> np.ndarray:
        paid = 0.0 if reward is None or self.percept.reward is None else reward
        numbers = np.concatenate([numbers_in(_in_order(observation)), [paid]], dtype=np.float64)
        if np.isfinite(numbers).all():
            return numbers
        return np.nan_to_num(numbers, nan=_LARGE / 2, posinf=_LARGE, neginf=-_LARGE)

    def ignoring(self, is_continuous: np.ndarray) -> "Evidence":
        """Return the same evidence, with some of its numbers left out of the misfit."""
        other = Evidence(self.percept, self.legal)
        other.is_continuous = is_continuous
        return other

    def differs(self, numbers: np.ndarray) -> np.ndarray:
        """Return which numbers differ from the real ones by more than rounding."""
        rounding = np.where(is_whole(self.numbers) & is_whole(numbers), 0, ROUNDING)
        return np.abs(numbers - self.numbers) > rounding * (np.abs(self.numbers) + ROUNDING)

    def misfit(self, state: ClonedState, reward: float) -> float:
        """Return 0 if a step shows the same, and else 1 or a little more for each difference."""
        key = reward, observation_key(state.observation)
        if (misfit := self._misfits.get(key)) is None:
            misfit = self._misfit_of(self.numbers_of(state.observation, reward))
            if len(self._misfits) * len(self.numbers) < _MOST_REMEMBERED:
                self._misfits[key] = misfit
        return misfit + (self.legal is not None and not _are_same(self.legal, state.actions))

    def _misfit_of(self, numbers: np.ndarray) -> float:
        if len(numbers) != len(self.numbers):
            return 2.0 * len(self.numbers)
        gaps = np.abs(numbers - self.numbers)[self.differs(numbers) & ~self.is_continuous]
        return float(np.sum(1 + gaps / (1 + gaps)))  # Nearer is better, which guides a repair.


def is_whole(numbers: np.ndarray) -> np.ndarray:
    return numbers == np.rint(numbers)


def _in_order(observation: Any) -> Any:
    """Return an observation with the entries of each dictionary in the order of their names."""
    if isinstance(observation, Mapping):
        return [_in_order(observation[name]) for name in sorted(observation, key=str)]
    return list(map(_in_order, observation)) if type(observation) is tuple else observation


def _are_same(ours: Sequence[Action], theirs: Sequence[Action] | None) -> bool:
    return theirs is None or ours == theirs or list(ours) == list(theirs)
