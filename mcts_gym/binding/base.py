"""What an agent needs to know of a live environment."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeVar

import gymnasium as gym
import numpy as np

from mcts_gym.cloning.objects.compare import deep_equal
from mcts_gym.envs.base import EpisodeEnv, ModelEnv
from mcts_gym.gym_tools.actions import ActionSet
from mcts_gym.gym_tools.recorder import StepRecorder
from mcts_gym.gym_tools.wrappers import WrapperChain
from mcts_gym.model.protocol import State

Result = TypeVar("Result")


class Binding(ABC):
    """What an agent needs to know of the environment that it acts in.

    Attributes:
        kind: How the model was come by: see `Agent.model_kind`.
        is_exact: False if the model is known to differ from the environment.
    """

    kind: str
    actions: ActionSet
    resets_itself, is_exact = False, True

    @property
    @abstractmethod
    def model(self) -> Any: ...

    @abstractmethod
    def state(self, mask: Any = None) -> State:
        """The present state. `mask` is used where the environment's own has not been seen."""

    @abstractmethod
    def is_over(self) -> bool: ...

    @abstractmethod
    def observe(self, state: State) -> Any:
        """What an agent would see in one of the model's states."""

    @abstractmethod
    def is_showing(self, observation: Any) -> bool:
        """False only if the observation is certainly not the present one."""

    def current(self, states_are_read: bool) -> "Binding":
        """The binding to use now, given whether users' code is going to read its states."""
        return self

    def steps_left(self) -> int | None:
        return None

    def episode(self) -> Hashable:
        """Changes at each reset, and whenever else earlier states stop being comparable."""
        return 0

    def run_search(self, seed: int, work: Callable[[], Result]) -> Result:
        """Do work that calls `state` and the model."""
        return work()


class GymBinding(Binding):
    def __init__(self, env: gym.Env, chain: WrapperChain, records_steps: bool) -> None:
        self._chain, self._base = chain, chain.base
        self._recorder = StepRecorder.attach(env, self) if records_steps else None
        self.actions, self.resets_itself = ActionSet(env.action_space), chain.resets_itself

    def steps_left(self) -> int | None:
        return self._chain.steps_left()

    def episode(self) -> Hashable:
        return self._recorder.resets if self._recorder else 0

    def is_over(self) -> bool:
        if self._recorder:
            self._recorder.reinstall_if_removed()
        if self._chain.awaits_first_reset():
            raise gym.error.ResetNeeded("There is nothing to plan yet: call env.reset() first.")
        left = self.steps_left()
        return (left is not None and left <= 0) or (
            self._recorder is not None and self._recorder.finished
        )

    def is_showing(self, observation: Any) -> bool:
        if (
            self._recorder
            and self._recorder.has_observation
            and same_observation(observation, self._recorder.observation)
        ):
            return True
        try:
            return same_observation(observation, self.observe(self.state()))
        except ValueError:  # The wrappers' observations depend on the past.
            return not (self._recorder and self._recorder.has_observation)


def same_observation(given: Any, known: Any) -> bool:
    """Up to the rounding of a vector environment's buffers."""
    if given is known:
        return True
    if isinstance(known, Mapping):
        is_alike = isinstance(given, Mapping) and given.keys() == known.keys()
        return is_alike and all(same_observation(given[key], known[key]) for key in known)
    if isinstance(known, tuple) and isinstance(given, tuple):
        return len(given) == len(known) and all(map(same_observation, given, known))
    return _same_numbers(given, known) or (type(given) is type(known) and deep_equal(given, known))


def _same_numbers(given: Any, known: Any) -> bool:
    try:
        ours, theirs = np.ravel(known), np.ravel(given)
        if ours.dtype.kind not in "fiub":
            return ours.dtype != object and bool(np.array_equal(ours, theirs))
        return ours.shape == theirs.shape and np.allclose(theirs, ours, 1e-5, 1e-7, equal_nan=True)
    except (TypeError, ValueError, RuntimeError):
        return False


def plays_its_model(base: Any) -> bool:
    return (
        isinstance(base, EpisodeEnv)
        and type(base).step is EpisodeEnv.step
        and getattr(type(base), "action_masks", None) in (None, ModelEnv.action_masks)
        and "step" not in vars(base)
    )
