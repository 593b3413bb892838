"""How much memory a search's states take."""

import sys
from typing import Any

from mcts_gym.cloning.snapshots.walk import Walk
from mcts_gym.cloning.snapshots.world import Snapshot

_BYTES_IN_A_SEARCH = 1_000  # For each state, a planner's own rows and the objects round it.
_MOST_UNWEIGHED, _WEIGHINGS_TO_FULL = 128, 200


class Gauge:
    """Weighs a state now and then, and counts those that are still in use.

    Attributes:
        interval: How many more states may be made before it is read again.
    """

    def __init__(self, max_bytes: int) -> None:
        self._max_bytes, self._mean, self._weighed, self.interval = max_bytes, 0.0, 0, 0

    @property
    def room(self) -> float:
        """How many states like those weighed would fill it."""
        return self._max_bytes / max(self._mean, _BYTES_IN_A_SEARCH)

    def is_full(self, saved: Snapshot, observation: Any, actions: Any) -> bool:
        walk = Walk(dict.fromkeys(saved.world.ambient, "constant"), id)
        walk.add([observation])
        # An object that comes and goes is held twice: itself, and its contents.
        size = 2 * _size_of(tuple(each[2:] for each in saved.records))
        size += _BYTES_IN_A_SEARCH + _size_of((*saved.contents, *walk.key, actions))
        self._weighed += 1
        self._mean += (size - self._mean) / self._weighed
        self.interval = min(_MOST_UNWEIGHED, self._max_bytes // (_WEIGHINGS_TO_FULL * size))
        # Each snapshot refers to its world, so Python counts them for nothing.
        return sys.getrefcount(saved.world) * self._mean >= self._max_bytes


def _size_of(key: Any) -> int:
    """About how many bytes what a key describes takes."""
    if type(key) in (tuple, frozenset):  # `isinstance` would trip an unknown.
        return 56 + sum(map(_size_of, key))
    return 40 + (len(key) if type(key) in (bytes, str) else 0)
