"""Comparing objects of any kind: with each other, and with how they were."""

import collections
import itertools
import operator
from collections.abc import Iterable
from typing import Any

import numpy as np

from mcts_gym.cloning.objects import kinds
from mcts_gym.cloning.objects.arrays import ARRAY, OBJECT_ARRAY, PACKED, TENSOR
from mcts_gym.cloning.objects.classify import examine, kind_of
from mcts_gym.cloning.objects.graph import ObjectNode
from mcts_gym.cloning.objects.kinds import Instance, SelfReading
from mcts_gym.introspect.objects import ATOMS, are_atoms, identical

_NUMBERS = (bool, int, float, complex, np.number, np.bool_)
# What checking each sort of object costs, in comparisons of two references.
_CALL_COST, _REDUCE_COST, _BYTES_PER_COMPARISON, _BYTES_PICKLED = 30, 3_000, 256, 4


def deep_equal(first: object, second: object, tolerance: float = 0.0) -> bool:
    """Compare by value, with NaN equal to NaN. Numbers may differ by `tolerance` × (1 + size)."""
    pending, seen = [(first, second)], {}
    while pending:
        ours, theirs = pair = pending.pop()
        if ours is theirs or (id(ours), id(theirs)) in seen:
            continue
        seen[id(ours), id(theirs)] = pair  # Kept alive, so that their ids stay theirs.
        numbers = _numbers(ours), _numbers(theirs)
        if numbers[0] is not None and numbers[1] is not None:
            if not _close(numbers[0], numbers[1], tolerance):
                return False
        elif type(ours) in ATOMS or type(theirs) in ATOMS:
            if not (are_atoms(pair) and (ours == theirs or (ours != ours and theirs != theirs))):
                return False
        elif (parts := _paired_parts(ours, theirs)) is None:
            return False
        else:
            pending += parts
    return True


def _numbers(value: Any) -> np.ndarray | None:
    kind = kind_of(type(value))
    if kind is TENSOR and value.is_floating_point():
        return value.detach().cpu().to_dense().double().numpy()
    if kind is ARRAY or (type(value) in ATOMS and isinstance(value, _NUMBERS)):
        array = np.asarray(value)
        return array if array.dtype.kind in "biufc" else None
    return None


def _close(ours: np.ndarray, theirs: np.ndarray, tolerance: float) -> bool:
    if ours.shape != theirs.shape:
        return False
    if np.array_equal(ours, theirs):
        return True
    are_integers = ours.dtype.kind in "biu" and theirs.dtype.kind in "biu"
    return not are_integers and np.allclose(ours, theirs, tolerance, tolerance, equal_nan=True)


def _paired_parts(ours: object, theirs: object) -> list[tuple[object, object]] | None:
    """Return the parts still to compare, or None if the two differ whatever those hold."""
    (kind, form, parts), (other, other_form, other_parts) = examine(ours), examine(theirs)
    if kind.tag != other.tag or len(parts) != len(other_parts):
        return None
    if kind is kinds.SHARED:
        return [] if ours == theirs else None
    if isinstance(ours, set | frozenset):  # Their order is an accident.
        return [] if ours == theirs or not are_atoms(parts) else None
    if isinstance(kind, kinds.Attributes) and set(form) == set(other_form):
        by_name = dict(zip(other_form, other_parts, strict=True))
        other_form, other_parts = form, tuple(by_name[name] for name in form)
    return list(zip(parts, other_parts, strict=True)) if form == other_form else None


class ChangeDetector:
    """Finds which of many objects differ from their nodes, at the speed of C if none does.

    Its `cost` is that of one call of `changed`, in comparisons of two references.
    """

    def __init__(self, nodes: Iterable[ObjectNode]) -> None:
        self._nodes = [node for node in nodes if read_contents(node)]
        self._views: list[Any] = []
        self._items: list[object] = []
        self._arrays: list[np.ndarray] = []
        self._bytes: list[bytes] = []
        self._instances: list[object] = []
        self._others: list[ObjectNode] = []
        self.cost = 0
        for node in self._nodes:
            self._add(node)
        self._lengths, self._types = list(map(len, self._views)), list(map(type, self._instances))
        self.cost += len(self._items) + 2 * len(self._views)
        self.cost += sum(4 + len(each) // _BYTES_PER_COMPARISON for each in self._bytes)

    def changed(self) -> list[ObjectNode]:
        are_same = (
            list(map(len, self._views)) == self._lengths
            and list(map(type, self._instances)) == self._types
            and all(map(operator.is_, itertools.chain.from_iterable(self._views), self._items))
            and list(map(np.ndarray.tobytes, self._arrays)) == self._bytes
        )
        suspects = self._others if are_same else self._nodes
        return [node for node in suspects if _differs(node)] if suspects else []

    def _add(self, node: ObjectNode) -> None:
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
            self.cost += _REDUCE_COST if is_costly else _CALL_COST + 4 * len(node.parts)


def read_contents(node: ObjectNode) -> bool:
    """Read an array's numbers into its node, and return whether the object can change."""
    if node.kind is ARRAY:
        if node.form is None and node.value.flags.writeable:
            node.form = ARRAY.read(node.value)[0]
        return node.form is not None
    return node.kind.is_mutable or (node.kind.is_rebuilt and bool(node.parts))


def _differs(node: ObjectNode) -> bool:
    if node.kind is PACKED:
        return PACKED.read(node.value)[1] != node.parts
    kind, form, parts = examine(node.value)
    if node.kind.is_rebuilt:  # Its parts are made afresh at each reading.
        return not deep_equal(parts, node.parts)
    return kind is not node.kind or bool(form != node.form) or not identical(parts, node.parts)
