"""The ways in which a clone is meant to differ from its source."""

import collections
import contextlib
import functools
import inspect
import threading
from collections.abc import Iterator
from types import CellType, FunctionType, SimpleNamespace
from typing import Any, NamedTuple

import gymnasium as gym

from mcts_gym.cloning.copying.global_state import GlobalState
from mcts_gym.cloning.errors import RefusalError
from mcts_gym.cloning.generators import CloneGenerators
from mcts_gym.cloning.objects import kinds
from mcts_gym.cloning.objects.classify import LIBRARIES, is_environment, register
from mcts_gym.cloning.objects.graph import ObjectGraph, ObjectNode
from mcts_gym.cloning.objects.kinds import Instance
from mcts_gym.cloning.placeholders import (
    COUNTERS,
    OMITTED,
    PLACEHOLDER,
    Uncopyable,
    Unread,
    UnreadDict,
)
from mcts_gym.cloning.profile import MutationProfile
from mcts_gym.gym_tools.wrappers import info_key_of, is_passive
from mcts_gym.introspect.libraries import package_of
from mcts_gym.options import Hooks

# What an environment was made from. It may be large, and no step changes it.
_CONSTRUCTOR_ARGUMENTS = frozenset({"_saved_kwargs", "_ezpickle_args", "_ezpickle_kwargs"})
_LOGS = (list, set, collections.deque)
_DICTS = (dict, collections.defaultdict, collections.Counter)
_WRAPPER_FIELDS = ("env", "_action_space", "_observation_space", "_metadata", "_cached_spec")


class CloneSetup(NamedTuple):
    """How an environment is to be cloned. Layers are counted from the outermost.

    Attributes:
        left_out: The layers that plans need not go through, as long as nothing reads them.
        skipped: Wrapper classes that the user has said are of that sort.
        ignored: Attributes that do not tell states apart.
        functions: The user's, which will be called on the clone.
        renders: Whether a wrapper makes its observations by rendering.
    """

    hooks: Hooks | None = None
    omitted: frozenset[int] = frozenset()
    skipped: tuple[type, ...] = ()
    ignored: frozenset[str] = frozenset()
    functions: tuple[Any, ...] = ()
    renders: bool = False


class CopyEditor:
    """Changes what a survey records of each object, and so what its copy will hold.

    Attributes:
        hides_unread: Whether counters and logs that nothing has read are replaced by `Unread`.
        hidden_logs: Those logs with their roles, to see whether anything else holds them.
        counters: For each source object, by id, the `Unread` of each attribute that steps assign.
    """

    def __init__(
        self,
        sources: list[Any],
        setup: CloneSetup,
        profile: MutationProfile,
        generators: CloneGenerators,
    ) -> None:
        self._setup, self.profile, self._generators = setup, profile, generators
        self._layers = {id(layer): at in setup.omitted for at, layer in enumerate(sources)}
        self.hides_unread = False
        self.hidden_roles: set[str] = set()
        self.hidden_logs: list[tuple[str, Any]] = []
        self.counters: dict[int, dict[str, Unread]] = {}

    def edit(self, node: ObjectNode) -> None:
        if not isinstance(node.kind, Instance):
            return
        cls, attributes = type(node.value), dict(zip(node.form, node.parts, strict=True))
        if self._is_omitted(node.value):
            node.kind, attributes = OMITTED, self._omitted_attributes(node.value, attributes)
        elif is_environment(cls):
            self._edit_environment(cls, attributes)
        elif issubclass(cls, gym.Space):
            attributes["_np_random"] = (
                self._generators.generator
            )  # Or it would make one of its own.
            if cls is gym.spaces.Discrete:
                attributes["contains"] = _QuickContains(node.value)
        elif cls is threading.Condition:
            problem = f"{node.path} waits for another thread, which a clone does not have."
            attributes["wait"] = Uncopyable(
                functools.partial(self.profile.refuse, RefusalError(problem))
            )
        is_own = package_of(cls) not in LIBRARIES or is_environment(cls) or cls is SimpleNamespace
        if self.hides_unread and is_own and node.kind is not OMITTED:
            self._hide_unread(node, attributes)
        for name in _CONSTRUCTOR_ARGUMENTS.intersection(attributes):
            if type(attributes[name]) in (dict, tuple):
                attributes[name] = _opaque(attributes[name])
        node.form, node.parts = tuple(attributes), tuple(attributes.values())

    def _edit_environment(self, cls: type, attributes: dict[str, Any]) -> None:
        if issubclass(cls, gym.Wrapper):
            return
        if issubclass(cls, gym.Env) and attributes.get("_np_random") is None:
            attributes["_np_random"] = self._generators.generator
        mode = attributes.get("render_mode", getattr(cls, "render_mode", None))
        if type(mode) is str and (mode == "human" or not self._setup.renders):
            attributes["render_mode"] = None

    def _is_omitted(self, value: Any) -> bool:
        cls = type(value)
        if not issubclass(cls, gym.Wrapper) or cls is OMITTED.cls:
            return False
        is_omissible = is_passive(value) or issubclass(cls, self._setup.skipped)
        is_wanted = cls.__name__ in self.profile.read
        return self._layers.get(id(value), is_omissible) and not is_wanted

    def _omitted_attributes(self, wrapper: Any, attributes: dict[str, Any]) -> dict[str, Any]:
        cls, profile = type(wrapper), self.profile
        on_use = functools.partial(profile.record_and_restart, profile.read, cls.__name__)
        if issubclass(cls, self._setup.skipped):
            problem = (
                f"{cls.__name__} does more than watch: another part of the environment reads what "
                "it keeps. Take it out of skip_wrappers."
            )
            on_use = functools.partial(profile.refuse, RefusalError(problem))
        return {name: attributes.get(name) for name in _WRAPPER_FIELDS} | {
            "_unread": Unread(on_use),
            "_names": _OpaqueSet({*attributes, *vars(cls)}),
            "_info_key": info_key_of(wrapper),
        }

    def _hide_unread(self, node: ObjectNode, attributes: dict[str, Any]) -> None:
        profile, owner = self.profile, node.owner
        for name, value in attributes.items():
            role = f"{owner}.{name}"
            is_rebound = name in profile.rebound.get(owner, ())
            if type(value) in COUNTERS and is_rebound:
                kind, logs = Unread, []
            elif type(value) in _LOGS and (is_rebound or role in profile.mutated):
                kind, logs = Unread, [value]
            elif (
                type(value) in _DICTS
                and (is_rebound or _is_mutated(role, profile))
                and _holds_only_counters_and_logs(value)
            ):
                kind, logs = UnreadDict, [value, *(v for v in value.values() if type(v) in _LOGS)]
            else:
                continue
            if role not in profile.read:
                self.hidden_roles.add(role)
                self.hidden_logs += [(role, log) for log in logs]
                attributes[name] = kind(
                    functools.partial(profile.record_and_restart, profile.read, role)
                )
                if is_rebound:
                    self.counters.setdefault(id(node.value), {})[name] = attributes[name]


