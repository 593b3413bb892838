"""Dividing a clone into what snapshots save and what they presume to be constant.

An object that the clone holds in a place that no step has changed is an *anchor*: it stays for as
long as the clone does, so a state can refer to it by number. Where an anchor's contents change, it
has a cell. Whatever cells hold, other than anchors, comes and goes, and is saved by a `StateEncoder`.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any

import numpy as np

from mcts_gym.cloning.copying.copier import EnvCopy
from mcts_gym.cloning.objects import kinds
from mcts_gym.cloning.objects.arrays import ARRAY, OBJECT_ARRAY, PACKED, address_of
from mcts_gym.cloning.objects.classify import are_atoms, examine
from mcts_gym.cloning.objects.compare import ChangeDetector, read_contents
from mcts_gym.cloning.objects.graph import ObjectNode
from mcts_gym.cloning.profile import MutationProfile
from mcts_gym.cloning.snapshots.cells import (
    ArrayCell,
    AttributeCell,
    Cell,
    ClassCell,
    GuardedCell,
    LogCell,
    LongArrayCell,
    LongCell,
    WholeCell,
)
from mcts_gym.cloning.snapshots.encoder import StateEncoder

# From these sizes on, an object is saved as a difference from how it began.
_LONG_ATOMS, _LONG_OBJECTS, _LONG_BYTES = 256, 32, 16_384
_GUARD_COST = 50


class SnapshotLayout:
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
        nodes: dict[int, ObjectNode],
        copy: EnvCopy,
        profile: MutationProfile,
        ignored: frozenset[str],
        name_shared: Callable[[Any], Hashable],
    ) -> None:
        self._nodes, self._copy, self._profile, self._ignored = nodes, copy, profile, ignored
        self._hooked = {id(each.env) for each in copy.hooked}
        self.cells: list[Cell] = []
        self.ignored_cells: list[Cell] = []
        self.check_cost = 0
        self._guards: list[GuardedCell | LogCell] = []
        roots = [node for node in nodes.values() if node.parent is None]
        keyed = self._reach(roots, self._keyed_parts) if ignored else nodes
        permanent = self._reach(roots, self._constant_parts)
        extras = [n for at, n in nodes.items() if at not in permanent and self._is_anchor_anyway(n)]
        permanent = self._reach(extras, self._constant_parts, permanent)
        self._anchored = sorted(
            (node for node in permanent.values() if self._has_identity(node)),
            key=lambda node: id(node.value) not in keyed,
        )
        self.anchors = {id(node.value): ("anchor", at) for at, node in enumerate(self._anchored)}
        self._name_memory()
        encoder, watched = StateEncoder(self.anchors, name_shared), []
        for node in self._anchored:
            is_keyed = id(node.value) in keyed
            constant = self._add_cells(node, is_keyed)
            if constant is None:
                watched.append(node)
                constant = self._unignored(node)
            if is_keyed:
                form, parts = constant
                are_plain = are_atoms(parts)
                encoder.key.append((node.kind.tag, form, parts if are_plain else len(parts)))
                encoder.add(() if are_plain else parts)
        self.constants, self._detector = tuple(encoder.key), ChangeDetector(watched)
        self.check_cost += self._detector.cost + _GUARD_COST * len(self._guards)
        self.cells.sort(key=lambda cell: getattr(cell, "hashes", False))  # After their members.
        self.cells += [*copy.hooked, *copy.simulators]

    def has_changed(self) -> bool:
        """Whether anything has, other than what cells hold."""
        return bool(self._detector.changed()) or not all(
            guard.is_unchanged() for guard in self._guards
        )

    def learn_from_changes(self) -> None:
        """Record each anchor that has changed where no cell holds it."""
        profile = self._profile
        for node in self._detector.changed():
            if node.kind is PACKED:
                profile.record(profile.unpacked, node.role)
            elif node.kind.is_rebuilt:
                self._mark_holders_changing(node)
            elif not isinstance(node.kind, kinds.Attributes):
                profile.record(profile.mutated, node.role)
        for guard in self._guards:
            if isinstance(guard, LogCell) and not guard.is_unchanged():
                profile.record(profile.rewritten, guard.role)
        for node in self._anchored:
            if isinstance(node.kind, kinds.Attributes) and id(node.value) not in self._hooked:
                if isinstance(node.kind, kinds.Instance) and type(node.value) is not node.kind.cls:
                    profile.record(profile.mutated, node.role)
                form, parts = node.kind.read(node.value)
                if form != node.form or not kinds.identical(parts, node.parts):
                    then, now = (
                        dict(zip(*c, strict=True)) for c in ((node.form, node.parts), (form, parts))
                    )
                    names = [n for n in then | now if then.get(n, then) is not now.get(n, now)]
                    profile.record(profile.rebound.setdefault(node.owner, set()), *names)

    def _mark_holders_changing(self, changed: ObjectNode) -> None:
        """It can be restored only by replacing it, so every place that holds it must be a cell."""
        profile, held = self._profile, {id(changed.value)}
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
                    profile.record(
                        profile.rebound.setdefault(node.owner, set()), node.form[position]
                    )
                elif node.role in profile.saved_whole:
                    held.discard(id(node.value))
                else:
                    profile.record(profile.mutated, node.role)
                    profile.record(profile.saved_whole, node.role)

    def _reach(
        self,
        starts: list[ObjectNode],
        parts_of: Callable[[ObjectNode], Iterable[Any]],
        reached: dict[int, ObjectNode] | None = None,
    ) -> dict[int, ObjectNode]:
        reached = (reached or {}) | {id(node.value): node for node in starts}
        pending = list(starts)
        for node in pending:
            for part in parts_of(node) if node.children else ():
                if id(part) not in reached:
                    pending.append(reached.setdefault(id(part), self._nodes[id(part)]))
        return reached

    def _keyed_parts(self, node: ObjectNode) -> Iterator[Any]:
        return self._parts_except(node, self._ignored)

    def _constant_parts(self, node: ObjectNode) -> Iterable[Any]:
        if isinstance(node.kind, kinds.Attributes):
            return self._parts_except(node, self._profile.rebound.get(node.owner, ()))
        is_replaced = node.role in self._profile.mutated and not self._is_long(node)
        return () if is_replaced and node.kind.is_mutable else node.children.values()

    def _parts_except(self, node: ObjectNode, omitted: Any) -> Iterator[Any]:
        names = node.kind.names(node.form)
        for position, part in node.children.items():
            if position >= len(names) or names[position] not in omitted:
                yield part

    def _is_long(self, node: ObjectNode) -> bool:
        if node.role in self._profile.saved_whole or isinstance(node.kind, kinds.Attributes):
            return False
        if node.kind is ARRAY:
            return bool(node.value.nbytes >= _LONG_BYTES)
        return len(node.parts) >= _LONG_ATOMS or len(node.children) >= _LONG_OBJECTS

    def _is_anchor_anyway(self, node: ObjectNode) -> bool:
        """Too long to save whole, or the holder of such a one, or not to be saved at all."""
        held = (self._nodes[id(part)] for part in node.children.values())
        is_long = node.kind is PACKED or (
            node.kind.is_mutable and any(map(self._is_long, (node, *held)))
        )
        return is_long or bool(node.kind.simulator) or id(node.value) in self._copy.borrowed

    def _has_identity(self, node: ObjectNode) -> bool:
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

    def _add_cells(self, node: ObjectNode, is_keyed: bool) -> kinds.Contents | None:
        """Returns what is constant in it all the same, or None if it gets no cell."""
        cells = self.cells if is_keyed else self.ignored_cells
        if isinstance(node.kind, kinds.Attributes):
            return self._add_attribute_cells(node, cells)
        changes = node.role in self._profile.mutated or self._has_changing_hashes(node)
        if not (node.kind.is_mutable and changes and read_contents(node)):
            return None
        is_array = node.kind is ARRAY or node.kind is OBJECT_ARRAY
        if not self._is_long(node) or (is_array and not node.value.flags.forc):
            cells.append(ArrayCell(node) if node.kind is ARRAY else WholeCell(node))
            return "whole", ()
        if type(node.value) is list and node.role not in self._profile.rewritten:
            self._guards.append(LogCell(node))
            cells.append(self._guards[-1])
            self.check_cost += len(node.parts)
        else:
            cells.append(LongArrayCell(node) if is_array else LongCell(node))
        return ("long", node.form), node.parts

    def _has_changing_hashes(self, node: ObjectNode) -> bool:
        """It holds the same members, but must be filled again when they are restored."""
        members = (
            node.value
            if node.kind.needs_contents and node.kind.is_mutable and node.children
            else ()
        )
        by_value = (cls for cls in set(map(type, members)) if cls.__hash__ is not object.__hash__)
        return any(cls.__name__ in self._profile.rebound for cls in by_value)

    def _add_attribute_cells(self, node: ObjectNode, cells: list[Cell]) -> kinds.Contents | None:
        is_hooked = id(node.value) in self._hooked
        profile = self._profile.unhooked if is_hooked else self._profile.rebound
        changing = profile.get(node.owner, set())
        changes_class = node.role in self._profile.mutated and isinstance(node.kind, kinds.Instance)
        if changes_class:
            cells.append(ClassCell(node))
        elif not changing and not is_hooked:
            return None
        constant = {
            n: part for n, part in zip(node.form, node.parts, strict=True) if n not in changing
        }
        hidden = self._copy.counters.get(id(node.value), {})
        saved = changing - hidden.keys()
        if is_hooked:
            cells.append(AttributeCell(node, saved - self._ignored))
        else:
            self._guards.append(
                GuardedCell(node, saved - self._ignored, constant, hidden, saved, changes_class)
            )
            cells.append(self._guards[-1])
        if saved & self._ignored:
            self.ignored_cells.append(AttributeCell(node, saved & self._ignored))
        names = [name for name in constant if name not in self._ignored]
        return (tuple(sorted(saved - self._ignored)), *names), tuple(
            constant[name] for name in names
        )

    def _unignored(self, node: ObjectNode) -> kinds.Contents:
        if node.kind is ARRAY and not read_contents(node):  # Read-only, and perhaps very large.
            array = node.value
            is_shared = array.nbytes >= self._profile.min_shared_bytes
            return ((address_of(array), array.shape), ()) if is_shared else examine(array)[1:]
        if self._ignored.isdisjoint(names := node.kind.names(node.form)):
            return node.form, node.parts
        kept = [
            p
            for at, p in enumerate(node.parts)
            if at >= len(names) or names[at] not in self._ignored
        ]
        return node.form, tuple(kept)
