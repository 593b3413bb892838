"""Looking over an environment before it is copied."""

import contextlib
import inspect
from collections.abc import Iterator
from types import CellType, FunctionType
from typing import Any

from mcts_gym.cloning.copying.ambient import Ambient
from mcts_gym.cloning.copying.editor import Editor
from mcts_gym.cloning.objects import kinds
from mcts_gym.cloning.objects.graph import ObjectGraph
from mcts_gym.cloning.stand_ins import LEFT_OUT
from mcts_gym.options import Hooks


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
