"""A model in which one state offers fewer actions."""

from collections.abc import Sequence
from typing import Any

from mcts_gym.core.model import Action, State


class RestrictedModel:
    """For a caller's own mask. It is a Python model, whatever it wraps."""

    def __init__(self, model: Any, state: State, actions: Sequence[Action]) -> None:
        self._model, self._state, self._actions = model, state, actions

    def legal_actions(self, state: State) -> Sequence[Action]:
        return self._actions if state == self._state else self._model.legal_actions(state)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._model, name)
