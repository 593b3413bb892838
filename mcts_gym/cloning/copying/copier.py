"""Making a private copy of an environment.

Whatever may not be private to the copy is replaced by a placeholder, which refuses the environment
if a step uses it.
"""

import ctypes
import functools
import threading
import weakref
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NoReturn

import gymnasium as gym
import numpy as np

from mcts_gym.cloning import simulators
from mcts_gym.cloning.copying.editor import CloneSetup, CopyEditor, Inspection
from mcts_gym.cloning.copying.global_state import GlobalState
from mcts_gym.cloning.errors import CannotCloneError, RefusalError
from mcts_gym.cloning.objects import arrays, kinds
from mcts_gym.cloning.objects.arrays import ARRAY, BUFFER, OBJECT_ARRAY, PACKED, TENSOR, Region
from mcts_gym.cloning.objects.assembler import Assembler, ObjectRecord
from mcts_gym.cloning.objects.classify import examine, has_finaliser, is_environment
from mcts_gym.cloning.objects.graph import ObjectNode
from mcts_gym.cloning.placeholders import OMITTED, NullFile, NullObject, Uncopyable
from mcts_gym.cloning.profile import MutationProfile
from mcts_gym.cloning.simulators import NativeSimulator, SimulatorPool, UnsupportedError
from mcts_gym.gym_tools.wrappers import Layers
from mcts_gym.introspect.objects import identical
from mcts_gym.options import Hooks

_OWN_HOOKS = Hooks(lambda env: env.get_state(), lambda env, state: env.set_state(state))


def own_hooks(env: object) -> Hooks | None:
    """Return an environment's `get_state` and `set_state` methods, if it has both."""
    methods = (getattr(type(env), name, vars(env).get(name)) for name in Hooks._fields)
    return _OWN_HOOKS if all(map(callable, methods)) else None


class HookedEnv:
    """Saves and restores a copy by its hooks. The copy may share a simulator with `source`."""

    def __init__(self, env: Any, source: object, hooks: Hooks, rng: np.random.Generator) -> None:
        self.env, self.source, self.hooks, self._rng = env, source, hooks, rng

    def read(self) -> kinds.Contents:
        return None, (self.hooks.get_state(self.env),)

    def write(self, form: None, parts: kinds.Parts) -> None:
        """Restore all but the random state, which would show the planner the future."""
        bits, position = self._rng.bit_generator, self._rng.bit_generator.state
        self.hooks.set_state(self.env, parts[0])
        bits.state, self.env._np_random = position, self._rng


