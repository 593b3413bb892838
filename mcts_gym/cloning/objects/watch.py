"""Finding which of many objects have changed, at the speed of C when none has."""

import collections
import itertools
import operator
from collections.abc import Iterable
from typing import Any

import numpy as np

from mcts_gym.cloning.objects.arrays import ARRAY, OBJECT_ARRAY
from mcts_gym.cloning.objects.classify import examine
from mcts_gym.cloning.objects.compare import alike
from mcts_gym.cloning.objects.graph import Node
from mcts_gym.cloning.objects.kinds import Instance, SelfReading, identical
from mcts_gym.cloning.objects.tables import PACKED

# What looking at each costs, in comparisons of two references.
_CALL, _RECIPE, _BYTES_A_COMPARISON, _BYTES_PICKLED = 30, 3_000, 256, 4


class Watch:
    """Holds objects against the contents that their nodes recorded.

    Attributes:
        cost: Of one look, in comparisons of two references.
    """

    def __init__(self, nodes: Iterable[Node]) -> None:
        self._nodes = [node for node in nodes if record(node)]
        self._views: list[Any] = []
        self._items: list[Any] = []
        self._arrays: list[np.ndarray] = []
        self._bytes: list[bytes] = []
        self._instances: list[Any] = []
        self._others: list[Node] = []
        self.cost = 0
        for node in self._nodes:
            self._add(node)
        self._lengths, self._types = list(map(len, self._views)), list(map(type, self._instances))
        self.cost += len(self._items) + 2 * len(self._views)
        self.cost += sum(4 + len(each) // _BYTES_A_COMPARISON for each in self._bytes)

    def changed(self) -> list[Node]:
        are_same = (
            list(map(len, self._views)) == self._lengths
            and list(map(type, self._instances)) == self._types
            and all(map(operator.is_, itertools.chain.from_iterable(self._views), self._items))
            and list(map(np.ndarray.tobytes, self._arrays)) == self._bytes
        )
        suspects = self._others if are_same else self._nodes
        return [node for node in suspects if _differs(node)] if suspects else []

    def _add(self, node: Node) -> None:
        value, kind = node.value, node.kind
        if kind is ARRAY or kind is OBJECT_ARRAY:  # The bytes of objects are their addresses.
            self._arrays.append(value)
            self._bytes.append(node.form[2] if kind is ARRAY else value.tobytes())
        elif kind is PACKED:
            self._others.append(node)
            self.cost += len(node.parts[1][0]) // _BYTES_PICKLED
        elif type(value) is dict:
            self._views += value, value.values()
            self._items += node.parts[::2] + node.parts[1::2]
        elif type(value) in (list, set, collections.deque):
            self._views.append(value)
            self._items += node.parts
        elif isinstance(kind, Instance) and kind.has_only_dict:
            self._instances.append(value)
            self._views.append(vars(value).values())
            self._items += node.parts
        elif hasattr(type(value), "live_values"):
            self._views.append(value.live_values())
            self._items += self._views[-1]
        else:
            self._others.append(node)
            is_costly = kind.is_rebuilt or isinstance(kind, SelfReading)
            self.cost += _RECIPE if is_costly else _CALL + 4 * len(node.parts)


def record(node: Node) -> bool:
    """Complete a node's record, which leaves out numbers. Returns whether it can change."""
    if node.kind is ARRAY:
        if node.form is None and node.value.flags.writeable:
            node.form = ARRAY.read(node.value)[0]
        return node.form is not None
    return node.kind.is_mutable or (node.kind.is_rebuilt and bool(node.parts))


def _differs(node: Node) -> bool:
    if node.kind is PACKED:
        return PACKED.read(node.value)[1] != node.parts
    kind, form, parts = examine(node.value)
    if node.kind.is_rebuilt:  # Its parts are made afresh at each reading.
        return not alike(parts, node.parts)
    return kind is not node.kind or bool(form != node.form) or not identical(parts, node.parts)
