"""Putting a graph of objects together again, with some of them replaced."""

from collections.abc import Container, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from mcts_gym.cloning.objects.arrays import ARRAY, OBJECT_ARRAY
from mcts_gym.cloning.objects.classify import has_finaliser, is_environment
from mcts_gym.cloning.objects.graph import ObjectGraph, ObjectNode
from mcts_gym.cloning.objects.kinds import UNREAD, Kind, Parts, Reducible
from mcts_gym.introspect.objects import ATOMS, are_atoms, identical


class ObjectRecord(NamedTuple):
    """An object with its contents: a light `ObjectNode`, with no place in a graph."""

    value: Any
    kind: Kind
    form: Any
    parts: Parts


Record = ObjectRecord | ObjectNode


class Assembler:
    """Writes recorded contents into objects. Only a chain of immutable ones recurses.

    Args:
        records: The contents that each object is to have, by its id.
        made: Counterparts, by the originals' ids. A mutable object with none is filled in place.
        settled: The ids of those that are not to be filled.
    """

    def __init__(
        self, records: Mapping[int, Record], made: dict[int, object], settled: Iterable[int] = ()
    ) -> None:
        self._records, self.made, self._reached = records, made, set(settled)
        self._filled = set(self._reached)

    def fill_all(self) -> None:
        self._fill(self._records.values())

    def resolve(self, value: object) -> Any:
        """Return a value's counterpart, building it if need be."""
        if id(value) in self.made:
            return self.made[id(value)]
        record = self._records.get(id(value))
        if record is None or record.kind.is_mutable:
            return value
        if isinstance(record.kind, Reducible):
            return self._rebuild(record)
        if record.kind.needs_contents:
            self._complete(record.parts)
        parts = self.resolve_all(record.parts)
        if not identical(parts, record.parts):
            return self.made.setdefault(id(value), record.kind.build(value, record.form, parts))
        return self.made.setdefault(id(value), value)

    def resolve_all(self, parts: Parts) -> Parts:
        if are_atoms(parts):
            return parts
        return tuple([part if type(part) in ATOMS else self.resolve(part) for part in parts])

    def _rebuild(self, reducible: Record) -> object:
        assert isinstance(reducible.kind, Reducible)
        self._complete(reducible.parts[:2])
        make, arguments = self.resolve_all(reducible.parts[:2])
        if id(reducible.value) not in self.made:
            made = self.made[id(reducible.value)] = make(*arguments)
            self._complete(reducible.parts[2:])
            reducible.kind.finish(made, reducible.form, *self.resolve_all(reducible.parts[2:]))
        return self.made[id(reducible.value)]

    def _complete(self, values: Parts) -> None:
        """Fill all the mutable objects that some values reach."""
        below, pending = [], list(values)
        while pending:
            value = pending.pop()
            if id(value) in self._records and id(value) not in self._reached:
                self._reached.add(id(value))
                below.append(self._records[id(value)])
                if not below[-1].kind.is_rebuilt:  # That completes its own parts.
                    pending += below[-1].parts
        self._fill(below)

    def _fill(self, records: Iterable[Record]) -> None:
        """Fill sets and dictionaries last, since a hash may depend on an object's attributes."""
        mutable = [record for record in records if record.kind.is_mutable]
        for record in sorted(mutable, key=lambda record: record.kind.needs_contents):
            value = record.value
            if id(value) not in self._filled:
                self._filled.add(id(value))
                target = self.made.get(id(value), value)
                record.kind.write(target, record.form, self.resolve_all(record.parts))


def detached(value: Any, constants: Container[int] = ()) -> Any:
    """Copy an observation or a saved state, other than `constants` (ids) and live resources."""
    cls = type(value)
    if cls in ATOMS:
        return value
    if cls is np.ndarray and not value.dtype.hasobject:
        return value.copy()
    if cls is dict:
        copied = value.copy()
        for name, part in value.items():
            if type(part) is np.ndarray and not part.dtype.hasobject:
                copied[name] = part.copy()
            elif type(part) not in ATOMS:
                break
        else:
            return copied
    elif cls is tuple and are_atoms(value):
        return value
    graph, made, settled = ObjectGraph(_share_live_resources), dict[int, object](), []
    for node in graph.add(value, "", stop_at=constants):
        if node.kind is ARRAY or node.kind is OBJECT_ARRAY:
            made[id(node.value)] = node.value.copy()
            if node.kind is ARRAY:
                settled.append(id(node.value))
        elif node.kind.is_mutable:
            made[id(node.value)] = node.kind.blank(node.value)
    assembler = Assembler(graph.nodes, made, settled)
    assembler.fill_all()
    return assembler.resolve(value)


def _share_live_resources(node: ObjectNode) -> None:
    cls, kind = type(node.value), node.kind
    if kind is UNREAD:
        repr(node.value)  # Whoever gets the copy may look, so count it as used now.
    owns_resources = kind.is_mutable and (has_finaliser(cls) or is_environment(cls))
    if kind.is_generator or owns_resources or kind.simulator:
        node.hide()
