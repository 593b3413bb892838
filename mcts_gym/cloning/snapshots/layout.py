"""Dividing a copy into what snapshots save, and what they assume to be constant.

An object in a place that no step has changed is an *anchor*: it lasts as long as the copy does, so
a state can refer to it by number. An anchor whose contents change has a *cell*. Whatever else cells
hold is transient, and is saved by a `StateEncoder`.
"""

import itertools
from collections.abc import Callable, Container, Hashable, Iterable, Iterator

import numpy as np

from mcts_gym.cloning.copying.copier import Copier, EnvCopy
from mcts_gym.cloning.objects import kinds
from mcts_gym.cloning.objects.arrays import ARRAY, OBJECT_ARRAY, PACKED, address_of
from mcts_gym.cloning.objects.classify import examine
from mcts_gym.cloning.objects.compare import ChangeDetector, read_contents
from mcts_gym.cloning.objects.graph import ObjectNode
from mcts_gym.cloning.snapshots import cells
from mcts_gym.cloning.snapshots.cells import AttributeCell, Cell, GuardedCell, LogCell
from mcts_gym.cloning.snapshots.encoder import StateEncoder
from mcts_gym.introspect.objects import are_atoms, identical

# From these sizes on, an object is saved as a difference from how it began.
_LONG_ATOMS, _LONG_OBJECTS, _LONG_BYTES = 256, 32, 16_384
_GUARD_COST = 50


