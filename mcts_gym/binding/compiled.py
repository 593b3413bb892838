"""Environments that have a compiled model: our own, and the toy-text tables."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from mcts_gym.adapters.classic_control.model import ClassicModel, model_of
from mcts_gym.adapters.toy_text import ToyTextModel, why_table_is_not_enough
from mcts_gym.binding.base import Binding, GymBinding, plays_its_model, same_observation
from mcts_gym.binding.cloned import GymCloneBinding
from mcts_gym.gym_tools.recorder import AfterStep
from mcts_gym.gym_tools.wrappers import WrapperChain
from mcts_gym.model.protocol import State
from mcts_gym.options import AgentOptions

_ROUNDING_DRIFT = 2e-6  # What rounding to single precision adds up to in a few steps.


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

    def __init__(self, env: gym.Env, chain: WrapperChain) -> None:
        super().__init__(env, chain, records_steps=True)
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


def has_exact_model(chain: WrapperChain) -> bool:
    """Whether there is a compiled model, which also gives its probabilities."""
    is_built_in = plays_its_model(chain.base) and not chain.changes_problem
    return is_built_in or why_table_is_not_enough(chain) is None


class ClassicBinding(GymBinding):
    """Holds each real step that follows a plan against the model's."""

    kind = "equations"
    _recorder: Any

    def __init__(
        self, env: gym.Env, chain: WrapperChain, options: AgentOptions, model: ClassicModel
    ) -> None:
        super().__init__(env, chain, records_steps=True)
        self._env, self._options = env, options
        self._model: ClassicModel | None = model  # None for good, once it has been wrong.
        self._has_planned = False
        self._predicted: State = None

    @property
    def model(self) -> Any:
        return self._model

    def current(self, states_are_read: bool) -> Binding:
        self._model = self._model and model_of(self._base, self._model)
        # A state's `observation` should be the wrappers', which only a clone can make.
        if self._model is None or (states_are_read and self._chain.changes_observations):
            return self._clone
        return self

    def state(self, mask: Any = None) -> State:
        """If searches are reused and only rounding differs, it is the state that they hold."""
        if getattr(self._base, "state", None) is None:
            raise gym.error.ResetNeeded("There is nothing to plan yet: call env.reset() first.")
        state = self.model.check_state(self._base.state)
        is_predicted = (
            self._predicted is not None and math.dist(state, self._predicted) < _ROUNDING_DRIFT
        )
        return self._predicted if is_predicted else state

    def observe(self, state: State) -> Any:
        return state.observation

    def is_showing(self, observation: Any) -> bool:
        if self._recorder.has_observation and same_observation(
            observation, self._recorder.observation
        ):
            return True
        if not self._recorder.has_observation and self._chain.changes_observations:
            return True
        return same_observation(observation, self._base.state) or same_observation(
            observation, self.state().observation
        )

    def run_search(self, seed: int, work: Any) -> Any:
        self._has_planned = True
        return work()

    def before_step(self, action: Any) -> AfterStep | None:
        has_planned, self._has_planned = self._has_planned, False
        if not has_planned or self.current(states_are_read=False) is not self:
            return None
        rng = np.random.default_rng(0)
        before = rng.bit_generator.state
        try:
            action, root = self.actions.from_env(action), self.state()
            # From the real state, since a plan may reach its goal by less than the drift.
            predicted = self.model.sample(self._base.state, action, rng)
        except (TypeError, ValueError):  # The environment will answer for such an action.
            return None
        is_deterministic = rng.bit_generator.state == before
        is_reused = is_deterministic and self._options.reuse
        self._predicted = self.model.sample(root, action, rng)[0] if is_reused else None
        return functools.partial(self._compare, predicted) if is_deterministic else None

    def _compare(self, predicted: Any, result: Any) -> None:
        real = self.model.check_state(self._base.state).observation, *result[1:]
        if not self.model.agrees_with(predicted, real):
            self._model = None

    @functools.cached_property
    def _clone(self) -> GymCloneBinding:
        return GymCloneBinding(
            self._env, WrapperChain(self._env, self._options.skip_wrappers), self._options
        )
