"""What the two trees share. A state is (depth, node), with nodes numbered level by level."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from mcts_gym.arguments import check_int
from mcts_gym.jit import jitable
from mcts_gym.model.compiled import CompiledModel, whole_numbers
from mcts_gym.model.protocol import State
from mcts_gym.model.rules import Rules

Position = tuple[int, int]

PLAYERS = ("MAX", "MIN")
MAX_DEPTH = 64
MAX_TREE_SEED = 2**63 - 1


@jitable
def last_move(rules: Rules, state: Position) -> tuple[Position, int]:
    """Return the state before this one, and the action that led here."""
    before = state[0] - 1, rules.parent(state[1])
    return before, int(state[1] - rules.child(before, 0)[1])


@jitable
def write_path(rules: Rules, state: Position, width: int, features: np.ndarray) -> None:
    """Write each move so far, one-hot."""
    while state[0] > 0:
        state, action = last_move(rules, state)
        features[state[0] * width + action] = 1


class TreeModel(CompiledModel):
    """A game tree, whose rules also have ``child(state, action)`` and ``parent(node)``."""

    is_plain_tree = True  # One way to each state, and only the last reward can be random.
    pays_at_end = True
    state_count: int
    max_actions: int

    def __init__(self, rules: Rules, level_starts: list[int], **facts: Any) -> None:
        super().__init__(rules, state_count=level_starts[-1], **facts)
        self.tree_depth = len(level_starts) - 2
        self.observation_size = self.tree_depth * self.max_actions
        self._level_starts = level_starts

    def initial_state(self) -> Position:
        return 0, 0

    def check_state(self, state: State) -> tuple[int, ...]:
        depth, node = parts = whole_numbers(state, ("depth", "node"))
        starts = self._level_starts
        if not (0 <= depth <= self.tree_depth and starts[depth] <= node < starts[depth + 1]):
            raise ValueError(
                f"State {state!r} is impossible: this tree has no such (depth, node). "
                "state_after(actions) gives the state at the end of a path."
            )
        return parts

    def state_at(self, index: int) -> Position:
        index = check_int("index", index, 0, self.state_count - 1)
        return sum(start <= index for start in self._level_starts) - 1, index

    def state_after(self, actions: Iterable[int]) -> Position:
        """Return the state that a sequence of moves leads to from the root."""
        state = self.initial_state()
        for action in actions:
            depth, node = self.rules.child(self._check_move(state, action), action)
            state = depth, int(node)
        return state

    def path_to(self, state: Position) -> list[int]:
        """Return the moves that lead from the root to a state."""
        place: Any = self.check_state(state)
        path = []
        while place[0] > 0:
            place, action = last_move(self.rules, place)
            path.append(action)
        return path[::-1]
