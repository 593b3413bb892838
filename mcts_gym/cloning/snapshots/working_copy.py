"""One copy of an environment, and its snapshots.

A snapshot is restored into the very objects that it was taken from. So whatever was the same
object, or shared memory, still is and does. One of plain data alone can also be restored
into a later move's copy, which is quicker than changing copies.
"""

import contextlib
import copy
import functools
import sys
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from mcts_gym.cloning.containment.patches import run_then
from mcts_gym.cloning.copying.copier import Copier, EnvCopy, HookedEnv
from mcts_gym.cloning.errors import CannotCloneError
from mcts_gym.cloning.objects import kinds
from mcts_gym.cloning.objects.assembler import Assembler, ObjectRecord, Record, detached
from mcts_gym.cloning.objects.classify import examine
from mcts_gym.cloning.objects.compare import ChangeDetector, deep_equal, read_contents
from mcts_gym.cloning.objects.graph import ObjectGraph, ObjectNode
from mcts_gym.cloning.objects.immutable import CACHED_FUNCTION
from mcts_gym.cloning.placeholders import OmittedWrapper, Uncopyable
from mcts_gym.cloning.snapshots.encoder import StateEncoder
from mcts_gym.cloning.snapshots.layout import SnapshotLayout
from mcts_gym.gym_tools.wrappers import Layers
from mcts_gym.introspect.objects import ATOMS

_RECENT_CONSTANTS = 3
_OVERHEAD_BYTES = 1_000  # For each state, a planner's own rows and the objects round it.
_MAX_UNMEASURED, _MEASUREMENTS_TO_FULL = 128, 200


@dataclass(slots=True, eq=False, repr=False)
class EnvSnapshot:
    """What each cell held, and the objects that came with that. Equal states have equal keys."""

    working: "WorkingCopy"
    contents: list[kinds.Contents]
    key: Hashable
    records: Sequence[kinds.Parts] = ()  # These three are a `StateEncoder`'s.
    must_rebuild: bool = False
    is_portable: bool = True


class KeyNames:
    """Numbers for the constants that keys refer to, the same in each copy and any process."""

    def __init__(self) -> None:
        self._shared: dict[int, tuple[Hashable, object]] = {}
        self._constants: list[tuple[int, Hashable]] = []
        self._versions = 0

    def of_shared(self, value: object) -> Hashable:
        return self._shared.setdefault(id(value), (("shared", len(self._shared)), value))[0]

    def of_constants(self, constants: Hashable) -> int:
        for version, known in self._constants:
            with contextlib.suppress(ValueError, TypeError):  # NumPy's numbers compare oddly.
                if known == constants:
                    return version
        self._versions += 1
        self._constants = [(self._versions, constants), *self._constants][:_RECENT_CONSTANTS]
        return self._versions


