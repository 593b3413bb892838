"""Dividing a clone into what snapshots save and what they presume to be constant.

An object that the clone holds in a place that no step has changed is an *anchor*: it stays for as
long as the clone does, so a state can refer to it by number. Where an anchor's contents change, it
has a cell. Whatever cells hold, other than anchors, comes and goes, and is saved by a `Walk`.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any

import numpy as np

from mcts_gym.cloning.copying.copier import Copy
from mcts_gym.cloning.objects import kinds
from mcts_gym.cloning.objects.arrays import ARRAY, OBJECT_ARRAY, PACKED, address_of
from mcts_gym.cloning.objects.classify import are_atoms, examine
from mcts_gym.cloning.objects.compare import Watch, record
from mcts_gym.cloning.objects.graph import Node
from mcts_gym.cloning.profile import Lessons
from mcts_gym.cloning.snapshots.cells import (
    ArrayCell,
    Cell,
    ClassCell,
    GuardedCell,
    LogCell,
    LongArrayCell,
    LongCell,
    NamedCell,
    WholeCell,
)
from mcts_gym.cloning.snapshots.encoder import Walk

# From these sizes on, an object is saved as a difference from how it began.
_LONG_ATOMS, _LONG_OBJECTS, _LONG_BYTES = 256, 32, 16_384
_GUARD_COST = 50


class Layout:
    """
    Attributes:
        anchors: The name of each, by its id.
        cells: Those that tell states apart.
        ignored_cells: The others, which are saved too.
        constants: Equal in two clones if their snapshots' keys mean the same.
        check_cost: Of `has_changed`, in comparisons of two references.
    """

    def __init__(
        self,
        nodes: dict[int, Node],
        copy: Copy,
        lessons: Lessons,
        ignored: frozenset[str],
        name_shared: Callable[[Any], Hashable],
    ) -> None:
        self._nodes, self._copy, self._lessons, self._ignored = nodes, copy, lessons, ignored
        self._hooked = {id(each.env) for each in copy.hooked}
        self.cells: list[Cell] = []
        self.ignored_cells: list[Cell] = []
        self.check_cost = 0
        self._guards: list[GuardedCell | LogCell] = []
        roots = [node for node in nodes.values() if node.parent is None]
        keyed = self._reach(roots, self._keyed_parts) if ignored else nodes
        lasting = self._reach(roots, self._steady_parts)
        extras = [n for at, n in nodes.items() if at not in lasting and self._is_anchor_anyway(n)]
        lasting = self._reach(extras, self._steady_parts, lasting)
        self._anchored = sorted(
            (node for node in lasting.values() if self._has_identity(node)),
            key=lambda node: id(node.value) not in keyed,
        )
        self.anchors = {id(node.value): ("anchor", at) for at, node in enumerate(self._anchored)}
        self._name_memory()
        walk, watched = Walk(self.anchors, name_shared), []
        for node in self._anchored:
            is_keyed = id(node.value) in keyed
            constant = self._give_cells(node, is_keyed)
            if constant is None:
                watched.append(node)
                constant = self._unignored(node)
            if is_keyed:
                form, parts = constant
                are_plain = are_atoms(parts)
                walk.key.append((node.kind.tag, form, parts if are_plain else len(parts)))
                walk.add(() if are_plain else parts)
        self.constants, self._watch = tuple(walk.key), Watch(watched)
        self.check_cost += self._watch.cost + _GUARD_COST * len(self._guards)
        self.cells.sort(key=lambda cell: getattr(cell, "hashes", False))  # After their members.
        self.cells += [*copy.hooked, *copy.simulators]

    def has_changed(self) -> bool:
        """Whether anything has, other than what cells hold."""
        return bool(self._watch.changed()) or not all(guard.is_steady() for guard in self._guards)

    def learn_from_changes(self) -> None:
        """Record each anchor that has changed where no cell holds it."""
        lessons = self._lessons
        for node in self._watch.changed():
            if node.kind is PACKED:
                lessons.learn(lessons.unpacked, node.role)
            elif node.kind.is_rebuilt:
                self._set_loose(node)
            elif not isinstance(node.kind, kinds.Attributes):
                lessons.learn(lessons.mutated, node.role)
        for guard in self._guards:
            if isinstance(guard, LogCell) and not guard.is_steady():
                lessons.learn(lessons.rewritten, guard.role)
        for node in self._anchored:
            if isinstance(node.kind, kinds.Attributes) and id(node.value) not in self._hooked:
                if isinstance(node.kind, kinds.Instance) and type(node.value) is not node.kind.cls:
                    lessons.learn(lessons.mutated, node.role)
                form, parts = node.kind.read(node.value)
                if form != node.form or not kinds.identical(parts, node.parts):
                    then, now = (
                        dict(zip(*c, strict=True)) for c in ((node.form, node.parts), (form, parts))
                    )
                    names = [n for n in then | now if then.get(n, then) is not now.get(n, now)]
                    lessons.learn(lessons.rebound.setdefault(node.owner, set()), *names)

    def _set_loose(self, changed: Node) -> None:
        """It can be restored only by replacing it, so every place that holds it must be a cell."""
        lessons, held = self._lessons, {id(changed.value)}
        while held:
            holders = [
                (node, position)
                for node in self._nodes.values()
                for position, part in node.children.items()
                if id(part) in held
            ]
            held = {id(node.value) for node, _ in holders if not node.kind.is_mutable}
            for node, position in holders:
                if isinstance(node.kind, kinds.Attributes):
                    lessons.learn(
                        lessons.rebound.setdefault(node.owner, set()), node.form[position]
                    )
                elif node.role in lessons.saved_whole:
                    held.discard(id(node.value))
                else:
                    lessons.learn(lessons.mutated, node.role)
                    lessons.learn(lessons.saved_whole, node.role)

    def _reach(
        self,
        starts: list[Node],
        parts_of: Callable[[Node], Iterable[Any]],
        reached: dict[int, Node] | None = None,
    ) -> dict[int, Node]:
        reached = (reached or {}) | {id(node.value): node for node in starts}
        pending = list(starts)
        for node in pending:
            for part in parts_of(node) if node.children else ():
                if id(part) not in reached:
                    pending.append(reached.setdefault(id(part), self._nodes[id(part)]))
        return reached

    def _keyed_parts(self, node: Node) -> Iterator[Any]:
        return self._parts_but(node, self._ignored)

    def _steady_parts(self, node: Node) -> Iterable[Any]:
        if isinstance(node.kind, kinds.Attributes):
            return self._parts_but(node, self._lessons.rebound.get(node.owner, ()))
        is_loose = node.role in self._lessons.mutated and not self._is_long(node)
        return () if is_loose and node.kind.is_mutable else node.children.values()

    def _parts_but(self, node: Node, left_out: Any) -> Iterator[Any]:
        names = node.kind.names(node.form)
        for position, part in node.children.items():
            if position >= len(names) or names[position] not in left_out:
                yield part

    def _is_long(self, node: Node) -> bool:
        if node.role in self._lessons.saved_whole or isinstance(node.kind, kinds.Attributes):
            return False
        if node.kind is ARRAY:
            return bool(node.value.nbytes >= _LONG_BYTES)
        return len(node.parts) >= _LONG_ATOMS or len(node.children) >= _LONG_OBJECTS

    def _is_anchor_anyway(self, node: Node) -> bool:
        """Too long to save whole, or the holder of such a one, or not to be saved at all."""
        held = (self._nodes[id(part)] for part in node.children.values())
        is_long = node.kind is PACKED or (
            node.kind.is_mutable and any(map(self._is_long, (node, *held)))
        )
        return is_long or bool(node.kind.simulator) or id(node.value) in self._copy.borrowed

    def _has_identity(self, node: Node) -> bool:
        kind = node.kind
        is_native = kind.is_rebuilt or kind.simulator or id(node.value) in self._copy.borrowed
        return bool(kind.is_mutable or is_native or self._is_long(node))

    def _name_memory(self) -> None:
        """Arrays that overlap are views of a buffer, which their own views will name as a base."""
        for node in self._anchored:
            if node.kind is ARRAY and isinstance(node.value.base, np.ndarray):
                self.anchors.setdefault(
                    id(node.value.base), ("under", self.anchors[id(node.value)][1])
                )

    def _give_cells(self, node: Node, is_keyed: bool) -> kinds.Contents | None:
        """Returns what is constant in it all the same, or None if it gets no cell."""
        cells = self.cells if is_keyed else self.ignored_cells
        if isinstance(node.kind, kinds.Attributes):
            return self._give_named_cells(node, cells)
        changes = node.role in self._lessons.mutated or self._has_moving_hashes(node)
        if not (node.kind.is_mutable and changes and record(node)):
            return None
        is_array = node.kind is ARRAY or node.kind is OBJECT_ARRAY
        if not self._is_long(node) or (is_array and not node.value.flags.forc):
            cells.append(ArrayCell(node) if node.kind is ARRAY else WholeCell(node))
            return "whole", ()
        if type(node.value) is list and node.role not in self._lessons.rewritten:
            self._guards.append(LogCell(node))
            cells.append(self._guards[-1])
            self.check_cost += len(node.parts)
        else:
            cells.append(LongArrayCell(node) if is_array else LongCell(node))
        return ("long", node.form), node.parts

    def _has_moving_hashes(self, node: Node) -> bool:
        """It holds the same members, but must be filled again when they are restored."""
        members = (
            node.value
            if node.kind.needs_contents and node.kind.is_mutable and node.children
            else ()
        )
        by_value = (cls for cls in set(map(type, members)) if cls.__hash__ is not object.__hash__)
        return any(cls.__name__ in self._lessons.rebound for cls in by_value)

    def _give_named_cells(self, node: Node, cells: list[Cell]) -> kinds.Contents | None:
        is_hooked = id(node.value) in self._hooked
        lessons = self._lessons.unhooked if is_hooked else self._lessons.rebound
        moving = lessons.get(node.owner, set())
        changes_class = node.role in self._lessons.mutated and isinstance(node.kind, kinds.Instance)
        if changes_class:
            cells.append(ClassCell(node))
        elif not moving and not is_hooked:
            return None
        steady = {n: part for n, part in zip(node.form, node.parts, strict=True) if n not in moving}
        hidden = self._copy.counters.get(id(node.value), {})
        saved = moving - hidden.keys()
        if is_hooked:
            cells.append(NamedCell(node, saved - self._ignored))
        else:
            self._guards.append(
                GuardedCell(node, saved - self._ignored, steady, hidden, saved, changes_class)
            )
            cells.append(self._guards[-1])
        if saved & self._ignored:
            self.ignored_cells.append(NamedCell(node, saved & self._ignored))
        names = [name for name in steady if name not in self._ignored]
        return (tuple(sorted(saved - self._ignored)), *names), tuple(steady[name] for name in names)

    def _unignored(self, node: Node) -> kinds.Contents:
        if node.kind is ARRAY and not record(node):  # Read-only, and perhaps very large.
            array = node.value
            is_shared = array.nbytes >= self._lessons.least_shared_bytes
            return ((address_of(array), array.shape), ()) if is_shared else examine(array)[1:]
        if self._ignored.isdisjoint(names := node.kind.names(node.form)):
            return node.form, node.parts
        kept = [
            p
            for at, p in enumerate(node.parts)
            if at >= len(names) or names[at] not in self._ignored
        ]
        return node.form, tuple(kept)
