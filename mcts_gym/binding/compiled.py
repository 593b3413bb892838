"""Environments that have a compiled model: our own, the toy-text tables and the classics."""

import functools
import math
from collections.abc import Callable, Mapping

import gymnasium as gym
import numpy as np

from mcts_gym.adapters.classic_control.model import ClassicModel, agrees, model_of
from mcts_gym.adapters.toy_text import ToyTextModel, why_table_is_not_enough
from mcts_gym.binding.base import Binding, GymBinding, is_unmodified_built_in, same_observation
from mcts_gym.binding.cloned import GymCloneBinding
from mcts_gym.binding.observations import ObservationWrappers
from mcts_gym.cloning.checks.foresight import FORESIGHT_REMEDY
from mcts_gym.cloning.errors import ForesightWarning
from mcts_gym.envs.base import EpisodeEnv
from mcts_gym.gym_tools.recorder import AfterStep, StepRecorder, StepResult
from mcts_gym.gym_tools.wrappers import WrapperChain, reset_needed
from mcts_gym.introspect.libraries import warn
from mcts_gym.model.description import describe
from mcts_gym.model.protocol import Model, Outcome, State
from mcts_gym.options import AgentOptions
from mcts_gym.runtime.decision import Decision

_ROUNDING_DRIFT = 2e-6  # What rounding to single precision adds up to in a few steps.


class ExactBinding(GymBinding):
    """A binding to a model that gives the unwrapped environment's observation of any state."""

    _is_observed = False

    def __init__(
        self, env: gym.Env, chain: WrapperChain, options: AgentOptions, records_steps: bool
    ) -> None:
        super().__init__(env, chain, records_steps)
        self._wrappers = ObservationWrappers(chain, options)

    def current(self, states_are_read: bool) -> Binding:
        self._is_observed = states_are_read
        return self

    def run_search(self, seed: int, search: Callable[[], Decision]) -> Decision:
        return self._wrappers.containing(search) if self._is_observed else search()

    def after_record(self) -> None:
        self._wrappers.forget()


class BuiltInBinding(ExactBinding):
    """A binding to the model that one of this package's environments plays."""

    kind = "built-in"

    @property
    def model(self) -> Model:
        return self._base.model

    def state(self, mask: object = None) -> State:
        return self._base.state

    def warn_of_foresight(self) -> None:
        if self._base.draws_model and self._base.opponent is not None:
            found = "With tree_seed=None each reset draws a tree, which observations do not show."
            warn(ForesightWarning(f"{found} {FORESIGHT_REMEDY}"))
        elif describe(self.model).has_hidden_information:
            warn(ForesightWarning(f"This game has hidden information. {FORESIGHT_REMEDY}"))

    def episode(self) -> int:
        return int(self._base.episodes_begun)

    def is_over(self) -> bool:
        return super().is_over() or self._base.is_over

    def observe(self, state: State) -> object:
        return self._wrappers.wrap(self._base.observe(state), _state=state)


class BuiltInAECBinding(BuiltInBinding):
    """A binding to a built-in game that is offered through PettingZoo's interface."""

    def is_showing(self, observation: object) -> bool:
        return isinstance(observation, Mapping) and super().is_showing(observation["observation"])


class TableBinding(ExactBinding):
    """A binding to a toy-text environment's table, which follows edits to it."""

    kind = "table"

    def __init__(self, env: gym.Env, chain: WrapperChain, options: AgentOptions) -> None:
        super().__init__(env, chain, options, records_steps=True)
        self._model = ToyTextModel(chain.base)

    @property
    def model(self) -> ToyTextModel:
        if not self._model.is_table_of(self._base):
            self._model = ToyTextModel(self._base)
        return self._model

    def state(self, mask: object = None) -> State:
        if not hasattr(self._base, "s"):
            raise reset_needed()
        return int(self._base.s)

    def observe(self, state: State) -> object:
        return self._wrappers.wrap(state, s=state)


def has_exact_model(chain: WrapperChain) -> bool:
    """Return whether there is a compiled model that also gives its probabilities."""
    is_built_in = is_unmodified_built_in(chain.base) and not chain.changes_problem
    return is_built_in or why_table_is_not_enough(chain) is None


class ClassicBinding(GymBinding):
    """A binding to a classic's equations. It turns to a clone if a real step disagrees."""

    kind = "equations"
    _recorder: StepRecorder

    def __init__(
        self, env: gym.Env, chain: WrapperChain, options: AgentOptions, model: ClassicModel
    ) -> None:
        super().__init__(env, chain, records_steps=True)
        self._options = options
        self.model = model  # It becomes None for good once it has been wrong.
        self._has_planned = False
        self._predicted: State = None

    def current(self, states_are_read: bool) -> Binding:
        self.model = self.model and model_of(self._base, self.model)
        # A state's `observation` should be the wrappers', which only a clone can make.
        if self.model is None or (states_are_read and self._chain.changes_observations):
            return self._clone
        return self

    def state(self, mask: object = None) -> State:
        """Return the real state or, if only rounding differs, the one in a reused search."""
        if getattr(self._base, "state", None) is None:
            raise reset_needed()
        state = self.model.check_state(self._base.state)
        drift = math.inf if self._predicted is None else math.dist(state, self._predicted)
        return self._predicted if drift < _ROUNDING_DRIFT else state

    def observe(self, state: State) -> object:
        return state.observation

    def is_showing(self, observation: object) -> bool:
        recorded = self._recorder.observation
        if recorded is None and self._chain.changes_observations:
            return True
        if recorded is not None and same_observation(observation, recorded):
            return True
        is_state = same_observation(observation, self._base.state)
        return is_state or same_observation(observation, self.state().observation)

    def run_search(self, seed: int, search: Callable[[], Decision]) -> Decision:
        self._has_planned = True
        return search()

    def before_step(self, action: object) -> AfterStep | None:
        """Predict a real step that follows a plan, unless it is random."""
        has_planned, self._has_planned = self._has_planned, False
        if not has_planned or self.current(states_are_read=False) is not self:
            return None
        rng = np.random.default_rng(0)
        before = rng.bit_generator.state
        try:
            action, root = self.actions.from_env(action), self.state()
            # Predict from the real state, since a plan may reach its goal by less than the drift.
            predicted = self.model.sample(self._base.state, action, rng)
        except (TypeError, ValueError):  # It is for the environment to refuse such an action.
            return None
        is_deterministic = rng.bit_generator.state == before
        is_reused = is_deterministic and self._options.reuse
        self._predicted = self.model.sample(root, action, rng)[0] if is_reused else None
        return functools.partial(self._compare, predicted) if is_deterministic else None

    def _compare(self, predicted: Outcome, result: StepResult) -> None:
        if not agrees(predicted, self.model.observe(self._base.state), result[1], result[2]):
            self.model = None

    @functools.cached_property
    def _clone(self) -> GymCloneBinding:
        chain = WrapperChain(self._env, self._options.skip_wrappers)
        return GymCloneBinding(self._env, chain, self._options)


def bind_compiled(env: gym.Env, chain: WrapperChain, options: AgentOptions) -> Binding | None:
    """Return a binding to a compiled model, or None if none is exact."""
    if options.needs_clone or chain.changes_problem:
        return None
    if has_exact_model(chain):
        if isinstance(chain.base, EpisodeEnv):
            return BuiltInBinding(env, chain, options, records_steps=chain.changes_observations)
        return TableBinding(env, chain, options)
    model = model_of(chain.base)
    return ClassicBinding(env, chain, options, model) if model else None
