"""Indexes from a key, made by the simulator, to the number of a node."""

from typing import NamedTuple

import numpy as np

from mcts_gym.jit import jitable
from mcts_gym.jit.bits import non_negative, shift_right
from mcts_gym.model.simulator import Column, Key

MISSING = -1

_TAG_BITS = 6
_TAG = (1 << _TAG_BITS) - 1
MAX_INDEXED = (1 << 31 - _TAG_BITS) - 1


@jitable
class HashIndex(NamedTuple):
    """An index by open addressing over 64-bit hashes, which stand for the states themselves.

    Two of a million states share a hash in about one search of forty million.
    """

    # A node's number plus one, so that zeroed memory is an empty index, above a few bits of its
    # key. These tell most other keys apart without fetching the node from memory.
    slots: np.ndarray

    def find(self, keys: Column[Key], key: int) -> int:
        return node_in(self.slots[self.slot(keys, key)])

    def add(self, keys: Column[Key], node: int) -> None:
        self.slots[self.slot(keys, keys[node])] = ((node + 1) << _TAG_BITS) | (keys[node] & _TAG)

    def slot(self, keys: Column[Key], key: int) -> int:
        """Return the slot that holds a key, or else the empty one in which it belongs."""
        slot = non_negative(shift_right(shift_right(key, 33) * len(self.slots), 31))
        while self.slots[slot] != 0:
            entry = self.slots[slot]
            if (entry & _TAG) == (key & _TAG) and keys[non_negative(node_in(entry))] == key:
                break
            slot = non_negative(slot + 1 if slot + 1 < len(self.slots) else 0)
        return slot


@jitable
def node_in(entry: int) -> int:
    return int(entry >> _TAG_BITS) - 1


def empty_hash_index(capacity: int) -> HashIndex:
    if capacity > MAX_INDEXED:
        raise ValueError(f"An index holds up to {MAX_INDEXED:,} nodes, not {capacity:,}.")
    return HashIndex(np.zeros(2 * capacity, np.int32))


class DictIndex(dict[Key, int]):
    """An index of a Python search, whose states are compared exactly."""

    def find(self, keys: Column[Key], key: Key) -> int:
        try:
            return self.get(key, MISSING)
        except TypeError:
            raise TypeError(
                f"States must be immutable and hashable, but the model made {key[0]!r}. Use tuples."
            ) from None

    def add(self, keys: Column[Key], node: int) -> None:
        self[keys[node]] = node


Index = HashIndex | DictIndex


def add_all(index: Index, keys: Column[Key], count: int) -> None:
    for node in range(count):
        index.add(keys, node)
