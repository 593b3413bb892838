"""Runs kernels on a model: compiled where it can be, as plain Python otherwise."""

from typing import Any

import numpy as np

from mcts_gym.core.budget import UNLIMITED
from mcts_gym.core.compiled_model import runs_compiled
from mcts_gym.core.contract.rules import check_rules_are_constant
from mcts_gym.core.engine.base import Engine
from mcts_gym.core.engine.compiled import CompiledEngine, run_compiled
from mcts_gym.core.engine.python import PythonEngine
from mcts_gym.core.guide import Guide
from mcts_gym.core.model import State

__all__ = ["CompiledEngine", "Engine", "PythonEngine", "engine_for", "run_compiled"]


def engine_for(
    model: Any, root: State, rng: np.random.Generator, guide: Guide, steps_left: int = UNLIMITED
) -> Engine:
    """The fastest engine for a model, from a state that has been checked."""
    guide.check_fits(model)
    compiled = runs_compiled(model) and not guide.calls_python()
    if runs_compiled(model):
        check_rules_are_constant(model, root)
    return (CompiledEngine if compiled else PythonEngine)(model, root, rng, guide, steps_left)