def _is_mutated(role: str, profile: MutationProfile) -> bool:
    return not profile.mutated.isdisjoint((role, f"{role}[]", f"{role}[-1]"))


def _holds_only_counters_and_logs(entries: Any) -> bool:
    """Of counters and logs."""
    return bool(entries) and COUNTERS.union(_LOGS).issuperset(map(type, entries.values()))


class _Opaque:
    """It is not looked into, and states do not differ by it."""


class _OpaqueSet(_Opaque, frozenset[str]):
    pass


class _OpaqueTuple(_Opaque, tuple[Any, ...]):
    pass


class _OpaqueDict(_Opaque, dict[str, Any]):
    pass


def _opaque(value: Any) -> _Opaque:
    return _OpaqueDict(value) if type(value) is dict else _OpaqueTuple(value)


class _QuickContains(_Opaque):
    """Environments assert this at each step, and `Discrete`'s own takes a third of CartPole's."""

    def __init__(self, space: Any) -> None:
        self._members = range(space.start, space.start + space.n)
        self._contains = functools.partial(gym.spaces.Discrete.contains, space)

    def __call__(self, x: Any) -> bool:
        return x in self._members if type(x) is int else self._contains(x)


for _each in (_OpaqueSet, _OpaqueTuple, _OpaqueDict, _QuickContains):
    register(_each, PLACEHOLDER)


class Inspection:
    """A survey of an environment and of the ambient state that it uses. It changes nothing.

    Attributes:
        ambient: The ids of the objects that are used where they lie.
        hooked: By id, each environment that hooks save, with them and with its present state.
    """

    def __init__(
        self, editor: CopyEditor, sources: list[Any], global_state: GlobalState, hooks: Hooks | None
    ) -> None:
        self.editor, self.graph = editor, ObjectGraph(editor.edit, editor.profile.may_pack)
        layers, hides_unread = set(map(id, sources)), editor.hides_unread
        editor.hides_unread = False
        for root, name in global_state.roots:
            self.graph.add(root, name, stop_at=layers)
        self.global_ids = set(self.graph.nodes)
        editor.hides_unread = hides_unread and not hooks
        for layer in reversed(sources):
            self.graph.add(layer, type(layer).__name__, stop_at=layers - {id(layer)})
            editor.hides_unread = hides_unread
        self.hooked: dict[int, tuple[Any, Hooks, list[Any]]] = {}
        if hooks:
            self.hook(sources[-1], hooks)

    def hook(self, env: Any, hooks: Hooks) -> None:
        state = []
        with contextlib.suppress(Exception):  # Before the first reset there is nothing to save.
            state.append(hooks.get_state(env))
        self.hooked[id(env)] = env, hooks, state
        hides_unread, self.editor.hides_unread = self.editor.hides_unread, False
        self.graph.add(state, f"The state of {type(env).__name__}")
        self.editor.hides_unread = hides_unread

    def code(self) -> Iterator[Any]:
        for node in self.graph.nodes.values():
            if type(node.value) is FunctionType or issubclass(type(node.value), type):
                yield node.value
            elif type(node.value) is CellType and node.kind is kinds.SHARED:
                yield from filter(inspect.isclass, [node.value.cell_contents])
            elif node.kind is not OMITTED:
                yield type(node.value)
