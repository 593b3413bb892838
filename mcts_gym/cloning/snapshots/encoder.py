"""Saving the objects that steps make and discard, with a key that is equal for equal states."""

import collections
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from mcts_gym.cloning.objects import kinds
from mcts_gym.cloning.objects.arrays import ARRAY, address_of
from mcts_gym.cloning.objects.classify import examine, kind_of
from mcts_gym.introspect.objects import ATOMS, are_atoms

_SEQUENCES = {cls: kind_of(cls) for cls in (list, collections.deque)}
_PLAIN_KINDS = kinds.Collection, kinds.Dictionary, kinds.Instance
_SHORT = 32  # A longer tuple may be an anchor.


class StateEncoder:
    """Reads values by their contents, stopping at each anchor, which has a name instead.

    Attributes:
        key: Equal where the values are equal, and are shared in the same way.
        records: The fields of an `ObjectRecord` for each object.
        must_rebuild: Whether one of the objects must be made anew, or written after its parts.
        is_portable: Whether the values are plain data, which cannot lead into this copy's anchors.
    """

    def __init__(
        self, anchors: Mapping[int, Hashable], name_shared: Callable[[object], Hashable]
    ) -> None:
        self._anchors, self._name_shared = anchors, name_shared
        self._seen: dict[int, Hashable] = {}
        self._memory: dict[int, tuple[int, np.ndarray]] = {}
        self.key: list[Hashable] = []
        self.records: list[kinds.Parts] = []
        self.must_rebuild, self.is_portable = False, True

    def add(self, values: Iterable[Any]) -> None:
        key, anchors, seen, pending = self.key, self._anchors, self._seen, list(values)
        for value in pending:
            cls = type(value)
            if cls in ATOMS or (cls is tuple and len(value) < _SHORT and are_atoms(value)):
                key.append(value if cls is not tuple else ("tuple", None, value))
            elif name := anchors.get(at := id(value)) or seen.get(at):
                key.append(name)
                self.is_portable &= at not in anchors
            elif cls is np.ndarray and not value.dtype.hasobject:
                form = value.dtype, value.shape, value.tobytes()
                seen[at] = ("again", len(seen))
                self.records.append((value, ARRAY, form, ()))
                self.is_portable &= value.base is None
                is_alone = value.base is None and not self._memory
                key.append((form, None if is_alone else self._place_in_memory(value)))
            elif cls in _SEQUENCES:  # Common enough to be spared `examine`.
                kind, parts = _SEQUENCES[cls], tuple(value)
                seen[at] = ("again", len(seen))
                self.records.append((value, kind, None, parts))
                is_flat = ATOMS.issuperset(map(type, parts))
                key.append((kind.tag, None, parts if is_flat else len(parts)))
                pending += () if is_flat else parts
            else:
                pending += self._add_object(value)

    def _add_object(self, value: Any) -> kinds.Parts:
        """Add one object, and return the parts that are still to be added."""
        kind, form, parts = examine(value)
        if kind is kinds.SHARED:
            self.key.append(self._name_shared(value))
            return ()
        if kind.simulator or kind is kinds.EXTERNAL:  # A step made it, so nothing can restore it.
            kind, form, parts = kinds.UNCOPYABLE, None, ()
        self.records.append((value, kind, form, parts))
        self.is_portable &= type(kind) in _PLAIN_KINDS or issubclass(type(value), tuple | frozenset)
        if kind.is_mutable or kind.is_rebuilt:
            self._seen[id(value)] = ("again", len(self._seen))
        self.must_rebuild |= kind.is_rebuilt or kind is kinds.UNCOPYABLE
        if ATOMS.issuperset(map(type, parts)):
            self.key.append((kind.tag, form, frozenset(parts) if type(value) is set else parts))
        else:
            self.key.append((kind.tag, form, len(parts)))
            if kind.needs_contents:  # Members must be restored before they are hashed.
                members = value if kind.is_mutable else ()
                self.must_rebuild |= any(kind_of(type(each)).is_mutable for each in members)
            return parts
        return ()

    def _place_in_memory(self, array: np.ndarray) -> Hashable:
        """Say where a view lies: equal numbers in different rows are different states."""
        owner = array if array.base is None else array.base
        name = self._anchors.get(id(owner)) or (owner is not array and self._seen.get(id(owner)))
        if name:
            first = owner if isinstance(owner, np.ndarray) else array
        else:
            name, first = self._memory.setdefault(id(owner), (len(self._memory), array))
        if first is array:
            return None
        return name, address_of(array) - address_of(first), array.strides
