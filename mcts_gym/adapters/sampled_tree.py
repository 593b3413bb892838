"""A game tree whose leaves are a function of the user's."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from mcts_gym.arguments import check_int
from mcts_gym.model.protocol import Action, Outcome

Path = tuple[Action, ...]
Sampler = Callable[[Any, np.random.Generator], float]


class SampledTree:
    """A model in which reaching a leaf calls ``sampler(leaf, rng)``: a simulator, say, or a poll.

    A state is the tuple of the moves made so far.

    Args:
        tree: Nested dicts, whose keys are the moves, or lists, whose positions are. Anything else
            is a leaf, and is what the sampler is given.
        sampler: Returns one sample of a leaf's worth to player 0.
        return_range: The least and the greatest sample.
        player: Who moves after a path: 0 maximises, 1 minimises. By default they alternate.
    """

    pays_at_end = True

    def __init__(
        self,
        tree: object,
        sampler: Sampler,
        *,
        return_range: tuple[float, float] = (0.0, 1.0),
        player: Callable[[Path], int] | None = None,
    ) -> None:
        if not _moves(tree):
            raise ValueError(
                f"tree must be a non-empty dict or list, not {tree!r}. For so many moves at each "
                "level, use SampledTree.regular."
            )
        if not callable(sampler):
            raise TypeError(f"sampler must be a function of (leaf, rng), not {sampler!r}.")
        self._tree: Any = tree
        self._sampler, self._player = sampler, player
        self.return_range = return_range

    @classmethod
    def regular(cls, shape: Sequence[int], sampler: Sampler, **options: Any) -> "SampledTree":
        """Return a tree with ``shape[d]`` moves at depth d. The sampler is given paths."""
        widths = tuple(check_int("Each entry of shape", width, 1) for width in shape)
        return cls(_Regular(widths, ()) if widths else shape, sampler, **options)

    def initial_state(self) -> Path:
        return ()

    def player(self, state: Path) -> int:
        return len(state) % 2 if self._player is None else self._player(state)

    def legal_actions(self, state: Path) -> Sequence[Action]:
        return _moves(self._node(state))

    def sample(self, state: Path, action: Action, rng: np.random.Generator) -> Outcome:
        after = (*state, action)
        node = self._node(after)
        if isinstance(node, Mapping | list | _Regular):
            if not _moves(node):
                raise ValueError(
                    f"The branch at {list(after)} is empty: give it a move, or a leaf."
                )
            return after, 0.0, False
        return after, float(self._sampler(node, rng)), True

    def _node(self, path: Path) -> object:
        try:
            return functools.reduce(lambda node, move: node[move], path, self._tree)
        except (LookupError, TypeError):
            raise ValueError(f"The moves {path!r} are not a path in this tree.") from None


class _Regular:
    """An inner node of a regular tree, made when asked for."""

    def __init__(self, widths: tuple[int, ...], path: Path) -> None:
        self.widths, self.path = widths, path

    def __getitem__(self, move: int) -> "_Regular | Path":
        path = (*self.path, range(self.widths[0]).index(move))
        return _Regular(self.widths[1:], path) if self.widths[1:] else path


def _moves(node: object) -> Sequence[Action]:
    if isinstance(node, _Regular):
        return range(node.widths[0])
    if isinstance(node, Mapping):
        return list(node)
    return range(len(node)) if isinstance(node, list) else ()
