"""Models that change one thing about another model, as Gymnasium's wrappers do for environments.

The wrapper that checks a model's contract is in `checker`.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mcts_gym.model.description import ModelDescription
from mcts_gym.model.protocol import Action, State


class ModelWrapper:
    """A model that passes on to another whatever it does not define. It runs as Python."""

    def __init__(self, inner: ModelDescription) -> None:
        self._model: Any = inner.model

    def __getattr__(self, name: str) -> Any:
        if name == "_model":  # A copy is asked for attributes before it has any.
            raise AttributeError(name)
        return getattr(self._model, name)


class MaskedModel(ModelWrapper):
    """Offers only some of the actions in one state, for a mask that the caller has given.

    Args:
        allowed: The actions of that state.
        sample_allowed: Samples one of them, where the model's actions are sampled.
    """

    # Or planners would make actions without asking the mask.
    action_size = action_space = play_steps = None

    def __init__(
        self,
        inner: ModelDescription,
        state: State,
        allowed: Sequence[Action],
        sample_allowed: Callable[[np.random.Generator], Action],
    ) -> None:
        super().__init__(inner)
        self._state, self._allowed, self._sample_allowed = state, allowed, sample_allowed
        self.sample_action = self._sample_action if inner.samples_actions else None

    def legal_actions(self, state: State) -> Sequence[Action]:
        return self._allowed if state == self._state else self._model.legal_actions(state)

    def _sample_action(self, state: State, rng: np.random.Generator) -> Action:
        if state == self._state:
            return self._sample_allowed(rng)
        return self._model.sample_action(state, rng)
