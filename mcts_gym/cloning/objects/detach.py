"""Copies of observations and saved states, which later steps cannot change."""

from collections.abc import Container
from typing import Any

import numpy as np

from mcts_gym.cloning.objects.arrays import ARRAY, OBJECT_ARRAY
from mcts_gym.cloning.objects.assembler import Assembler
from mcts_gym.cloning.objects.classify import ATOMS, has_finaliser, is_environment
from mcts_gym.cloning.objects.graph import Node, ObjectGraph
from mcts_gym.cloning.objects.kinds import Missing, Recipe


def detached(value: Any, constants: Container[int] = ()) -> Any:
    """Keeps `constants`, which are ids, and whatever else should not be copied."""
    cls = type(value)
    if cls in ATOMS:
        return value
    if cls is np.ndarray and not value.dtype.hasobject:
        return value.copy()
    if cls is dict and all(type(v) in ATOMS or type(v) is np.ndarray for v in value.values()):
        return {name: detached(part, constants) for name, part in value.items()}
    survey, made, settled = ObjectGraph(_keep_what_is_alive), {}, []
    for node in survey.add(value, "", stop_at=constants):
        if node.kind is ARRAY or node.kind is OBJECT_ARRAY:
            made[id(node.value)] = node.value.copy()
            settled += [id(node.value)] * (node.kind is ARRAY)
        elif node.kind.is_mutable:
            made[id(node.value)] = node.kind.blank(node.value)
    assembler = Assembler(survey.nodes, made, settled)
    assembler.fill_all()
    return assembler.resolve(value)


def _keep_what_is_alive(node: Node) -> None:
    cls, kind = type(node.value), node.kind
    if isinstance(kind, Missing):
        repr(node.value)  # Whoever gets the copy may look, so let it protest now.
    is_generator = isinstance(kind, Recipe) and kind.is_generator
    is_owner = kind.is_mutable and (has_finaliser(cls) or is_environment(cls))
    if is_generator or is_owner or kind.simulator:
        node.hide()
