"""A policy's own play from the root, as a sequence for ICEM to start from."""

from typing import Any

import numpy as np

from mcts_gym.guidance.heuristics import Heuristics, RolloutPolicy
from mcts_gym.model.protocol import Action, State
from mcts_gym.model.simulator import STEPS
from mcts_gym.runtime.engine import Engine
from mcts_gym.runtime.python_simulator import PythonSimulator

_HALVINGS = 24  # Single precision.


def proposed(
    engine: Engine, policy: RolloutPolicy, length: int, size: int, rng: np.random.Generator
) -> np.ndarray:
    """A row of shares for each step, until the episode ends. The engine's budget pays for it."""
    description, state, rows = engine.description, engine.root, list[Any]()
    sim = PythonSimulator(
        description, state, rng, Heuristics(rollout_policy=policy), engine.sim.steps_left
    )
    while len(rows) < length:
        count, action = sim.rollout_action(state, sim.rollout_u32())
        if count == 0:
            break
        if description.samples_actions:
            rows.append(_shares_of(sim, state, action, size))
        else:
            rows.append([(_place_of(engine, state, action, count) + 0.5) / count])
        state, _, terminated = sim.step(state, action)
        if terminated:
            break
    engine.sim.meter[STEPS] += sim.meter[STEPS]
    return np.array(rows)


def _place_of(engine: Engine, state: State, action: Action, count: int) -> int:
    """In the engine's order, which compiled rules need not have sorted."""
    state = engine.kernel_state(state)
    return next(at for at in range(count) if engine.sim.action_at(state, at) == action)


def _shares_of(sim: PythonSimulator, state: State, action: Action, size: int) -> np.ndarray:
    """By bisection, since each entry grows with its share in any kind of space."""
    entries, low, high = np.ravel(action), np.zeros(size), np.ones(size)
    if entries.shape != (size,) or entries.dtype.kind not in "fiub":
        raise ValueError(
            f"The rollout policy chose {action!r}, but ICEM steers {size} number(s) of an action. "
            "Return an action of the space, and give a model a Box as its action_space."
        )
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        is_short = np.ravel(sim.action_from(state, middle.tolist())) < entries
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return high