class WorkingCopy:
    """A copy that can be saved and restored, and played between `enter` and `leave`.

    Attributes:
        top: The outermost layer that is not omitted.
        global_ids: The ids of the objects that it shares with the rest of the program.
        is_outdated: Something has changed that its snapshots assume constant.
    """

    def __init__(
        self, sources: Layers, copier: Copier, names: KeyNames, hides_unread: bool
    ) -> None:
        self._profile, self._names = copier.profile, names
        made = self.copy = copier.copy(sources, hides_unread)
        self.layers, self.base = made.layers, made.layers[-1]
        self.top = next(layer for layer in self.layers if type(layer) is not OmittedWrapper)
        self.is_exact = all(simulator.is_exact for simulator in made.simulators)
        self._outside: list[ObjectRecord] | None = None  # Set while it is entered.
        self._sources_states: list[tuple[HookedEnv, object]] = []
        run_then(lambda: self._build_graph(made, copier), lambda: _write_all(made.displaced))
        self._lay_out(copier)

    def laid_out_again(self, copier: Copier) -> "WorkingCopy":
        """Hand the same objects on to a copy whose snapshots follow the present profile."""
        later = copy.copy(self)
        later._lay_out(copier)
        self.is_outdated, self._outside = True, None
        return later

    def enter(self) -> None:
        """Save the program's global state, and put this copy's in its place."""
        self._sources_states = []
        for hooked in self.copy.hooked:
            with contextlib.suppress(Exception):  # Before the first reset there is nothing to save.
                state = detached(hooked.hooks.get_state(hooked.source))
                self._sources_states.append((hooked, state))
        changed = self._globals_detector.changed()
        self._outside = [ObjectRecord(node.value, *examine(node.value)) for node in changed]
        _write_all(changed)

    def leave(self) -> None:
        """Put back what `enter` saved. It can be called again if it was interrupted."""
        if self._outside is None:
            return
        self._clear_caches()
        _write_all(self._globals_detector.changed())
        _write_all(self._outside)
        for hooked, state in self._sources_states:  # It may share a simulator with its clone.
            if not deep_equal(hooked.hooks.get_state(hooked.source), state):
                hooked.hooks.set_state(hooked.source, state)
        self._outside = None

    def snapshot(self) -> EnvSnapshot:
        contents: list[kinds.Contents] = []
        described: list[object] = [self._version]
        held: list[object] = []
        for read in self._readers:
            form, parts = found = read()
            contents.append(found)
            if not parts or ATOMS.issuperset(map(type, parts)):
                described.append(found)
            else:
                described.append((form, len(parts)))
                held += parts
        encoder = None
        if held:
            encoder = StateEncoder(self.layout.anchors, self._names.of_shared)
            encoder.add(held)
            described += encoder.key
        key = tuple(described)
        if self.layout.ignored_cells:
            ignored = [cell.read() for cell in self.layout.ignored_cells]
            encoder = encoder or StateEncoder(self.layout.anchors, self._names.of_shared)
            encoder.add(part for _, parts in ignored for part in parts)
            contents = ignored + contents
        if encoder is None:
            return EnvSnapshot(self, contents, key)
        return EnvSnapshot(
            self, contents, key, encoder.records, encoder.must_rebuild, encoder.is_portable
        )

    def can_restore(self, snapshot: EnvSnapshot) -> bool:
        """Return whether another copy's snapshot means the same here, with none of its objects."""
        other = snapshot.working
        is_alike = self._layout_key is not None and self._layout_key == other._layout_key
        return is_alike and snapshot.is_portable and not (self.is_outdated or other.is_outdated)

    def restore(self, snapshot: EnvSnapshot, made: dict[int, object] | None = None) -> None:
        """Go back to a snapshot. `made` has replacements for some of its objects, by their ids."""
        if self.is_outdated:
            made = self._reset_to_initial() | (made or {})
        if self._caches:
            self._clear_caches()
        for value, kind, form, parts in snapshot.records:
            if kind.is_mutable:
                kind.write(value, form, parts)
        if not (snapshot.must_rebuild or made):
            for cell, (form, parts) in zip(self._cells, snapshot.contents):  # noqa: B905
                cell.write(form, parts)
        else:
            self._rebuild(snapshot, made or {})

    def _lay_out(self, copier: Copier) -> None:
        self.profile_version, self.is_outdated = copier.profile.version, False
        self.layout = SnapshotLayout(self.nodes, self.copy, copier, self._names.of_shared)
        self._version = self._names.of_constants(self.layout.constants)
        self._cells = [*self.layout.ignored_cells, *self.layout.cells]
        self._readers = [cell.read for cell in self.layout.cells]
        # The constants say nothing of what hooks, simulators and ignored attributes hold.
        has_more = self.copy.hooked or self.copy.simulators or self.layout.ignored_cells
        self._layout_key = None if has_more else (self._version, self.profile_version)

    def _clear_caches(self) -> None:
        for cached in self._caches:
            cached.cache_clear()

    def _rebuild(self, snapshot: EnvSnapshot, made: dict[int, object]) -> None:
        """Make anew what cannot be written in place, and put it wherever the old one was."""
        records = [ObjectRecord(*each) for each in snapshot.records]
        for each in records:
            if each.kind is kinds.UNCOPYABLE and not self.copy.hooked:
                name = type(each.value).__name__
                problem = f"A step makes a {name}, which cannot be copied, and a later one uses it"
                refusal = CannotCloneError.because(problem)
                made[id(each.value)] = Uncopyable(functools.partial(self._profile.refuse, refusal))
        pairs = list(zip(self._cells, snapshot.contents, strict=True))
        for cell, (form, parts) in pairs:
            if cell not in self.copy.hooked and cell not in self.copy.simulators:
                cell.write(form, parts)  # An iterator, say, needs its list to be whole already.
        assembler = Assembler({id(each.value): each for each in records}, made)
        assembler.fill_all()
        for cell, (form, parts) in pairs:
            cell.write(form, assembler.resolve_all(parts))

    def _reset_to_initial(self) -> dict[int, object]:
        """Put everything back as it began, and return what had to be made anew."""
        settled = [at for at, n in self.nodes.items() if n.kind.is_mutable and not read_contents(n)]
        settled += [id(hooked.env) for hooked in self.copy.hooked]
        kept = {at: n.value for at, n in self.nodes.items() if n.kind.is_rebuilt and not n.parts}
        assembler = Assembler(self.nodes, kept, settled)
        assembler.fill_all()
        return assembler.made

    def _build_graph(self, copy: EnvCopy, copier: Copier) -> None:
        """Finish the copy, read it, and find what it shares with other copies."""
        copy.fill()
        hooked = {id(each.env) for each in copy.hooked}

        def edit(node: ObjectNode) -> None:
            if id(node.value) in copy.borrowed:
                node.hide()
            elif id(node.value) in hooked:
                node.form, node.parts = (), ()

        graph, layers = ObjectGraph(edit, self._profile.may_pack), set(map(id, self.layers))
        for root, name in copier.global_state.roots:
            graph.add(root, name, stop_at=layers)
        self.global_ids = set(graph.nodes)
        for simulator in copy.simulators:  # Other copies use the same ones.
            for settings in simulator.settings:
                graph.add(settings, f"{simulator.library}'s model")
        shared = [n for at, n in graph.nodes.items() if at not in hooked and n.kind.is_mutable]
        for layer in reversed(self.layers):
            graph.add(layer, type(layer).__name__, stop_at=layers - {id(layer)})
        graph.add([copy.held, [node.value for node in copy.borrowed.values()]], "the clone")
        self.nodes, self._globals_detector = graph.nodes, ChangeDetector(shared)
        for node in self.nodes.values():
            read_contents(node)
        # A cache that the environment ever clears holds results that depend on the state.
        caches = [node.value for node in self.nodes.values() if node.kind is CACHED_FUNCTION]
        code = copier.global_state
        self._caches = [*caches, *code.caches] if "cache_clear" in code.names else []


