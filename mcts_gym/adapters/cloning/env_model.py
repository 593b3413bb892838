"""A Gymnasium environment, with its wrappers, as a model."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from mcts_gym.adapters.actions import ActionSet
from mcts_gym.adapters.cloning.clone import Clone
from mcts_gym.adapters.cloning.model import ClonedModel, ClonedState
from mcts_gym.core.model import Action
from mcts_gym.envs.game import GameEnv

Resample = Callable[[Any, np.random.Generator], None]


class EnvModel(ClonedModel):
    """An episode that the environment truncates ends there, since no reward can follow."""

    def __init__(self, clone: Clone, actions: ActionSet, resample: Resample | None = None) -> None:
        super().__init__(clone)
        self._actions, self._resample = actions, resample
        self._top, self._base = clone.layers[0], clone.layers[-1]
        sources = clone.sources
        self.two_player = isinstance(sources[-1], GameEnv) and sources[-1].opponent is None
        self._reward_sign = -1.0 if self.two_player and sources[-1].seat else 1.0
        self.sample_action = None if actions.listed is not None else self._draw_action
        askers = [
            at for at, layer in enumerate(sources) if callable(getattr(layer, "action_masks", 0))
        ]
        self._asked = clone.layers[askers[0]] if askers else None
        self._is_plain = not askers and not self.two_player
        mask_depth = askers[0] if askers else len(sources) - 1
        # A mask behind an action wrapper speaks of other actions than the agent's.
        self._translators = [
            layer
            for layer in clone.layers[:mask_depth]
            if isinstance(layer, gym.ActionWrapper)
            and not isinstance(layer, gym.wrappers.StickyAction)
        ]
        self._masked = ActionSet(sources[mask_depth].action_space) if self._translators else actions
        self._refuse_buried_mask()

    def current_state(self, observation: Any, info: Mapping[str, Any]) -> ClonedState:
        snapshot = self.capture()
        return self.describe(observation, info).keep(snapshot)

    def reports_masks_only_in_passing(self, observation: Any, info: Mapping[str, Any]) -> bool:
        return self._asked is None and _mask_in(observation, info) is not None

    def _refuse_buried_mask(self) -> None:
        inner, outer = (
            getattr(self.clone.sources[at], "observation_space", None) for at in (-1, 0)
        )
        if self._asked is None and _has_mask(inner) and not _has_mask(outer):
            raise ValueError(
                "A wrapper hides the action_mask in this environment's observations. Give the "
                "environment an action_masks() method, or plan without that wrapper."
            )

    def play(self, action: Action) -> tuple[ClonedState, float, bool]:
        if self._resample is not None:
            self._resample(self._base, self.clone.rng)
        if not self._actions.is_discrete:
            action = self._actions.for_env(action)
        observation, reward, terminated, truncated, info = self._top.step(action)
        if terminated or truncated:
            return ClonedState(observation, ()), self._reward_sign * reward, True
        return self.describe(observation, info), self._reward_sign * reward, False

    def describe(self, observation: Any, info: Mapping[str, Any]) -> ClonedState:
        """The clone's present state, without its snapshot."""
        if self._is_plain and not info and not isinstance(observation, dict):
            return ClonedState(observation, self._actions.listed)
        mask = _mask_in(observation, info) if self._asked is None else self._asked.action_masks()
        actions = self._actions.listed if mask is None else self._allowed(mask)
        player = self._base.model.player(self._base.state) if self.two_player else 0
        return ClonedState(observation, actions, player)

    def _allowed(self, mask: Any) -> Sequence[Action] | None:
        allowed, listed = self._masked.allowed_by(mask), self._actions.listed
        if not self._translators:
            return allowed
        return listed and tuple(action for action in listed if self._inner(action) in allowed)

    def _inner(self, action: Action) -> Action:
        action = self._actions.for_env(action)
        for wrapper in self._translators:
            action = wrapper.action(action)
        return int(action) if self._masked.is_discrete else tuple(np.ravel(action).tolist())

    def _draw_action(self, state: ClonedState, rng: np.random.Generator) -> Action:
        return self._actions.draw(rng)


def _has_mask(space: Any) -> bool:
    return isinstance(space, gym.spaces.Dict) and "action_mask" in space.spaces


def _mask_in(observation: Any, info: Mapping[str, Any]) -> Any:
    if info and "action_mask" in info:
        return info["action_mask"]
    return observation.get("action_mask") if isinstance(observation, dict) else None
