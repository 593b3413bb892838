"""A clone as a model."""

import contextlib
import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from mcts_gym.adapters.cloning.clone import Clone
from mcts_gym.adapters.cloning.errors import ConstantChangedError
from mcts_gym.core.global_generators import borrowed_generators
from mcts_gym.core.model import Action

_CHECK_GROWTH = 1.1


class ClonedState:
    """A state of a cloned environment. Evaluators and policies can read its `observation`."""

    __slots__ = ("_hash", "actions", "observation", "player", "snapshot")

    def __init__(self, observation: Any, actions: Sequence[Action] | None, player: int = 0) -> None:
        self.observation, self.actions, self.player = observation, actions, player
        self.snapshot: Hashable = None

    def keep(self, snapshot: Hashable) -> "ClonedState":
        self.snapshot, self._hash = snapshot, hash(snapshot)
        if isinstance(self.observation, np.ndarray):  # Environments may reuse their buffers.
            self.observation = self.observation.copy()
        return self

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: Any) -> bool:
        same_kind = isinstance(other, ClonedState)
        return same_kind and self.snapshot == other.snapshot and self.actions == other.actions

    def __repr__(self) -> str:
        with np.printoptions(precision=3, threshold=12, edgeitems=2, linewidth=200):
            return f"<{' '.join(str(self.observation).split())}>"


class ClonedModel(ABC):
    """Restores the clone only when a step does not follow on from the last one."""

    def __init__(self, clone: Clone) -> None:
        self.clone = clone
        self._present: ClonedState | None = None
        self._rng: np.random.Generator | None = None
        self._restores = self._next_check = 0

    def player(self, state: ClonedState) -> int:
        return state.player

    def legal_actions(self, state: ClonedState) -> Sequence[Action]:
        if state.actions is None:
            raise ValueError("These actions cannot be listed; sample_action draws one.")
        return state.actions

    def sample(
        self, state: ClonedState, action: Action, rng: np.random.Generator
    ) -> tuple[ClonedState, float, bool]:
        after, reward, ended = self.sample_in_playout(state, action, rng)
        return after.keep(self.clone.freeze()), reward, ended

    def sample_in_playout(
        self, state: ClonedState, action: Action, rng: np.random.Generator
    ) -> tuple[ClonedState, float, bool]:
        """`sample` without the snapshot: the state returned lasts until the next call."""
        if state is not self._present or rng is not self._rng:
            self._restore(state, rng)
        self._present = None
        result = self.play(action)
        self._present = result[0]
        return result

    @abstractmethod
    def play(self, action: Action) -> tuple[ClonedState, float, bool]:
        """Step the clone from wherever it is."""

    def capture(self) -> Hashable:
        """A snapshot of the source as it is now; the clone is left in that state."""
        self._present = None
        return self.clone.capture()

    def _restore(self, state: ClonedState, rng: np.random.Generator) -> None:
        self._restores += 1
        if self._restores >= self._next_check:  # Not only at the end: a change may be undone.
            self._next_check = int(self._restores * _CHECK_GROWTH) + 1
            self.clone.constants.verify()
        if rng is not self._rng:
            self._rng = rng
            self.clone.use(rng)
        self.clone.restore(state.snapshot)


def simulating(clone: Clone, seed: int, work: Callable[[], Any]) -> Any:
    """Do work on a clone, leaving no mark outside it; again, if a constant turns out to change."""
    while True:
        with contextlib.suppress(ConstantChangedError), _isolated(clone, seed):
            try:
                result = work()
            except Exception as error:
                clone.arrays.blame(error)
                raise
            clone.constants.verify()
            return result


@contextlib.contextmanager
def _isolated(clone: Clone, seed: int) -> Iterator[None]:
    """Many environments draw from the global generators, and some log their steps."""
    source, muted, saved = clone.sources[-1], logging.root.manager.disable, []
    if clone.hooks:
        with contextlib.suppress(Exception):  # Before the first reset there is nothing to save.
            saved.append(clone.hooks.get_state(source))
    with borrowed_generators(seed):
        logging.disable(logging.CRITICAL)
        try:
            yield
        finally:
            logging.disable(muted)
            if clone.hooks and clone.borrows and saved:
                clone.hooks.set_state(source, saved[0])
