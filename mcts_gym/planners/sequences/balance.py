"""A value for the end of a sequence, where every step pays until something falls over.

A fall can be certain long before it ends the episode, and diving pays well until then. With no
evaluator to know that, a sequence is preferred if it ends near where the episode began.
"""

from typing import NamedTuple

import numpy as np

from mcts_gym.planners.sequences.playing import Runs

_LEAST_FAILURES = 0.5  # The share of random sequences that must end the episode.
_MOST_LAST_REWARD = 2.0  # In ordinary rewards. More is a prize.
_PULL = 2.0  # A usual distance from home costs so many times a sequence's usual return.
_NEAR_ENOUGH = 0.15  # Within this distance, the rewards alone decide.
_LEAST_TRACKING, _LEAST_RUNS_TO_TELL, _ROUNDING = 0.97, 8, 1e-9


class Balance(NamedTuple):
    home: np.ndarray
    spread: np.ndarray  # Of each float at the end of random sequences.
    usual_reward: float

    def later_value(self, runs: Runs, steps_beyond: int) -> np.ndarray:
        length = runs.rewards.shape[1] - 1
        distances = np.sqrt(np.mean(((runs.last_floats - self.home) / self.spread) ** 2, axis=1))
        distances = np.maximum(distances - _NEAR_ENOUGH, 0)
        worth = steps_beyond - np.minimum(_PULL * length * distances, steps_beyond)
        return np.asarray(self.usual_reward * worth * (runs.lengths == length))


def balance_for(home: np.ndarray, random_runs: Runs) -> Balance | None:
    """None if the problem is not of that kind."""
    rewards, lengths = random_runs.rewards, random_runs.lengths
    has_failed = lengths < rewards.shape[1] - 1
    ordinary = rewards[np.arange(rewards.shape[1]) < lengths[:, None]]
    if has_failed.mean() < _LEAST_FAILURES or len(ordinary) == 0 or len(home) == 0:
        return None
    usual, last_rewards = float(np.median(ordinary)), rewards[has_failed, lengths[has_failed]]
    if usual <= 0 or np.median(last_rewards) > _MOST_LAST_REWARD * usual:
        return None
    spread = np.sqrt(np.mean((random_runs.last_floats - home) ** 2, axis=0))
    is_pulled = (spread > 0) & ~_tracks_earnings(random_runs, has_failed)
    return Balance(home, np.where(is_pulled, spread, np.inf), usual)


def _tracks_earnings(runs: Runs, has_failed: np.ndarray) -> np.ndarray:
    """For each float: whether, like a distance covered, it adds up what has been earned."""
    if len(has_failed) < _LEAST_RUNS_TO_TELL:
        return np.zeros(runs.last_floats.shape[1], bool)
    lasting = np.column_stack([np.ones(len(has_failed)), runs.lengths, has_failed])
    seen = np.column_stack([runs.rewards.sum(axis=1), runs.last_floats])
    unexplained = seen - lasting @ np.linalg.lstsq(lasting, seen, rcond=None)[0]
    sizes = np.linalg.norm(unexplained, axis=0)
    sizes[sizes <= _ROUNDING * np.linalg.norm(seen, axis=0)] = np.inf
    correlations = (unexplained[:, 0] / sizes[0]) @ (unexplained[:, 1:] / sizes[1:])
    return np.asarray(np.abs(correlations) > _LEAST_TRACKING)