class EnvCopy:
    """One copy of an environment's layers. Its objects are made blank, and then filled."""

    def __init__(self, sources: Layers, found: Inspection, copier: "Copier") -> None:
        self._found, self._copier, self._nodes = found, copier, found.graph.nodes
        self._profile, self._generators = copier.profile, copier.pool.generators
        self._made: dict[int, Any] = {}
        self._complete: set[int] = set()
        self._with_finalisers: list[object] = []
        weakref.finalize(self, disable_finalisers, self._with_finalisers)
        self.simulators: list[NativeSimulator] = []
        self.borrowed: dict[int, ObjectNode] = {}  # What it shares with its source, by id.
        self.displaced: list[ObjectRecord] = []  # What global objects held before `fill`.
        self.dropped_graphics: list[str] = []  # The paths of windows and pictures, now None.
        self.replaces_a_generator = False  # The source held one that was not the planner's.
        self._make_packed()
        self._make_simulators()
        for node in self._nodes.values():
            if id(node.value) not in self._made:
                self._make_blank(node)
        self._share_attributes()
        self._make_arrays()
        self.layers = [self._made[id(layer)] for layer in sources]
        self.counters = {id(self._made[at]): each for at, each in found.editor.counters.items()}
        self.hidden_roles = found.editor.hidden_roles
        self.hooked: list[HookedEnv] = []
        self.held: list[object] = []  # The Python objects that its simulators refer to.

    def fill(self) -> None:
        """Fill the copy, and point global state at it. The caller must write `displaced` back."""
        shared = [self._nodes[at] for at in self._found.global_ids - self._complete]
        in_place = [n for n in shared if n.kind.is_mutable and id(n.value) not in self._made]
        settled = self._complete | {id(node.value) for node in in_place}
        assembler = Assembler(self._nodes, self._made, settled)
        assembler.fill_all()
        for node in in_place:
            now = ObjectRecord(node.value, *examine(node.value))
            if not identical(parts := assembler.resolve_all(node.parts), now.parts):
                self.displaced.append(now)
                node.kind.write(node.value, node.form, parts)
        for simulator in self.simulators:
            self.held += assembler.resolve_all(tuple(simulator.held))
            simulator.connect(assembler.resolve)
        for source, hooks, state in self._found.hooked.values():
            env = assembler.resolve(source)
            self.hooked.append(HookedEnv(env, source, hooks, self._generators.generator))
            if state:
                self.hooked[-1].write(None, tuple(assembler.resolve(state)))
        del self._found, self._nodes, self._made

    def _make_packed(self) -> None:
        for at, node in self._nodes.items():
            if node.kind is PACKED:
                packed = self._copier.pool.private(node.value, arrays.PackedCopy)
                packed.sync_with(node.value, node.parts[1][0])
                held_elsewhere = packed.inner.keys() & self._nodes.keys()
                self._made |= {each: packed.inner[each][1] for each in held_elsewhere}
                self._made[at] = packed.value
                self._complete |= held_elsewhere

    def _make_simulators(self) -> None:
        for name, parts in self._nodes_by_simulator().items():
            try:
                simulator = simulators.simulator_class(name)(parts, self._copier.pool)
            except UnsupportedError as error:
                for node in parts:
                    self._replace_uncopyable(node, str(error))
                continue
            self.simulators.append(simulator)
            self._found.graph.add(simulator.held, simulator.library)
            for node in self._nodes_by_simulator()[name]:
                self._made[id(node.value)] = simulator.counterpart(node.value)
                if self._made[id(node.value)] is None:
                    self._replace_uncopyable(node, f"is no part of a {simulator.library} world")
        self._copier.pool.release_unused()

    def _nodes_by_simulator(self) -> dict[str, list[ObjectNode]]:
        found = defaultdict(list)
        for node in self._nodes.values():
            if node.kind.simulator:
                found[node.kind.simulator].append(node)
        return found

    def _make_blank(self, node: ObjectNode) -> None:
        """Make an object's empty copy, or whatever replaces it."""
        value, kind = node.value, node.kind
        is_global = id(value) in self._found.global_ids
        if kind is ARRAY or kind is OBJECT_ARRAY:
            return
        if kind.is_mutable:
            has_del = isinstance(kind, kinds.Instance) and has_finaliser(kind.cls)
            if is_global and kind is not OMITTED:
                return
            if has_del and not is_environment(type(value)) and not self._is_shareable(node):
                self._replace_uncopyable(node, "frees something outside Python when it is deleted")
                return
            self._made[id(value)] = kind.blank(value)
            if has_del:
                self._with_finalisers.append(self._made[id(value)])
        elif kind.is_generator:
            self._made[id(value)] = self._generators.replacement_for(value)
            self.replaces_a_generator |= self._made[id(value)] is not value
        elif kind is kinds.UNCOPYABLE or kind is kinds.EXTERNAL:
            self._replace_uncopyable(node, f"is a {type(value).__name__}, which cannot be copied")
        elif kind is kinds.GRAPHICS:
            self._made[id(value)] = None
            self.dropped_graphics.append(node.path)
        elif kind is kinds.OUTPUT:
            self._made[id(value)] = NullFile()
        elif kind is kinds.LOCK and not is_global:
            is_plain = isinstance(value, type(threading.Lock()))
            self._made[id(value)] = threading.Lock() if is_plain else threading.RLock()

    def _share_attributes(self) -> None:
        """Where something else holds an instance's `__dict__`, let its copy hold the copy's."""
        for at, owners in self._found.editor.owners.items():
            if at not in self._nodes and len(owners) == 1:
                continue
            copies = [self._made[id(each)] for each in owners if id(each) not in self._complete]
            for each in copies:
                object.__setattr__(each, "__dict__", vars(copies[0]))
                self._made[at] = vars(each)
                self._complete.add(at)

    def _is_shareable(self, node: ObjectNode) -> bool:
        return node.role in self._profile.shareable and not self._is_under_hooks(node)

    def _is_under_hooks(self, node: ObjectNode) -> bool:
        hooked = self._found.hooked
        if id(node.value) in self._found.global_ids:
            return bool(hooked)
        holders = {*hooked, *(id(state) for *_, state in hooked.values())}
        return any(id(each.value) in holders for each in node.ancestry())

    def _replace_uncopyable(self, node: ObjectNode, problem: str) -> None:
        """Ignore an object, share it, or replace it by a placeholder."""
        value, profile = node.value, self._profile
        self._complete.add(id(value))
        if self._copier.setup.ignored.intersection(node.path.split(".")[1:]):
            self._made[id(value)] = NullObject()
        elif self._is_under_hooks(node) or node.role in profile.shareable:
            self._made[id(value)], self.borrowed[id(value)] = value, node
        else:
            is_global = node.kind is kinds.UNCOPYABLE and id(value) in self._found.global_ids
            may_be_safe = is_global or (node.kind.is_mutable and not node.kind.simulator)
            inner = simulators.environment_of(node)
            hooks = type(inner).__name__ if inner is not None and own_hooks(inner) else None
            role, refusal = node.role if may_be_safe else None, _refusal(node, problem)
            on_use = functools.partial(_on_uncopyable_use, profile, role, hooks, refusal)
            self._made[id(value)] = Uncopyable(on_use)

    def _make_arrays(self) -> None:
        found = [n.value for n in self._nodes.values() if n.kind in (ARRAY, OBJECT_ARRAY)]
        for array, made in arrays.copy_arrays(found, self._regions, self._array_treatment):
            self._made[id(array)] = made
            if not array.dtype.hasobject:
                self._complete.add(id(array))
            elif made is array:
                del self._made[id(array)]
                self._found.global_ids.add(id(array))

    def _regions(self) -> Iterator[Region]:
        for simulator in self.simulators:
            yield from simulator.memory()
        for at, node in self._nodes.items():
            if node.kind is BUFFER and len(node.value):
                self._complete.add(at)
                buffers = node.value, self._made.get(at, node.value)
                yield np.frombuffer(buffers[0], np.uint8), np.frombuffer(buffers[1], np.uint8)

    def _array_treatment(self, group: list[np.ndarray]) -> str:
        """Decide how to copy overlapping arrays. Large ones are shared until written to."""
        is_large = max(each.nbytes for each in group) >= self._profile.min_shared_bytes
        holders = [self._nodes[id(each)].parent for each in group] if is_large else []
        ignores_flag = any(holder and holder.kind is TENSOR for holder in holders)
        ignores_flag |= self._copier.global_state.native_code().ignores_read_only
        if is_large and not ignores_flag and not group[0].dtype.hasobject:
            self._copier.shared_sizes.append(max(each.nbytes for each in group))
            return "read-only"
        return "keep" if any(id(each) in self._found.global_ids for each in group) else "copy"


