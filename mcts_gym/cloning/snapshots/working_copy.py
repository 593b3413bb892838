"""One copy of an environment, and its snapshots.

A snapshot is restored into the very objects that it was taken from. So whatever was the same
object, or shared memory, still is and does.
"""

import contextlib
import functools
import sys
from collections.abc import Hashable, Sequence
from typing import Any

from mcts_gym.cloning.copying.copier import Copier, Copy
from mcts_gym.cloning.errors import CannotCloneError
from mcts_gym.cloning.objects import kinds
from mcts_gym.cloning.objects.assembler import Assembler, Record, detached
from mcts_gym.cloning.objects.classify import ATOMS, examine
from mcts_gym.cloning.objects.compare import Watch, alike, record
from mcts_gym.cloning.objects.graph import Node, ObjectGraph
from mcts_gym.cloning.objects.immutable import CACHED_FUNCTION
from mcts_gym.cloning.placeholders import LeftOut, Unusable
from mcts_gym.cloning.snapshots.encoder import Walk
from mcts_gym.cloning.snapshots.layout import Layout

_RECENT_CONSTANTS = 3
_BYTES_IN_A_SEARCH = 1_000  # For each state, a planner's own rows and the objects round it.
_MOST_UNWEIGHED, _WEIGHINGS_TO_FULL = 128, 200


class Snapshot:
    """What each cell held, and the objects that came with that. Equal states have equal keys."""

    __slots__ = ("contents", "key", "must_rebuild", "records", "world")

    def __init__(
        self, world: "World", contents: list[kinds.Contents], key: Hashable, walk: Walk | None
    ) -> None:
        self.world, self.contents, self.key = world, contents, key
        self.records: Sequence[tuple[Any, ...]] = walk.records if walk else ()
        self.must_rebuild = walk.must_rebuild if walk else False


class Names:
    """Numbers for what keys refer to, the same in each copy and in any process."""

    def __init__(self) -> None:
        self._shared: dict[int, tuple[Hashable, Any]] = {}
        self._constants: list[tuple[int, Hashable]] = []
        self._versions = 0

    def of_shared(self, value: Any) -> Hashable:
        return self._shared.setdefault(id(value), (("shared", len(self._shared)), value))[0]

    def of_constants(self, constants: Hashable) -> int:
        for version, known in self._constants:
            with contextlib.suppress(ValueError, TypeError):  # NumPy's numbers compare oddly.
                if known == constants:
                    return version
        self._versions += 1
        self._constants = [(self._versions, constants), *self._constants][:_RECENT_CONSTANTS]
        return self._versions


