"""Minimax by depth-first search, for trees that are random only in their last move's reward.

It stores one path, where a graph of all the states would not fit in memory. It prunes nothing, so
that alpha-beta can be tested against it.
"""

import functools
import math
from typing import NamedTuple

from mcts_gym.jit import jitable
from mcts_gym.model.protocol import Action, Model, State
from mcts_gym.model.simulator import Simulator
from mcts_gym.runtime.engine import Engine
from mcts_gym.runtime.tables import Floats, Longs, States


class MinimaxStack(NamedTuple):
    """The path that is being searched, a row for each depth."""

    state: States
    tried: Longs
    best: Floats  # For the player to move.
    reward: Floats  # Of the move being searched.


class Minimax:
    """Solves a tree one move at a time, and remembers the latest values."""

    def __init__(self, model: Model, engine: Engine, discount: float, depth: int) -> None:
        self._model, self._engine, self._discount, self._depth = model, engine, discount, depth
        self._move_value = functools.lru_cache(maxsize=1 << 16)(self._search)

    def action_values(self, state: State, horizon: int | None) -> dict[Action, float]:
        steps = min(horizon or self._depth, self._depth)
        moves = self._model.legal_actions(state)
        return {move: self._move_value(state, move, steps) for move in moves}

    def _search(self, state: State, action: Action, steps: int) -> float:
        engine = self._engine
        stack, state = engine.table(MinimaxStack, steps), engine.kernel_state(state)
        return float(engine.run(move_value, engine.sim, stack, state, action, self._discount))


def move_value(
    sim: Simulator, stack: MinimaxStack, state: State, action: Action, discount: float
) -> float:
    """Return the minimax value of one action, looking as deep as the stack has rows."""
    depth = 0
    while True:
        state, stack.reward[depth], terminated = expected_step(sim, state, action)
        if not terminated and depth + 1 < len(stack.tried):
            depth += 1
            sim.store(stack.state, depth, state)
            stack.tried[depth], stack.best[depth] = 0, -math.inf
        else:
            value = stack.reward[depth]
            while True:
                if depth == 0:
                    return float(value)
                state = sim.load(stack.state, depth)
                stack.best[depth] = max(stack.best[depth], sim.sign(state) * value)
                if stack.tried[depth] < sim.action_count(state):
                    break
                value = stack.reward[depth - 1] + discount * sim.sign(state) * stack.best[depth]
                depth -= 1
        action = sim.action_at(state, stack.tried[depth])
        stack.tried[depth] += 1


@jitable
def expected_step(sim: Simulator, state: State, action: Action) -> tuple[State, float, bool]:
    after, expected, terminated = state, 0.0, True
    for index in range(sim.outcome_count(state, action)):
        probability, after, reward, terminated = sim.outcome(state, action, index)
        expected += probability * reward
    return after, expected, terminated
