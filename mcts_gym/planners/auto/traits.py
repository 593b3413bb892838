"""What kind of problem the evidence shows."""

import statistics
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from mcts_gym.planners.auto.probe import WALK_LENGTH, Evidence

_LEAST_RECURRENCE = 0.05  # The share of different steps that lead to a state already met.
_LEAST_DENSITY = 0.15  # The share of repeated actions that are paid differently.
_ROUNDS_TO_SEE_ALL = 5
_MOST_FAINT_NOISE = 0.8  # Luck's effect on a return, as a share of the actions'.


class Traits(NamedTuple):
    actions: float  # In a state, on average.
    has_fixed_actions: bool
    has_floats: bool
    has_chance: bool
    is_noisy: bool  # Whether chance matters to returns about as much as the actions do.
    outcomes: float  # Of an action.
    states: float | None  # About how many, if they recur.
    memory: float | None  # For how many steps an action's effect lasts, if that is short.
    reach: int | None  # The most steps that an action matters for, if it matters and that is few.
    is_dense: bool  # Whether the reward tells one state from another at most steps.
    is_scored_at_end: bool  # Whether last rewards differ by more than the others do.
    can_crash: bool  # Whether an ending can cost more than a short walk's actions usually change.
    episode_length: float | None  # Of random play, if that was seen to end.


def traits_of(evidence: Evidence) -> Traits:
    counts, changes = evidence.action_counts, evidence.reward_changes
    arrivals = Counter(after for _, _, after in evidence.transitions)
    recurs = len(arrivals) < (1 - _LEAST_RECURRENCE) * len(evidence.transitions)
    meeting_time = _median(evidence.meeting_times, WALK_LENGTH + 1)
    luck, actions = (_median(gaps, 0) for gaps in (evidence.luck_gaps, evidence.action_gaps))
    return Traits(
        actions=statistics.fmean(counts.elements()),
        has_fixed_actions=len(counts) == 1,
        has_floats=evidence.has_floats,
        has_chance=evidence.has_chance,
        is_noisy=evidence.has_chance and luck >= _MOST_FAINT_NOISE * actions,
        outcomes=statistics.fmean([_richness(each) for each in evidence.outcome_counts] or [1]),
        states=_richness(arrivals) if recurs else None,
        memory=meeting_time if meeting_time <= WALK_LENGTH else None,
        reach=_reach(evidence) if actions > 0 else None,
        is_dense=changes[True] > _LEAST_DENSITY * changes.total(),
        is_scored_at_end=_width(evidence.last_rewards) > 2 * _width(evidence.ordinary_rewards),
        can_crash=min(evidence.last_rewards, default=0) < -actions,
        episode_length=_median(evidence.episode_lengths, 0) or None,
    )


def _reach(evidence: Evidence) -> int | None:
    longest_effect = max(evidence.meeting_times, default=WALK_LENGTH + 1)
    is_fixed = evidence.episode_lengths and not evidence.has_uneven_episodes
    longest_episode = evidence.deepest if is_fixed else WALK_LENGTH + 1
    reach = min(longest_effect, longest_episode)
    return reach if reach <= WALK_LENGTH and evidence.rounds >= _ROUNDS_TO_SEE_ALL else None


def _richness(seen: Counter[object] | Counter[int]) -> float:
    """Chao's estimate of how many kinds there are, from those that were seen once and twice."""
    times = Counter(seen.values())
    return len(seen) + times[1] * (times[1] - 1) / (2 * times[2] + 2)


def _width(rewards: set[float]) -> float:
    return max(rewards, default=0) - min(rewards, default=0)


def _median(numbers: Iterable[float], default: float) -> float:
    return statistics.median(list(numbers) or [default])
