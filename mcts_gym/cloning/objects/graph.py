"""A record of everything that some objects can reach, as it was when it was read."""

import itertools
from collections.abc import Callable, Container, Iterator, Sequence
from typing import Any

from mcts_gym.cloning.objects.arrays import ARRAY, PACKED, as_packed
from mcts_gym.cloning.objects.classify import examine, kind_of
from mcts_gym.cloning.objects.kinds import SHARED, Attributes, Collection, Dictionary, Kind, Parts
from mcts_gym.introspect.libraries import package_of
from mcts_gym.introspect.objects import ATOMS, are_atoms


class ObjectNode:
    """An object, with its contents when it was read.

    Attributes:
        role: Where it is held, such as ``Robot.path[]``. It outlasts the object, and covers others.
        parent: The node in which it was first met, at `position` among the parts.
        children: Its parts that are not atoms, by position.
    """

    __slots__ = ("children", "form", "kind", "parent", "parts", "position", "role", "value")

    def __init__(self, value: Any, role: str, parent: "ObjectNode | None", position: int) -> None:
        self.value, self.role, self.parent, self.position = value, role, parent, position
        self.kind: Kind = kind_of(type(value))
        self.form: Any = None
        self.parts: Parts = ()
        self.children: dict[int, object] = {}
        is_numbers = self.kind is ARRAY and not value.dtype.hasobject  # Read only when needed.
        if not is_numbers and not self.kind.is_generator:
            self.kind, self.form, self.parts = examine(value)

    @property
    def owner(self) -> str:
        return self.kind.owner(self.value) if isinstance(self.kind, Attributes) else self.kind.tag

    @property
    def path(self) -> str:
        """The way to it as a user would write it, down to the last attribute."""
        root, *below = reversed(list(self.ancestry()))
        path = [root.role]
        for holder, node in itertools.pairwise([root, *below]):
            if package_of(type(holder.value)) in ("pandas", "scipy"):  # Their insides tell nothing.
                break
            path += holder.kind.names(holder.form)[node.position : node.position + 1]
        return ".".join(path)

    def ancestry(self) -> Iterator["ObjectNode"]:
        node: ObjectNode | None = self
        while node is not None:
            yield node
            node = node.parent

    def hide(self) -> None:
        """Treat the object as a constant, and do not look into it."""
        self.kind, self.form, self.parts = SHARED, None, ()

    def role_at(self, position: int) -> str:
        names = self.kind.names(self.form)
        if position < len(names):
            return f"{self.owner}.{names[position]}"
        # Steps often amend a log's latest entry, which says nothing of the others.
        is_latest = position + 1 == len(self.parts)
        is_log = is_latest and isinstance(self.kind, Collection | Dictionary)
        return self.role + ("[-1]" if is_log else "[]")


class ObjectGraph:
    """Objects by id, found breadth first, so that each is named by its shortest path.

    Args:
        edit: May change each node before its parts are followed.
        may_pack: Says by its role whether large plain data may be recorded in one piece.
    """

    def __init__(
        self,
        edit: Callable[[ObjectNode], None] | None = None,
        may_pack: Callable[[str], bool] = lambda _: False,
    ) -> None:
        self.nodes: dict[int, ObjectNode] = {}
        self._edit, self._may_pack = edit, may_pack

    @classmethod
    def of_layers(cls, layers: Sequence[object], may_pack: Callable[[str], bool]) -> "ObjectGraph":
        """Return the graph of an environment and its wrappers, which are given outermost first."""
        graph = cls(may_pack=may_pack)
        for layer in reversed(layers):
            graph.add(layer, type(layer).__name__)
        return graph

    def add(self, value: object, name: str, stop_at: Container[int] = ()) -> list[ObjectNode]:
        """Add a value and all that it reaches, and return the nodes that are new."""
        nodes = self.nodes
        if id(value) in nodes or id(value) in stop_at or type(value) in ATOMS:
            return []
        found = [nodes.setdefault(id(value), ObjectNode(value, name, None, 0))]
        for node in found:
            if self._edit:
                self._edit(node)
            parts = node.parts
            if are_atoms(parts):
                continue
            if self._may_pack(node.role) and (packed := as_packed(node.value, parts)):
                node.kind, node.form, node.parts = PACKED, None, packed
                continue
            are_objects = [type(part) not in ATOMS for part in parts]
            node.children = dict(itertools.compress(enumerate(parts), are_objects))
            for position, part in node.children.items():
                if id(part) not in nodes and id(part) not in stop_at:
                    found.append(ObjectNode(part, node.role_at(position), node, position))
                    nodes[id(part)] = found[-1]
        return found
