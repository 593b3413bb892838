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

from mcts_gym.cloning.copying.global_state import Ambient
from mcts_gym.cloning.errors import RefusalError
from mcts_gym.cloning.generators import Chance
from mcts_gym.cloning.objects import kinds
from mcts_gym.cloning.objects.classify import LIBRARIES, is_environment, register
from mcts_gym.cloning.objects.graph import Node, ObjectGraph
from mcts_gym.cloning.objects.kinds import Instance
from mcts_gym.cloning.placeholders import (
    COUNTERS,
    LEFT_OUT,
    STAND_IN,
    Unknown,
    UnknownTable,
    Unusable,
)
from mcts_gym.cloning.profile import Lessons
from mcts_gym.gym_tools.wrappers import info_key_of, only_watches
from mcts_gym.introspect.libraries import package_of
from mcts_gym.options import Hooks

# What an environment was made from. It may be large, and no step changes it.
_DESCRIPTIONS = frozenset({"_saved_kwargs", "_ezpickle_args", "_ezpickle_kwargs"})
_LOGS = (list, set, collections.deque)
_TABLES = (dict, collections.defaultdict, collections.Counter)
_WRAPPER_FIELDS = ("env", "_action_space", "_observation_space", "_metadata", "_cached_spec")


class Setup(NamedTuple):
    """How an environment is to be cloned. Layers are counted from the outermost.

    Attributes:
        left_out: The layers that plans need not go through, as long as nothing reads them.
        skipped: Wrapper classes that the user has said are of that sort.
        ignored: Attributes that do not tell states apart.
        functions: The user's, which will be called on the clone.
        renders: Whether a wrapper makes its observations by rendering.
    """

    hooks: Hooks | None = None
    left_out: frozenset[int] = frozenset()
    skipped: tuple[type, ...] = ()
    ignored: frozenset[str] = frozenset()
    functions: tuple[Any, ...] = ()
    renders: bool = False


class Editor:
    """Changes what a survey records of each object, and so what its copy will hold.

    Attributes:
        hides_unread: Whether counters and logs that nothing has read are replaced by `Unknown`.
        hidden_logs: Those logs with their roles, to see whether anything else holds them.
        counters: For each source object, by id, the `Unknown` of each attribute that steps assign.
    """

    def __init__(self, sources: list[Any], setup: Setup, lessons: Lessons, chance: Chance) -> None:
        self._setup, self.lessons, self._chance = setup, lessons, chance
        self._layers = {id(layer): at in setup.left_out for at, layer in enumerate(sources)}
        self.hides_unread = False
        self.hidden_roles: set[str] = set()
        self.hidden_logs: list[tuple[str, Any]] = []
        self.counters: dict[int, dict[str, Unknown]] = {}

    def edit(self, node: Node) -> None:
        if not isinstance(node.kind, Instance):
            return
        cls, attributes = type(node.value), dict(zip(node.form, node.parts, strict=True))
        if self._is_left_out(node.value):
            node.kind, attributes = LEFT_OUT, self._left_out(node.value, attributes)
        elif is_environment(cls):
            self._edit_environment(cls, attributes)
        elif issubclass(cls, gym.Space):
            attributes["_np_random"] = self._chance.generator  # Or it would make one of its own.
            if cls is gym.spaces.Discrete:
                attributes["contains"] = _QuickContains(node.value)
        elif cls is threading.Condition:
            problem = f"{node.path} waits for another thread, which a clone does not have."
            attributes["wait"] = Unusable(
                functools.partial(self.lessons.refuse, RefusalError(problem))
            )
        is_own = package_of(cls) not in LIBRARIES or is_environment(cls) or cls is SimpleNamespace
        if self.hides_unread and is_own and node.kind is not LEFT_OUT:
            self._hide_unread(node, attributes)
        for name in _DESCRIPTIONS.intersection(attributes):
            if type(attributes[name]) in (dict, tuple):
                attributes[name] = _described(attributes[name])
        node.form, node.parts = tuple(attributes), tuple(attributes.values())

    def _edit_environment(self, cls: type, attributes: dict[str, Any]) -> None:
        if issubclass(cls, gym.Wrapper):
            return
        if issubclass(cls, gym.Env) and attributes.get("_np_random") is None:
            attributes["_np_random"] = self._chance.generator
        mode = attributes.get("render_mode", getattr(cls, "render_mode", None))
        if type(mode) is str and (mode == "human" or not self._setup.renders):
            attributes["render_mode"] = None

    def _is_left_out(self, value: Any) -> bool:
        cls = type(value)
        if not issubclass(cls, gym.Wrapper) or cls is LEFT_OUT.cls:
            return False
        is_inner_onlooker = only_watches(value) or issubclass(cls, self._setup.skipped)
        is_wanted = cls.__name__ in self.lessons.read
        return self._layers.get(id(value), is_inner_onlooker) and not is_wanted

    def _left_out(self, wrapper: Any, attributes: dict[str, Any]) -> dict[str, Any]:
        cls, lessons = type(wrapper), self.lessons
        trip = functools.partial(lessons.interrupt, lessons.read, cls.__name__)
        if issubclass(cls, self._setup.skipped):
            problem = (
                f"{cls.__name__} does more than watch: another part of the environment reads what "
                "it keeps. Take it out of skip_wrappers."
            )
            trip = functools.partial(lessons.refuse, RefusalError(problem))
        return {name: attributes.get(name) for name in _WRAPPER_FIELDS} | {
            "_unknown": Unknown(trip),
            "_names": _Names({*attributes, *vars(cls)}),
            "_info_key": info_key_of(wrapper),
        }

    def _hide_unread(self, node: Node, attributes: dict[str, Any]) -> None:
        lessons, owner = self.lessons, node.owner
        for name, value in attributes.items():
            role = f"{owner}.{name}"
            is_rebound = name in lessons.rebound.get(owner, ())
            if type(value) in COUNTERS and is_rebound:
                kind, logs = Unknown, []
            elif type(value) in _LOGS and (is_rebound or role in lessons.mutated):
                kind, logs = Unknown, [value]
            elif (
                type(value) in _TABLES
                and (is_rebound or _changes(role, lessons))
                and _is_table(value)
            ):
                kind, logs = UnknownTable, [value, *(v for v in value.values() if type(v) in _LOGS)]
            else:
                continue
            if role not in lessons.read:
                self.hidden_roles.add(role)
                self.hidden_logs += [(role, log) for log in logs]
                attributes[name] = kind(functools.partial(lessons.interrupt, lessons.read, role))
                if is_rebound:
                    self.counters.setdefault(id(node.value), {})[name] = attributes[name]


