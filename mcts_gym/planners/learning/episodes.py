"""The record of simulated episodes, from which a policy is learnt."""

from typing import NamedTuple

import numpy as np

ALL_LEGAL = -1


class Episodes(NamedTuple):
    """Episodes from one root. Each array has a row for each, and most have a column for each step.

    A policy scores a few listed actions one by one, each in its *slot*. Any other action it makes
    from normalised entries, which run from 0 to 1.
    """

    numbers: np.ndarray  # Those of each state, the last one included.
    legal: np.ndarray  # For each state, a bit for each slot that is legal.
    entries: np.ndarray  # Those of each action.
    slots: np.ndarray
    rewards: np.ndarray
    lengths: np.ndarray
    has_ended: np.ndarray  # False if the horizon or the budget cut it short.

    @classmethod
    def blank(cls, count: int, horizon: int, state_size: int, action_size: int) -> "Episodes":
        return cls(
            numbers=np.zeros((count, horizon + 1, state_size)),
            legal=np.zeros((count, horizon + 1), np.int64),
            entries=np.full((count, horizon, action_size), np.nan),
            slots=np.zeros((count, horizon), np.int8),
            rewards=np.zeros((count, horizon)),
            lengths=np.zeros(count, np.int64),
            has_ended=np.zeros(count, bool),
        )

    def rows(self, rows: slice) -> "Episodes":
        return Episodes(*(np.ascontiguousarray(each[rows]) for each in self))

    def returns(self, discount: float) -> np.ndarray:
        return np.asarray(self.rewards @ discount ** np.arange(self.rewards.shape[1]))

    def steps(self) -> np.ndarray:
        """Return a mask of the steps that were taken."""
        return np.arange(self.rewards.shape[1]) < self.lengths[:, None]

    def states(self) -> np.ndarray:
        """Return the numbers of every state in which an action was taken."""
        return self.numbers[:, :-1][self.steps()]
