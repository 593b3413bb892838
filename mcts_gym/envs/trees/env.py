"""The two trees as Gymnasium environments."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from mcts_gym.envs.game import GameEnv, Opponent
from mcts_gym.envs.trees.bernoulli import BernoulliTreeModel
from mcts_gym.envs.trees.model import MAX_TREE_SEED, PLAYERS, Position, TreeModel
from mcts_gym.envs.trees.p_game import PGameModel


class TreeEnv(GameEnv):
    """What the two trees' environments share: their drawing, and a new tree at each reset."""

    _title: str

    def __init__(
        self,
        build: Callable[..., TreeModel],
        tree_seed: int | None,
        opponent: Opponent,
        seat: int,
        render_mode: str | None,
    ) -> None:
        model = build(tree_seed=0 if tree_seed is None else tree_seed)
        self.draws_model = tree_seed is None
        self._build = build if tree_seed is None else None
        features = model.observation_size
        super().__init__(model, model.max_actions, features, opponent, seat, render_mode)

    def _draw_start(self) -> Position:
        if self._build is not None:
            self.model = self._build(tree_seed=int(self.np_random.integers(MAX_TREE_SEED)))
        return self.model.initial_state()

    def _text(self) -> str:
        from mcts_gym.envs.trees.drawing import tree_text

        return tree_text(self.model, self.state, self._title, self._status(PLAYERS))

    def _picture(self) -> np.ndarray:
        from mcts_gym.envs.trees.drawing import tree_picture

        return tree_picture(self.model, self.state, self._title, self._status(PLAYERS))


class PGameEnv(TreeEnv):
    """A random game tree, as in "Bandit based Monte-Carlo Planning" (Kocsis and Szepesvári, 2006).

    MAX (seat 0) and MIN take turns. Each move has a hidden value, drawn uniformly from 0 to 127
    for MAX and from -127 to 0 for MIN.

    ## Actions
    `Discrete(branching)`: the child to move to.

    ## Observations
    ``depth * branching`` numbers: each move so far, one-hot. The state is ``(depth, node)``.

    ## Rewards
    At the end, the sign of the moves' sum for seat 0, and the opposite for seat 1.

    ## Start and end
    The game starts at the root and ends after `depth` moves.

    ## Arguments
    - `branching` (up to 1,000) and `depth` (up to 64), for at most 2**60 leaves.
    - `tree_seed`: picks the tree. None draws a new one at each reset.
    - `opponent`: "random", "optimal", a planner, or None to play both sides.
    - `seat`: the caller's side, 0 or 1.
    """

    _title = "P-game"

    def __init__(
        self,
        branching: int = 2,
        depth: int = 20,
        tree_seed: int | None = 0,
        opponent: Opponent = "random",
        seat: int = 0,
        render_mode: str | None = None,
    ) -> None:
        build = functools.partial(PGameModel, branching, depth)
        super().__init__(build, tree_seed, opponent, seat, render_mode)

    def _result(self) -> str:
        return {1: "MAX wins", 0: "Draw", -1: "MIN wins"}[int(self._events[-1].reward)]


class BernoulliTreeEnv(TreeEnv):
    """A game tree with a coin at each leaf, as in "Efficient Sampling Method for Monte Carlo Tree
    Search Problem" (Teraoka et al., 2014). MAX (seat 0) moves first, and the players take turns.

    ## Actions
    `Discrete(widest node)`: the child to move to. A child that a node lacks is illegal, and
    choosing it forfeits.

    ## Observations
    ``depth * widest node`` numbers: each move so far, one-hot. The state is ``(depth, node)``.

    ## Rewards
    At a leaf, seat 0 gets 1 with the leaf's mean as its probability, else 0. Seat 1 pays that.

    ## Start and end
    The game starts at the root and ends at a leaf.

    ## Arguments
    - `branching` (10) and `depth` (3), for at most 10 million leaves with uniformly drawn means.
    - `tree_seed`: picks the means. None draws new ones at each reset.
    - `means`: instead of those three, an array or nested lists, which may be ragged.
    - `opponent`: "random", "optimal", a planner, or None to play both sides.
    - `seat`: the caller's side, 0 or 1.
    """

    _title = "Bernoulli tree"

    def __init__(
        self,
        branching: int | None = None,
        depth: int | None = None,
        tree_seed: int | None = 0,
        means: Any = None,
        opponent: Opponent = "random",
        seat: int = 0,
        render_mode: str | None = None,
    ) -> None:
        build = functools.partial(BernoulliTreeModel, branching, depth, means=means)
        super().__init__(build, tree_seed if means is None else 0, opponent, seat, render_mode)

    def _result(self) -> str:
        return f"The leaf paid {self._events[-1].reward:g}"