class World:
    """It may be played only between `enter` and `leave`, since it uses ambient state in place.

    Attributes:
        top: The outermost layer that is not left out.
        ambient: The ids of the objects that it shares with the rest of the program.
        is_outdated: Something has changed that its snapshots presumed constant.
        lessons_known: How many had been learnt when it was made.
    """

    def __init__(
        self, sources: list[Any], copier: Copier, names: Names, hides_unread: bool
    ) -> None:
        self._lessons, self._names, self.lessons_known = copier.lessons, names, copier.lessons.count
        copy = self.copy = copier.copy(sources, hides_unread)
        self.layers, self.base = copy.layers, copy.layers[-1]
        self.top = next(layer for layer in self.layers if type(layer) is not LeftOut)
        self.is_exact = all(simulator.is_exact for simulator in copy.simulators)
        self.is_outdated = False
        self._outside: list[Record] = []
        self._sources_states: list[tuple[Any, Any]] = []
        try:
            copy.fill()
            self._survey(copy, copier)
        finally:
            _write_all(copy.displaced)
        self.layout = Layout(self.nodes, copy, self._lessons, copier.setup.ignored, names.of_shared)
        self._version = names.of_constants(self.layout.constants)
        self._cells = [*self.layout.ignored_cells, *self.layout.cells]
        self._readers = [cell.read for cell in self.layout.cells]

    def enter(self) -> None:
        self._sources_states = []
        for hooked in self.copy.hooked:
            with contextlib.suppress(Exception):  # Before the first reset there is nothing to save.
                state = detached(hooked.hooks.get_state(hooked.source))
                self._sources_states.append((hooked, state))
        changed = self._ambient_watch.changed()
        self._outside = [Record(node.value, *examine(node.value)) for node in changed]
        _write_all(changed)

    def leave(self) -> None:
        self._clear_caches()
        _write_all(self._ambient_watch.changed())
        _write_all(self._outside)
        for hooked, state in self._sources_states:  # It may share a simulator with its clone.
            if not alike(hooked.hooks.get_state(hooked.source), state):
                hooked.hooks.set_state(hooked.source, state)

    def freeze(self) -> Snapshot:
        contents: list[kinds.Contents] = []
        described: list[Any] = [self._version]
        held: list[Any] = []
        for read in self._readers:
            form, parts = found = read()
            contents.append(found)
            if not parts or ATOMS.issuperset(map(type, parts)):
                described.append(found)
            else:
                described.append((form, len(parts)))
                held += parts
        walk = None
        if held:
            walk = Walk(self.layout.anchors, self._names.of_shared)
            walk.add(held)
            described += walk.key
        key = tuple(described)
        if self.layout.ignored_cells:
            ignored = [cell.read() for cell in self.layout.ignored_cells]
            walk = walk or Walk(self.layout.anchors, self._names.of_shared)
            walk.add(part for _, parts in ignored for part in parts)
            contents = ignored + contents
        return Snapshot(self, contents, key, walk)

    def restore(self, snapshot: Snapshot) -> None:
        made = self._start_again() if self.is_outdated else None
        self._clear_caches()
        for value, kind, form, parts in snapshot.records:
            if kind.is_mutable:
                kind.write(value, form, parts)
        if not (snapshot.must_rebuild or made):
            for cell, (form, parts) in zip(self._cells, snapshot.contents, strict=True):
                cell.write(form, parts)
        else:
            self._rebuild(snapshot, made or {})

    def _clear_caches(self) -> None:
        for cached in self._caches:
            cached.cache_clear()

    def _rebuild(self, snapshot: Snapshot, made: dict[int, Any]) -> None:
        """Make anew what cannot be written in place, and put it wherever the old one was."""
        records = [Record(*each) for each in snapshot.records]
        for each in records:
            if each.kind is kinds.UNCOPYABLE and not self.copy.hooked:
                name = type(each.value).__name__
                problem = f"A step makes a {name}, which cannot be copied, and a later one uses it"
                refusal = CannotCloneError.because(problem)
                made[id(each.value)] = Unusable(functools.partial(self._lessons.refuse, refusal))
        pairs = list(zip(self._cells, snapshot.contents, strict=True))
        for cell, (form, parts) in pairs:
            if cell not in self.copy.hooked and cell not in self.copy.simulators:
                cell.write(form, parts)  # An iterator, say, needs its list to be whole already.
        assembler = Assembler({id(each.value): each for each in records}, made)
        assembler.fill_all()
        for cell, (form, parts) in pairs:
            cell.write(form, assembler.resolve_all(parts))

    def _start_again(self) -> dict[int, Any]:
        """Put everything back as it began. Returns what had to be made anew."""
        settled = [
            at for at, node in self.nodes.items() if node.kind.is_mutable and not record(node)
        ]
        settled += [id(hooked.env) for hooked in self.copy.hooked]
        kept = {at: n.value for at, n in self.nodes.items() if n.kind.is_rebuilt and not n.parts}
        assembler = Assembler(self.nodes, kept, settled)
        assembler.fill_all()
        return assembler.made

    def _survey(self, copy: Copy, copier: Copier) -> None:
        hooked = {id(each.env) for each in copy.hooked}

        def edit(node: Node) -> None:
            if id(node.value) in copy.borrowed:
                node.hide()
            elif id(node.value) in hooked:
                node.form, node.parts = (), ()

        survey, layers = ObjectGraph(edit, self._lessons.may_pack), set(map(id, self.layers))
        for root, name in copier.ambient.roots:
            survey.add(root, name, stop_at=layers)
        self.ambient = set(survey.nodes)
        for simulator in copy.simulators:  # Other copies use the same ones.
            for settings in simulator.settings:
                survey.add(settings, f"{simulator.library}'s model")
        shared = [
            node for at, node in survey.nodes.items() if at not in hooked and node.kind.is_mutable
        ]
        for layer in reversed(self.layers):
            survey.add(layer, type(layer).__name__, stop_at=layers - {id(layer)})
        survey.add([copy.held, [node.value for node in copy.borrowed.values()]], "the clone")
        self.nodes, self._ambient_watch = survey.nodes, Watch(shared)
        for node in self.nodes.values():
            record(node)
        # A cache that the environment ever clears holds results that depend on the state.
        caches = [node.value for node in self.nodes.values() if node.kind is CACHED_FUNCTION]
        self._caches = [*caches, *copier.ambient.caches] if copier.ambient.clears_caches else []


def _write_all(records: list[Any]) -> None:
    for each in records:
        each.kind.write(each.value, each.form, each.parts)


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
