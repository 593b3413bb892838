"""A Gymnasium environment, with its wrappers, as a model."""

import inspect
from numbers import Real
from typing import Any

import numpy as np

from mcts_gym.cloning.clone import Clone
from mcts_gym.cloning.errors import RefusalError
from mcts_gym.cloning.legality import Legality
from mcts_gym.cloning.model import ClonedModel, ClonedState, Step
from mcts_gym.envs.game import GameEnv
from mcts_gym.gym_tools.recorder import Info

_NUMBERS = frozenset({float, int, np.float64})


class EnvModel(ClonedModel):
    """A cloned Gymnasium environment. Truncation ends an episode, as no reward can follow."""

    def __init__(self, clone: Clone, legality: Legality) -> None:
        super().__init__(clone, legality)
        base = clone.sources[-1]
        self.two_player = isinstance(base, GameEnv) and base.opponent is None
        self.reward_sign = -1.0 if self.two_player and base.seat else 1.0
        # Most steps need not ask what is legal, or who is to move.
        self._is_plain = legality.is_all_unless_masked and not self.two_player
        self._listed = legality.actions.listed

    def _reset(self, seed: int | None) -> ClonedState:
        working = self.clone.working
        parameters = inspect.signature(working.base.reset).parameters.values()
        takes_seed = any(p.name == "seed" or p.kind is p.VAR_KEYWORD for p in parameters)
        if not takes_seed and len(working.layers) > 1:
            raise RefusalError(
                f"{self.name}.reset follows the old Gym API, which its wrappers cannot call. Make "
                "it reset(self, *, seed=None, options=None), returning (observation, info)."
            )
        result = working.top.reset(seed=seed) if takes_seed else working.top.reset()
        is_pair = isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], dict)
        observation, self.first_info = result if is_pair else (result, {})
        return self.describe(observation, self.first_info)

    def describe(self, observation: object = None, info: Info | None = None) -> ClonedState:
        working = self.clone.working
        player = working.base.model.player(working.base.state) if self.two_player else 0
        actions = self.legality.legal(working.layers, observation, info)
        return ClonedState(observation, actions, player)

    def _step(self, action: object) -> Step:
        observation, reward, terminated, truncated, info = self.clone.working.top.step(action)
        if type(reward) not in _NUMBERS:
            reward = self.reward_as_float(reward)
        if terminated or truncated:
            return ClonedState(observation, ()), self.reward_sign * reward, True
        may_have_mask = (info and "action_mask" in info) or isinstance(observation, dict)
        if self._is_plain and not may_have_mask:
            return ClonedState(observation, self._listed), self.reward_sign * reward, False
        state = self.describe(observation, info)
        return state, self.reward_sign * reward, self.legality.draws and state.actions == ()

    def reward_as_float(self, reward: Any) -> float:
        if isinstance(reward, Real):
            return float(reward)
        try:
            return float(reward.item() if hasattr(reward, "item") else np.asarray(reward).item())
        except (TypeError, ValueError, RuntimeError):
            raise RefusalError(
                f"{self.name}'s reward is {reward!r}, but a planner needs one number. Make it "
                "one with a wrapper: TransformReward, or MO-Gymnasium's LinearReward."
            ) from None
