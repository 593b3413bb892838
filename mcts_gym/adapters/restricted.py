"""A model in which one state offers fewer actions."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mcts_gym.adapters.actions import ActionSet, Choices
from mcts_gym.model.protocol import Action, State, draws_actions


class RestrictedModel:
    """For a caller's own mask. It is a Python model, whatever it wraps."""

    def __init__(
        self, model: Any, state: State, actions: ActionSet, allowed: Sequence[Action]
    ) -> None:
        self._model, self._state, self._actions, self._allowed = model, state, actions, allowed
        self.sample_action = self._draw if draws_actions(model) else None
        self.action_size = self.action_space = None  # So that planners draw through the mask.

    def legal_actions(self, state: State) -> Sequence[Action]:
        return self._allowed if state == self._state else self._model.legal_actions(state)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)

    def _draw(self, state: State, rng: np.random.Generator) -> Action:
        if state == self._state:
            return self._actions.draw(rng, self._allowed)
        return self._model.sample_action(state, rng)


def masked(model: Any, state: State, actions: ActionSet, mask: Any) -> Any:
    """The model, with only the actions that a mask allows in this state."""
    if mask is None:
        return model
    allowed = actions.allowed_by(mask)
    if not draws_actions(model):
        legal, members = (
            model.legal_actions(state),
            allowed if isinstance(allowed, Choices) else set(allowed),
        )
        allowed = legal if legal == allowed else [action for action in legal if action in members]
        if len(allowed) == len(legal):
            return model
    if not allowed:
        raise ValueError("action_masks allows none of the legal actions.")
    return RestrictedModel(model, state, actions, allowed)
