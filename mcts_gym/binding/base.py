"""What an agent needs to know of a live environment."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Discrete

from mcts_gym.cloning.objects.compare import deep_equal
from mcts_gym.envs.base import EpisodeEnv, ModelEnv
from mcts_gym.gym_tools.actions import ActionSet
from mcts_gym.gym_tools.recorder import StepRecorder
from mcts_gym.gym_tools.wrappers import WrapperChain, reset_needed, step_of
from mcts_gym.model.histories import HistoryModel, hidden_part
from mcts_gym.model.protocol import State, listed_actions
from mcts_gym.runtime.budget import Cost
from mcts_gym.runtime.decision import Decision


class Binding(ABC):
    """Holds an environment's model, and reads its present state as a state of that model."""

    kind: str  # See `Agent.model_kind`.
    model: Any
    actions: ActionSet
    resets_itself = False
    sees_full_state = True
    is_exact = True  # False once the model is known to differ from the environment.

    @abstractmethod
    def state(self, mask: object = None) -> State:
        """Return the present state. `mask` serves if the environment's own was not seen."""

    @abstractmethod
    def is_over(self) -> bool: ...

    @abstractmethod
    def observe(self, state: State) -> object:
        """Return what an agent would see in one of the model's states."""

    @abstractmethod
    def is_showing(self, observation: object) -> bool:
        """Return False only if an observation is certainly not the present one."""

    def mask_of(self, state: State) -> np.ndarray | None:
        """Return which of a Discrete space's actions are legal in one of the model's states."""
        if not self.actions.is_discrete:
            return None
        model = self.model.hidden_model if isinstance(self.model, HistoryModel) else self.model
        return np.isin(self.actions.ranges[0] or (), listed_actions(model, hidden_part(state)))

    def __getstate__(self) -> dict[str, object]:
        """Keep only what `observe` and `mask_of` need, which is all that a worker calls."""
        needed = "actions", "model", "_model", "_base", "_wrappers", "_has_model"
        return {name: value for name, value in vars(self).items() if name in needed}

    def current(self, states_are_read: bool) -> "Binding":
        """Return the binding to use now, given whether users' code will read its states."""
        return self

    def warn_of_foresight(self) -> None:  # noqa: B027
        """Warn if a compiled model shows what observations hide. A clone has checks of its own."""

    def is_outdated(self) -> bool:
        """Return whether the environment has changed so that it must be bound again."""
        return False

    def steps_left(self) -> int | None:
        return None

    def episode(self) -> Hashable:
        """Return a value that changes whenever earlier states stop being comparable."""
        return 0

    def prepare(self, budget: Cost, rng: np.random.Generator) -> Cost:
        """Do what must come before `state`, within a move's budget, and return what that took."""
        return Cost()

    def run_search(self, seed: int, search: Callable[[], Decision]) -> Decision:
        """Run a search, which calls `state` and then samples the model."""
        return search()


class GymBinding(Binding):
    """A binding to a Gymnasium environment, whose wrappers may limit its time."""

    def __init__(self, env: gym.Env, chain: WrapperChain, records_steps: bool) -> None:
        self._env, self._chain, self._base = env, chain, chain.base
        self._recorder = StepRecorder.attach(env, self) if records_steps else None
        self.actions, self.resets_itself = ActionSet(env.action_space), chain.resets_itself

    def is_outdated(self) -> bool:
        space = self._env.action_space
        return space is not self.actions.space and space != self.actions.space

    def steps_left(self) -> int | None:
        return self._chain.steps_left()

    def episode(self) -> Hashable:
        return self._recorder.resets if self._recorder else 0

    def is_over(self) -> bool:
        if self._recorder:
            self._recorder.reinstall_if_removed()
        if self._chain.awaits_first_reset():
            raise reset_needed()
        left, is_finished = self.steps_left(), bool(self._recorder and self._recorder.finished)
        return is_finished or (left is not None and left <= 0)

    def is_showing(self, observation: object) -> bool:
        recorded = self._recorder.observation if self._recorder else None
        if recorded is not None and same_observation(observation, recorded):
            return True
        try:
            return same_observation(observation, self.observe(self.state()))
        except ValueError:  # The wrappers' observations depend on the past.
            return recorded is None


def same_observation(given: Any, known: Any) -> bool:
    """Compare two observations, up to the rounding of a vector environment's buffers."""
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


def is_unmodified_built_in(base: gym.Env) -> bool:
    """Return whether an environment is one of ours, with its `step` and actions unchanged."""
    return (
        isinstance(base, EpisodeEnv)
        and step_of(base) is EpisodeEnv.step
        and getattr(type(base), "action_masks", None) in (None, ModelEnv.action_masks)
        and not (isinstance(base, ModelEnv) and base.action_space != Discrete(base._actions))
    )
