"""Environments that are planned in a clone."""

import functools
import pickle
from abc import abstractmethod
from collections.abc import Callable, Hashable
from typing import Any

import gymnasium as gym
import numpy as np

from mcts_gym.adapters.petting_zoo import PettingZooModel, check_is_playing, is_over, rewards_in
from mcts_gym.binding.base import Binding, GymBinding, is_unmodified_built_in, same_observation
from mcts_gym.cloning.checks.edits import ConstantsWatch, Watch
from mcts_gym.cloning.checks.fidelity import mismatch, predict
from mcts_gym.cloning.checks.validation import Validation, validate
from mcts_gym.cloning.clone import Clone
from mcts_gym.cloning.containment.scope import process_lock
from mcts_gym.cloning.copying.copier import own_hooks
from mcts_gym.cloning.copying.editor import CloneSetup
from mcts_gym.cloning.errors import RefusalError
from mcts_gym.cloning.legality import legality_of
from mcts_gym.cloning.model import ClonedModel, ClonedState, EnvModel, Step
from mcts_gym.guidance.observation_policy import NO_OBSERVATION
from mcts_gym.gym_tools.recorder import AfterStep, StepRecorder, StepResult
from mcts_gym.gym_tools.wrappers import WrapperChain
from mcts_gym.introspect.libraries import warn
from mcts_gym.model.protocol import State
from mcts_gym.options import AgentOptions, Hooks
from mcts_gym.runtime.decision import Decision

_RANDOM_STEPS = 8  # After so many running, one in so many is still tried for a prediction.
_STATE_HOOKS = Hooks(lambda env: env.state, lambda env, state: setattr(env, "state", state))


class CloneBinding(Binding):
    """A binding to a clone. It compares the real step after each plan with a prediction."""

    model: ClonedModel
    _recorder: StepRecorder
    _planned: tuple[ClonedState, int] | None = None  # A root, and the resets before it.
    _random_steps = 0  # Since the last that could be predicted.

    def observe(self, state: State) -> object:
        return state.observation

    def run_search(self, seed: int, search: Callable[[], Decision]) -> Decision:
        decision = self.model.simulating(seed, search)
        self._planned = self.model.root, self._recorder.resets
        return decision

    def before_step(self, action: object) -> AfterStep | None:
        planned, self._planned = self._planned, None
        if planned is None or planned[1] != self._recorder.resets or not self.is_exact:
            return None
        self._random_steps += 1
        if self._random_steps > _RANDOM_STEPS and self._random_steps % _RANDOM_STEPS:
            return None
        if predicted := predict(self.model, planned[0], action):
            self._random_steps = 0
        return predicted and functools.partial(self._compare, action, predicted)

    def _record(self, env: object) -> None:
        self._recorder = StepRecorder.attach(env, self)
        # Another thread's search may have globals out of place, or the global generators seeded.
        self._recorder.lock = process_lock.real_step

    def _compare(self, action: object, predicted: Step, result: StepResult) -> None:
        real = self._as_step(result, predicted)
        if warning := mismatch(self.model.name, action, predicted, real):
            self.is_exact, clone = False, self.model.clone
            clone.profile.read |= clone.working.copy.hidden_roles  # In case that is the cause.
            warn(warning)

    @abstractmethod
    def _as_step(self, result: StepResult, predicted: Step) -> Step:
        """Return a real step's result as the model would have put it."""