class Copier:
    """Copies one environment again and again."""

    def __init__(self, setup: CloneSetup, profile: MutationProfile, pool: SimulatorPool) -> None:
        self.setup, self.profile, self.pool = setup, profile, pool
        self.global_state = GlobalState()
        self.shared_sizes: list[int] = []  # The bytes of each array that the latest copy shares.
        for function in setup.options.functions:
            self.global_state.add_function(function)

    def inspect(self, sources: Layers, hides_unread: bool = False) -> Inspection:
        """Read the sources, and again for as long as that finds more global state."""
        profile = self.profile
        kept = (layer for at, layer in enumerate(sources) if at not in self.setup.omitted)
        self.global_state.scan(*map(type, kept))
        while True:
            editor = CopyEditor(sources, self.setup, profile, self.pool.generators.generator)
            editor.hides_unread = hides_unread and not profile.hooked
            found = Inspection(editor, sources, self.global_state, self.setup.hooks)
            for node in list(found.graph.nodes.values()) if profile.hooked else ():
                if type(node.value).__name__ in profile.hooked and (hooks := own_hooks(node.value)):
                    found.hook(node.value, hooks)
            held_twice = [role for role, log in editor.hidden_logs if id(log) in found.graph.nodes]
            profile.read.update(held_twice)
            if not self.global_state.scan(*dict.fromkeys(found.code())) and not held_twice:
                return found

    def copy(self, sources: Layers, hides_unread: bool) -> EnvCopy:
        self.shared_sizes, code = [], self.global_state
        self.pool.names, self.pool.assigned = code.names, code.assigned
        return EnvCopy(sources, self.inspect(sources, hides_unread), self)


def _on_uncopyable_use(
    profile: MutationProfile, role: str | None, hooks: str | None, refusal: RefusalError
) -> NoReturn:
    """Start again with an inner environment's hooks, or with the object shared, or refuse."""
    if hooks and hooks not in profile.hooked:
        profile.restart_with(profile.hooked, hooks)
    if role and profile.is_in_subprocess:
        profile.restart_with(profile.shareable, role)
    profile.refuse(refusal)


def _refusal(node: ObjectNode, problem: str) -> RefusalError:
    *_, root = node.ancestry()
    problem, name = f"{node.path} {problem}, and the environment uses it", node.path.split(".")[-1]
    remedy = f"If it only keeps a record, pass ignore=[{name!r}] to Agent."
    if issubclass(type(root.value), gym.Wrapper):
        return RefusalError(
            f"{problem}. {remedy} If the whole wrapper only watches the episode, pass "
            f"skip_wrappers=[{root.role}]. Otherwise move it into the environment, under hooks."
        )
    return CannotCloneError.because(problem, "" if node.kind.simulator else remedy)


class _NoFinaliser:
    """A class with no `__del__`."""


def disable_finalisers(copies: list[object]) -> None:
    """Keep copies' `__del__` from running: it might close what the real objects use."""
    for each in copies:
        try:
            object.__setattr__(each, "__class__", _NoFinaliser)
        except TypeError:  # Its memory layout differs, so keep it from ever being deleted.
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(each))