def _write_all(records: Iterable[Record]) -> None:
    for each in records:
        each.kind.write(each.value, each.form, each.parts)


class MemoryMeter:
    """Estimates a search's memory. It is read again after `interval` more states."""

    def __init__(self, max_bytes: int) -> None:
        self._max_bytes, self._mean, self._measured, self.interval = max_bytes, 0.0, 0, 0

    @property
    def room(self) -> float:
        """How many states like those measured would fill the memory."""
        return self._max_bytes / max(self._mean, _OVERHEAD_BYTES)

    def is_full(self, saved: EnvSnapshot, observation: object, actions: object) -> bool:
        """Measure a state, and return whether all those still in use fill the memory."""
        encoder = StateEncoder(dict.fromkeys(saved.working.global_ids, "constant"), id)
        encoder.add([observation])
        # A transient object is held twice: itself, and its contents.
        size = 2 * _size_of(tuple(each[2:] for each in saved.records))
        size += _OVERHEAD_BYTES + _size_of((*saved.contents, *encoder.key, actions))
        self._measured += 1
        self._mean += (size - self._mean) / self._measured
        self.interval = min(_MAX_UNMEASURED, self._max_bytes // (_MEASUREMENTS_TO_FULL * size))
        # Each snapshot refers to its working copy, so its reference count says how many live.
        return sys.getrefcount(saved.working) * self._mean >= self._max_bytes


def _size_of(key: Any) -> int:
    """Return about how many bytes the data that a key describes takes."""
    if type(key) in (tuple, frozenset):  # `isinstance` would count as a use of a placeholder.
        return 56 + sum(map(_size_of, key))
    return sys.getsizeof(key) if issubclass(type(key), bytes | str) else 40