class GymCloneBinding(CloneBinding, GymBinding):
    """A binding to a clone of a Gymnasium environment, with its wrappers."""

    model: EnvModel
    _recorder: StepRecorder
    _state_watch: Watch | None = None  # Only where the recorded observation or mask is read.

    def __init__(self, env: gym.Env, chain: WrapperChain, options: AgentOptions) -> None:
        super().__init__(env, chain, records_steps=False)
        own = _STATE_HOOKS if is_unmodified_built_in(chain.base) else own_hooks(chain.base)
        setup = CloneSetup(options, options.hooks or own, chain.omitted, chain.renders)
        self.kind = "hooks" if setup.hooks else "snapshot"
        legality = legality_of(self.actions, chain.all_layers, options.legal_actions)
        self.model = EnvModel(Clone(chain.all_layers, setup), legality)
        validation = validate(self.model)
        self._record(env)
        self._accept(validation)
        # Without hooks, a snapshot's key covers the constants too.
        self._constants = ConstantsWatch(chain.base) if setup.hooks else None
        self._follows_plan = False

    def current(self, states_are_read: bool) -> Binding:
        if states_are_read or self._validation.has_step_masks:
            self._state_watch = self._state_watch or Watch(self._base)
        return self

    def before_step(self, action: object) -> AfterStep | None:
        self._follows_plan = self._planned is not None
        return super().before_step(action)

    def after_record(self) -> None:
        if self._constants and self._follows_plan:
            self._constants.after_steps()
        if self._state_watch:
            self._state_watch.renew()
        self._follows_plan = False

    def state(self, mask: object = None) -> State:
        if self._is_edited():
            self._recorder.observation, self._recorder.info = None, {}
        info = self._recorder.info
        if self._validation.has_step_masks and not self._recorder.has_observation:
            if mask is None:
                raise RefusalError(
                    "This environment gives its action mask only with each step, and the last one "
                    "came before the Agent was made or the state was set. Make it before reset, or "
                    "pass action_masks= to act, or the observation if that holds the mask."
                )
            info = {"action_mask": mask}
        return self.model.current_state(self._recorder.observation, info)

    def episode(self) -> Hashable:
        """Include the profile's version, since earlier states may lack what a step needs."""
        changes = self._constants and self._constants.changes
        return super().episode(), self.model.clone.profile.version, changes

    def is_showing(self, observation: object) -> bool:
        """Where the present observation is not known, take this one for it."""
        recorder = self._recorder
        if not recorder.has_observation or self._is_edited():
            if not same_observation(observation, recorder.observation):
                recorder.observation, recorder.info = observation, {}
            self.after_record()
            return True
        # A state that was set by hand is usually an attribute, and shown as it is.
        candidates = [recorder.observation, *vars(self._base).values()]
        return any(same_observation(observation, each) for each in candidates)

    def run_search(self, seed: int, search: Callable[[], Decision]) -> Decision:
        recorder = self._recorder
        try:
            if self._validation.profile is None:  # The checks had to wait for an episode.
                self._accept(validate(self.model, (recorder.observation, recorder.info)))
            if self._constants:
                self._constants.before_search()
            decision = super().run_search(seed, search)
        except Exception as error:
            if "NoneType" in str(error) and not recorder.has_observation and self._can_step():
                raise ValueError(NO_OBSERVATION) from error
            if recorder.resets or recorder.has_observation or self._can_step():
                raise
            raise gym.error.ResetNeeded(
                f"{self.model.name} could not be stepped from its present state ({error!r}), and "
                "the Agent has not seen it reset. Call env.reset() first."
            ) from error
        if self._constants:
            self._constants.after_steps(self.model.clone.working.base)
        return decision

    def _is_edited(self) -> bool:
        return bool(self._state_watch and self._state_watch.changed_names())

    def _can_step(self) -> bool:
        """Return whether a step from the present state works, or is refused for its own reason."""
        model, rng = self.model, np.random.default_rng(0)
        try:
            model.simulating(0, lambda: model.play(model.random_action(self.state(), rng)))
        except Exception as error:
            return isinstance(error, RefusalError) and not error.__cause__
        return True

    def _accept(self, validation: Validation) -> None:
        self._validation, self.is_exact = validation, not validation.inexact
        self.sees_full_state = not self.model.resample or bool(validation.foresight)
        self._recorder.is_permanent |= validation.has_step_masks
        if validation.last_reset and not self._recorder.has_observation:
            self._recorder.observation, self._recorder.info = pickle.loads(validation.last_reset)

    def _as_step(self, result: StepResult, predicted: Step) -> Step:
        observation, reward, terminated, truncated, _ = result
        # The clone treats a time limit as a horizon, and not as the end of the episode.
        is_out_of_time = truncated and self.steps_left() == 0
        ended = predicted[2] if is_out_of_time and not terminated else bool(terminated or truncated)
        reward = self.model.reward_sign * self.model.reward_as_float(reward)
        return ClonedState(observation, None), reward, ended


class PettingZooBinding(CloneBinding):
    """A binding to a clone of a PettingZoo game."""

    kind = "snapshot"
    model: PettingZooModel
    _latest: object = None  # The observation after the last step, if that was checked.

    def __init__(self, env: Any, options: AgentOptions) -> None:
        model = self.model = PettingZooModel(env, options)
        self._game, self.actions = env.unwrapped, model.legality.actions
        self.is_exact = not model.findings.inexact
        self.sees_full_state = not options.resample or bool(model.findings.foresight)
        self._record(self._game)

    def state(self, mask: object = None) -> ClonedState:
        check_is_playing(self._game)
        return self.model.current_state()

    def is_over(self) -> bool:
        return hasattr(self._game, "agent_selection") and is_over(self._game)

    def is_showing(self, observation: object) -> bool:
        is_latest = self._latest is not None and same_observation(observation, self._latest)
        return is_latest or same_observation(observation, self.state().observation)

    def before_step(self, action: object) -> AfterStep | None:
        self._latest = None
        return super().before_step(action)

    def after_record(self) -> None:
        self._latest = None

    def _as_step(self, result: StepResult, predicted: Step) -> Step:
        game, ended = self._game, self.is_over()
        self._latest = self.model.current_state().observation  # The real `observe` might change it.
        return ClonedState(self._latest, None), self.model.as_reward(rewards_in(game)), ended