def _changes(role: str, lessons: Lessons) -> bool:
    return not lessons.mutated.isdisjoint((role, f"{role}[]", f"{role}[-1]"))


def _is_table(entries: Any) -> bool:
    """Of counters and logs."""
    return bool(entries) and COUNTERS.union(_LOGS).issuperset(map(type, entries.values()))


class _Opaque:
    """It is not looked into, and states do not differ by it."""


class _Names(_Opaque, frozenset[str]):
    pass


class _Arguments(_Opaque, tuple[Any, ...]):
    pass


class _Options(_Opaque, dict[str, Any]):
    pass


def _described(value: Any) -> _Opaque:
    return _Options(value) if type(value) is dict else _Arguments(value)


class _QuickContains(_Opaque):
    """Environments assert this at each step, and `Discrete`'s own takes a third of CartPole's."""

    def __init__(self, space: Any) -> None:
        self._members = range(space.start, space.start + space.n)
        self._contains = functools.partial(gym.spaces.Discrete.contains, space)

    def __call__(self, x: Any) -> bool:
        return x in self._members if type(x) is int else self._contains(x)


for _each in (_Names, _Arguments, _Options, _QuickContains):
    register(_each, STAND_IN)


class Inspection:
    """A survey of an environment and of the ambient state that it uses. It changes nothing.

    Attributes:
        ambient: The ids of the objects that are used where they lie.
        hooked: By id, each environment that hooks save, with them and with its present state.
    """

    def __init__(
        self, editor: Editor, sources: list[Any], ambient: Ambient, hooks: Hooks | None
    ) -> None:
        self.editor, self.survey = editor, ObjectGraph(editor.edit, editor.lessons.may_pack)
        layers, hides_unread = set(map(id, sources)), editor.hides_unread
        editor.hides_unread = False
        for root, name in ambient.roots:
            self.survey.add(root, name, stop_at=layers)
        self.ambient = set(self.survey.nodes)
        editor.hides_unread = hides_unread and not hooks
        for layer in reversed(sources):
            self.survey.add(layer, type(layer).__name__, stop_at=layers - {id(layer)})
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
        self.survey.add(state, f"The state of {type(env).__name__}")
        self.editor.hides_unread = hides_unread

    def code(self) -> Iterator[Any]:
        for node in self.survey.nodes.values():
            if type(node.value) is FunctionType or issubclass(type(node.value), type):
                yield node.value
            elif type(node.value) is CellType and node.kind is kinds.SHARED:
                yield from filter(inspect.isclass, [node.value.cell_contents])
            elif node.kind is not LEFT_OUT:
                yield type(node.value)