class SnapshotLayout:
    """The anchors and cells of one copy.

    Attributes:
        anchors: Each anchor's name, by its id.
        cells: The cells that tell states apart. Those in `ignored_cells` are saved too.
        constants: Equal in two clones if their snapshots' keys mean the same.
        check_cost: The cost of `has_changed`, in comparisons of two references.
    """

    def __init__(
        self,
        nodes: dict[int, ObjectNode],
        copy: EnvCopy,
        copier: Copier,
        name_shared: Callable[[object], Hashable],
    ) -> None:
        self._nodes, self._copy = nodes, copy
        self._profile, self._ignored = copier.profile, copier.setup.ignored
        self._hooked = {id(each.env) for each in copy.hooked}
        self.cells: list[Cell] = []
        self.ignored_cells: list[Cell] = []
        self.check_cost = 0
        self._guards: list[GuardedCell | LogCell] = []
        roots = [node for node in nodes.values() if node.parent is None]
        keyed = nodes  # The objects that tell states apart.
        if self._ignored:
            keyed = self._reach(roots, lambda node: self._parts_except(node, self._ignored))
        self._anchored = sorted(self._find_anchors(roots), key=lambda n: id(n.value) not in keyed)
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
        self.cells.sort(key=lambda cell: getattr(cell, "hashes", False))  # Sets after members.
        self.cells += [*copy.hooked, *copy.simulators]

    def has_changed(self) -> bool:
        """Return whether anything has changed, other than what cells hold."""
        return bool(self._detector.changed()) or not all(g.is_unchanged() for g in self._guards)

    def record_changes(self) -> None:
        """Record in the profile each anchor that has changed where no cell holds it."""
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
                if form != node.form or not identical(parts, node.parts):
                    then = dict(zip(node.form, node.parts, strict=True))
                    now = dict(zip(form, parts, strict=True))
                    names = [n for n in then | now if then.get(n, then) is not now.get(n, now)]
                    profile.record_rebound(node.owner, *names)

    def _mark_holders_changing(self, changed: ObjectNode) -> None:
        """Give a cell to each holder of an object that can be restored only by replacing it."""
        profile, held, seen = self._profile, self._replaced_with(changed), set[int]()
        while held := held - seen:
            seen |= held
            holders = [
                (node, position)
                for node in self._nodes.values()
                for position, part in node.children.items()
                if id(part) in held
            ]
            held = {id(n.value) for n, _ in holders if not n.kind.is_mutable or _is_pickled(n)}
            for node, position in holders:
                if isinstance(node.kind, kinds.Attributes):
                    profile.record_rebound(node.owner, node.form[position])
                elif _is_pickled(node):
                    continue
                elif node.role in profile.saved_whole:
                    held.discard(id(node.value))
                else:
                    profile.record(profile.mutated, node.role)
                    profile.record(profile.saved_whole, node.role)

    def _replaced_with(self, changed: ObjectNode) -> set[int]:
        """Return an object's id, and those of the native objects that it owns, as a space does."""
        below = self._reach([changed], lambda n: n.children.values() if _is_pickled(n) else ())
        owned = (n for n in below.values() if type(n.value).__hash__ is object.__hash__)
        return {id(changed.value), *(id(node.value) for node in owned if node.kind.is_rebuilt)}

    def _find_anchors(self, roots: list[ObjectNode]) -> Iterator[ObjectNode]:
        found = self._reach(roots, self._constant_parts)
        more = [n for at, n in self._nodes.items() if at not in found and self._is_always_anchor(n)]
        return filter(self._has_identity, self._reach(more, self._constant_parts, found).values())

    def _reach(
        self,
        starts: list[ObjectNode],
        parts_of: Callable[[ObjectNode], Iterable[object]],
        reached: dict[int, ObjectNode] | None = None,
    ) -> dict[int, ObjectNode]:
        reached = (reached or {}) | {id(node.value): node for node in starts}
        pending = list(starts)
        for node in pending:
            for part in parts_of(node) if node.children else ():
                if id(part) not in reached:
                    pending.append(reached.setdefault(id(part), self._nodes[id(part)]))
        return reached

    def _constant_parts(self, node: ObjectNode) -> Iterable[object]:
        if isinstance(node.kind, kinds.Attributes):
            return self._parts_except(node, self._profile.rebound.get(node.owner, ()))
        is_replaced = node.role in self._profile.mutated and not self._is_long(node)
        return () if is_replaced and node.kind.is_mutable else node.children.values()

    def _parts_except(self, node: ObjectNode, omitted: Container[str]) -> Iterator[object]:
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

    def _is_always_anchor(self, node: ObjectNode) -> bool:
        """Return whether an object is not to be saved whole, even where steps replace it."""
        held = (self._nodes[id(part)] for part in node.children.values())
        is_long = node.kind.is_mutable and any(map(self._is_long, (node, *held)))
        return is_long or node.kind is PACKED or self._is_native(node)

    def _has_identity(self, node: ObjectNode) -> bool:
        can_change = node.kind.is_mutable or node.kind.is_rebuilt
        return can_change or self._is_native(node) or self._is_long(node)

    def _is_native(self, node: ObjectNode) -> bool:
        return bool(node.kind.simulator) or id(node.value) in self._copy.borrowed

    def _name_memory(self) -> None:
        """Name the buffer under overlapping arrays, which new views of them have as a base."""
        for node in self._anchored:
            if node.kind is ARRAY and isinstance(node.value.base, np.ndarray):
                _, number = self.anchors[id(node.value)]
                self.anchors.setdefault(id(node.value.base), ("under", number))

    def _add_cells(self, node: ObjectNode, is_keyed: bool) -> kinds.Contents | None:
        """Give an anchor its cells. Return what is still constant in it, or None if it has none."""
        group = self.cells if is_keyed else self.ignored_cells
        if isinstance(node.kind, kinds.Attributes):
            return self._add_attribute_cells(node, group)
        changes = node.role in self._profile.mutated or self._has_changing_hashes(node)
        if not (node.kind.is_mutable and changes and read_contents(node)):
            return None
        is_array = node.kind is ARRAY or node.kind is OBJECT_ARRAY
        if not self._is_long(node) or (is_array and not node.value.flags.forc):
            group.append(cells.ArrayCell(node) if node.kind is ARRAY else cells.WholeCell(node))
            return ("whole", is_array and (node.value.dtype, node.value.shape)), ()
        if type(node.value) is list and node.role not in self._profile.rewritten:
            self._guards.append(LogCell(node))
            group.append(self._guards[-1])
            self.check_cost += len(node.parts)
        else:
            group.append(cells.LongArrayCell(node) if is_array else cells.LongCell(node))
        return ("long", node.form), node.parts

    def _has_changing_hashes(self, node: ObjectNode) -> bool:
        """Return whether a set or dict must be refilled whenever its members are restored."""
        if not (node.kind.needs_contents and node.kind.is_mutable and node.children):
            return False
        by_value = (c for c in set(map(type, node.value)) if c.__hash__ is not object.__hash__)
        return any(cls.__name__ in self._profile.rebound for cls in by_value)

    def _add_attribute_cells(self, node: ObjectNode, group: list[Cell]) -> kinds.Contents | None:
        """Give cells to the attributes that steps assign, and guard the others."""
        is_hooked = id(node.value) in self._hooked
        by_owner = self._profile.unhooked if is_hooked else self._profile.rebound
        changing = by_owner.get(node.owner, set())
        changes_class = node.role in self._profile.mutated and isinstance(node.kind, kinds.Instance)
        if changes_class:
            group.append(cells.ClassCell(node))
        elif not changing and not is_hooked:
            return None
        constant = {n: p for n, p in zip(node.form, node.parts, strict=True) if n not in changing}
        hidden = self._copy.counters.get(id(node.value), {})
        saved = changing - hidden.keys()
        keyed = saved - self._ignored
        if is_hooked:
            group.append(AttributeCell(node, keyed))
        else:
            self._guards.append(GuardedCell(node, keyed, constant, hidden, saved, changes_class))
            group.append(self._guards[-1])
        if saved & self._ignored:
            self.ignored_cells.append(AttributeCell(node, saved & self._ignored))
        names = [name for name in constant if name not in self._ignored]
        return (tuple(sorted(keyed)), *names), tuple(constant[name] for name in names)

    def _unignored(self, node: ObjectNode) -> kinds.Contents:
        """Return the contents of an anchor with no cell, without its ignored attributes."""
        if node.kind is ARRAY and not read_contents(node):  # Read-only, and perhaps very large.
            array = node.value
            is_shared = array.nbytes >= self._profile.min_shared_bytes
            return ((address_of(array), array.shape), ()) if is_shared else examine(array)[1:]
        if self._ignored.isdisjoint(names := node.kind.names(node.form)):
            return node.form, node.parts
        pairs = itertools.zip_longest(names, node.parts)
        return node.form, tuple(part for name, part in pairs if name not in self._ignored)


def _is_pickled(node: ObjectNode) -> bool:
    """Return whether an object is saved by pickling, or is a container in what that gave."""
    owners = (each for each in node.ancestry() if type(each.value) not in (tuple, list, dict))
    return next(owners, node).kind.is_rebuilt
