"""The rules of the Bernoulli tree."""

import itertools
import math
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from mcts_gym.arguments import check_int
from mcts_gym.envs.trees.model import MAX_DEPTH, MAX_TREE_SEED, Position, TreeModel, write_path
from mcts_gym.model.rules import trusted
from mcts_gym.runtime.random_numbers import UniformSource

MAX_LEAVES = 10_000_000

# For each depth: how many children each node has, and each node's mean (0 unless it is a leaf).
Levels = list[tuple[np.ndarray, np.ndarray]]


@trusted
class BernoulliRules(NamedTuple):
    """The rules of a Bernoulli tree, whose nodes are stored level by level."""

    first_child: np.ndarray  # A node's children end where the next node's begin.
    means: np.ndarray
    widest: int  # The most children of any node.

    def player(self, state: Position) -> int:
        return state[0] & 1

    def action_count(self, state: Position) -> int:
        return int(self.first_child[state[1] + 1] - self.first_child[state[1]])

    def child(self, state: Position, action: int) -> Position:
        return state[0] + 1, self.first_child[state[1]] + action

    def parent(self, node: int) -> int:
        return int(np.searchsorted(self.first_child, node, side="right")) - 1

    def step(
        self, state: Position, action: int, rng: UniformSource
    ) -> tuple[Position, float, bool]:
        after = self.child(state, action)
        if self.action_count(after) > 0:
            return after, 0.0, False
        return after, 1.0 if rng.random() < self.means[after[1]] else 0.0, True

    def outcome_count(self, state: Position, action: int) -> int:
        return 2

    def outcome(
        self, state: Position, action: int, pay: int
    ) -> tuple[float, Position, float, bool]:
        after = self.child(state, action)
        mean = self.means[after[1]]
        return mean if pay else 1 - mean, after, float(pay), self.action_count(after) == 0

    def state_index(self, state: Position) -> int:
        return state[1]

    def write_observation(self, state: Position, features: np.ndarray) -> None:
        write_path(self, state, self.widest, features)


class BernoulliTreeModel(TreeModel):
    """A Bernoulli tree as a generative model. `BernoulliTreeEnv` describes the arguments."""

    def __init__(
        self,
        branching: int | None = None,
        depth: int | None = None,
        tree_seed: int = 0,
        *,
        means: Any = None,
    ) -> None:
        is_numeric = isinstance(means, np.ndarray) and means.dtype.kind in "fiu"
        if means is None:
            rng = np.random.default_rng(check_int("tree_seed", tree_seed, 0, MAX_TREE_SEED))
            branching = check_int("branching", 10 if branching is None else branching, 1)
            depth = check_int("depth", 3 if depth is None else depth, 1, MAX_DEPTH)
            _check_size(branching**depth)
            levels = _regular_levels((branching,) * depth, rng.random(branching**depth))
        elif branching is not None or depth is not None:
            raise ValueError("means gives the tree its shape: leave out branching and depth.")
        elif is_numeric and means.ndim > 0 and means.size > 0:
            _check_size(means.size)
            levels = _regular_levels(means.shape, means.ravel())
        else:
            levels = _ragged_levels(means)
        counts, node_means = (np.concatenate(part) for part in zip(*levels, strict=True))
        widest = int(counts.max())
        super().__init__(
            BernoulliRules(np.concatenate([[1], 1 + np.cumsum(counts)]), node_means, widest),
            list(itertools.accumulate((len(level) for level, _ in levels), initial=0)),
            return_range=(0.0, 1.0),
            max_actions=widest,
        )
        for node in np.flatnonzero(~((node_means >= 0) & (node_means <= 1)))[:1]:
            where = "".join(f"[{move}]" for move in self.path_to(self.state_at(node)))
            raise ValueError(f"means{where} is {node_means[node]:g}, but must be from 0 to 1.")


def _check_size(leaves: int) -> None:
    if leaves > MAX_LEAVES:
        raise ValueError(
            f"A Bernoulli tree may have {MAX_LEAVES:,} leaves, and this one has more. "
            "Lower its branching or depth."
        )


def _regular_levels(shape: tuple[int, ...], leaf_means: np.ndarray) -> Levels:
    widths = [math.prod(shape[:depth]) for depth in range(len(shape))]
    inner = [(np.full(w, count), np.zeros(w)) for w, count in zip(widths, shape, strict=True)]
    return [*inner, (np.zeros(len(leaf_means), np.int64), leaf_means)]


def _ragged_levels(means: Any) -> Levels:
    levels: Levels = []
    nodes, leaves = [means], 0
    while nodes:
        check_int("The depth of means", len(levels), 0, MAX_DEPTH)
        counts = np.array([_child_count(node, is_root=not levels) for node in nodes])
        leaves += int((counts == 0).sum())
        _check_size(leaves + int(counts.sum()))
        pairs = list(zip(nodes, counts, strict=True))
        levels.append((counts, np.array([0.0 if count else float(node) for node, count in pairs])))
        nodes = [child for node, count in pairs if count for child in node]
    return levels


def _child_count(node: Any, is_root: bool) -> int:
    if isinstance(node, Real) and not is_root:
        return 0
    if (isinstance(node, list | tuple) or np.ndim(node) > 0) and len(node) > 0:
        return len(node)
    raise ValueError(
        f"means must be nested, non-empty lists of numbers, such as [[0.2, 0.6], 0.5]; "
        f"found {node!r}."
    )
