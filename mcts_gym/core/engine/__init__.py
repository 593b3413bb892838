"""Runs kernels on a model: compiled where it can be, as plain Python otherwise."""

from typing import Any

import numpy as np

from mcts_gym.core.budget import UNLIMITED
from mcts_gym.core.compiled_model import runs_compiled
from mcts_gym.core.contract.rules import check_rules_are_constant
from mcts_gym.core.engine.base import Engine
from mcts_gym.core.engine.compiled import CompiledEngine, run_compiled
from mcts_gym.core.engine.packed import PackedEngine
from mcts_gym.core.engine.python import PythonEngine
from mcts_gym.core.guide import Guide
from mcts_gym.core.model import State, draws_actions
from mcts_gym.core.sources import is_built_in
from mcts_gym.core.states import words_of

__all__ = ["Engine", "PythonEngine", "compiled_engine_for", "engine_for", "run_compiled"]


def engine_for(
    model: Any, root: State, rng: np.random.Generator, guide: Guide, steps_left: int = UNLIMITED
) -> Engine:
    """The fastest engine for a model, from a state that has been checked."""
    guide.check_fits(model)
    compiled = guide.runs_compiled_in(model)
    if runs_compiled(model):
        check_rules_are_constant(model, root)
    kind = compiled_engine_for(model, root) if compiled else PythonEngine
    return kind(model, root, rng, guide, steps_left)


def compiled_engine_for(model: Any, root: State) -> type[CompiledEngine]:
    is_plain = is_built_in(type(model.rules)) and all(type(w) is int for w in words_of(root))
    return CompiledEngine if is_plain and not draws_actions(model) else PackedEngine
