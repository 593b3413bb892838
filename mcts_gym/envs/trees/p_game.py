"""The rules of the P-game."""

import itertools
from typing import NamedTuple

import numpy as np

from mcts_gym.arguments import check_int
from mcts_gym.envs.trees.model import MAX_DEPTH, MAX_TREE_SEED, Position, TreeModel, write_path
from mcts_gym.jit.bits import combine
from mcts_gym.model.rules import trusted

MAX_BRANCHING = 1_000
MAX_LEAVES = 2**60


@trusted
class PGameRules(NamedTuple):
    branching: int
    depth: int
    tree_key: int

    def player(self, state: Position) -> int:
        return state[0] & 1

    def action_count(self, state: Position) -> int:
        return self.branching if state[0] < self.depth else 0

    def child(self, state: Position, action: int) -> Position:
        return state[0] + 1, state[1] * self.branching + 1 + action

    def parent(self, node: int) -> int:
        return (node - 1) // self.branching

    def move_value(self, depth: int, node: int) -> int:
        """Return the value of the move into a node. It is a hash, so no tree is stored."""
        size = combine(self.tree_key, node) & 127
        return size if depth & 1 else -size

    def step(self, state: Position, action: int, rng: object) -> tuple[Position, float, bool]:
        after = self.child(state, action)
        if after[0] < self.depth:
            return after, 0.0, False
        # Summed only here, because a running total in the state would show planners the values.
        total, node = 0, after[1]
        for depth in range(self.depth, 0, -1):
            total += self.move_value(depth, node)
            node = self.parent(node)
        return after, float(int(total > 0) - int(total < 0)), True

    def outcome_count(self, state: Position, action: int) -> int:
        return 1

    def outcome(self, state: Position, action: int, _: int) -> tuple[float, Position, float, bool]:
        after, reward, terminated = self.step(state, action, None)
        return 1.0, after, reward, terminated

    def state_index(self, state: Position) -> int:
        return state[1]

    def write_observation(self, state: Position, features: np.ndarray) -> None:
        write_path(self, state, self.branching, features)


class PGameModel(TreeModel):
    """A P-game as a generative model. `PGameEnv` describes the rules and the arguments."""

    def __init__(self, branching: int = 2, depth: int = 20, tree_seed: int = 0) -> None:
        branching = check_int("branching", branching, 1, MAX_BRANCHING)
        depth = check_int("depth", depth, 1, MAX_DEPTH)
        if branching**depth > MAX_LEAVES:
            raise ValueError(
                f"A P-game may have 2**60 leaves, but this one has {branching}**{depth}. "
                "Lower branching or depth."
            )
        tree_key = combine(0, check_int("tree_seed", tree_seed, 0, MAX_TREE_SEED))
        levels = (branching**level for level in range(depth + 1))
        super().__init__(
            PGameRules(branching, depth, tree_key),
            list(itertools.accumulate(levels, initial=0)),
            return_range=(-1.0, 1.0),
            max_actions=branching,
        )
