"""Environments that have a compiled model: our own, and the toy-text tables."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym

from mcts_gym.adapters.binding.base import GymBinding
from mcts_gym.adapters.toy_text import ToyTextModel, why_table_is_not_enough
from mcts_gym.adapters.wrappers import Chain
from mcts_gym.envs.base import EpisodeEnv, ModelEnv
from mcts_gym.model.protocol import State


class BuiltInBinding(GymBinding):
    kind = "built-in"

    @property
    def model(self) -> Any:
        return self._base.model

    def state(self, mask: Any = None) -> State:
        return self._base.state

    def episode(self) -> int:
        return int(self._base.episodes_begun)

    def is_over(self) -> bool:
        return super().is_over() or self._base.is_over

    def observe(self, state: State) -> Any:
        return self._chain.wrap_observation(self._base.observe(state))


class BuiltInAECBinding(BuiltInBinding):
    def is_showing(self, observation: Any) -> bool:
        return isinstance(observation, Mapping) and super().is_showing(observation["observation"])


class TableBinding(GymBinding):
    kind = "table"

    def __init__(self, env: gym.Env, chain: Chain) -> None:
        super().__init__(env, chain, tapped=True)
        self._model = ToyTextModel(chain.base)

    @property
    def model(self) -> Any:
        if not self._model.is_table_of(self._base):
            self._model = ToyTextModel(self._base)
        return self._model

    def state(self, mask: Any = None) -> State:
        if not hasattr(self._base, "s"):
            raise gym.error.ResetNeeded("There is nothing to plan yet: call env.reset() first.")
        return int(self._base.s)

    def observe(self, state: State) -> Any:
        return self._chain.wrap_observation(state)


def has_exact_model(chain: Chain) -> bool:
    """Whether there is a compiled model, which also gives its probabilities."""
    is_built_in = plays_its_model(chain.base) and not chain.changes_problem
    return is_built_in or why_table_is_not_enough(chain) is None


def plays_its_model(base: Any) -> bool:
    return (
        isinstance(base, EpisodeEnv)
        and type(base).step is EpisodeEnv.step
        and getattr(type(base), "action_masks", None) in (None, ModelEnv.action_masks)
        and "step" not in vars(base)
    )
