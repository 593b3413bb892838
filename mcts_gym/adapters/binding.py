"""A live environment, tied to the best model that there is for it."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import gymnasium as gym
import numpy as np

from mcts_gym.adapters.actions import ActionSet
from mcts_gym.adapters.cloning.clone import Clone, Hooks
from mcts_gym.adapters.cloning.env_model import EnvModel, Resample
from mcts_gym.adapters.cloning.fidelity import check_fidelity
from mcts_gym.adapters.cloning.model import simulating
from mcts_gym.adapters.petting_zoo import PettingZooModel
from mcts_gym.adapters.tap import Tap, own_attributes
from mcts_gym.adapters.toy_text import ToyTextModel, why_table_is_not_enough
from mcts_gym.adapters.wrappers import Chain
from mcts_gym.core.model import State
from mcts_gym.envs.base import ModelEnv

Result = TypeVar("Result")


class Options(NamedTuple):
    hooks: Hooks | None = None
    resample: Resample | None = None
    skip_wrappers: tuple[type, ...] = ()


class Binding(ABC):
    """What an agent needs to know of the environment that it acts in.

    Attributes:
        kind: How the model was come by: "built-in", "table", "hooks" or "snapshot".
    """

    kind: str
    actions: ActionSet
    resets_itself = False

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

    def steps_left(self) -> int | None:
        return None

    def episode(self) -> int:
        """Changes at each reset, and whenever else earlier states stop being comparable."""
        return 0

    def simulating(self, seed: int, work: Callable[[], Result]) -> Result:
        """Do work that calls `state` and the model."""
        return work()


class GymBinding(Binding):
    def __init__(self, env: gym.Env, chain: Chain, tapped: bool) -> None:
        self._chain, self._base = chain, chain.base
        self._tap = Tap.on(env) if tapped else None
        self.actions, self.resets_itself = ActionSet(env.action_space), chain.resets_itself

    def steps_left(self) -> int | None:
        return self._chain.steps_left()

    def episode(self) -> int:
        return self._tap.resets if self._tap else 0

    def is_over(self) -> bool:
        if self._chain.awaits_first_reset():
            raise gym.error.ResetNeeded("There is nothing to plan yet: call env.reset() first.")
        left = self.steps_left()
        return (left is not None and left <= 0) or (self._tap is not None and self._tap.finished)

    def is_showing(self, observation: Any) -> bool:
        if self._tap and self._tap.has_seen and _same(observation, self._tap.observation):
            return True
        try:
            return _same(observation, self.observe(self.state()))
        except ValueError:  # The wrappers' observations depend on the past.
            return not (self._tap and self._tap.has_seen)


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


class ClonedBinding(GymBinding):
    _tap: Tap

    def __init__(self, env: gym.Env, chain: Chain, options: Options) -> None:
        super().__init__(env, chain, tapped=True)
        hooks = options.hooks or _own_hooks(chain.base)
        self.kind = "hooks" if hooks else "snapshot"
        clone = Clone(chain.layers, hooks, chain.bypassed)
        self._model = EnvModel(clone, self.actions, options.resample)
        self._masks_in_passing = check_fidelity(clone, self.actions)
        if not self._tap.has_seen and not chain.awaits_first_reset():
            simulating(clone, 0, self._recall_reset)

    @property
    def model(self) -> Any:
        return self._model

    def state(self, mask: Any = None) -> State:
        info: Mapping[str, Any] = self._tap.info
        if self._masks_in_passing and not self._tap.has_seen:
            if mask is None:
                raise ValueError(
                    "This environment gives its action mask only with each step, and the last one "
                    "came before the Agent was made. Make it before reset, or pass action_masks=."
                )
            info = {"action_mask": mask}
        return self._model.current_state(self._tap.observation, info)

    def episode(self) -> int:
        clone = self._model.clone
        return super().episode() + clone.arrays.version + clone.constants.version

    def observe(self, state: State) -> Any:
        return state.observation

    def is_showing(self, observation: Any) -> bool:
        if not self._tap.has_seen:
            return True
        # A state that was set by hand is usually an attribute, and shown as it is.
        candidates = [self._tap.observation, *own_attributes(self._base).values()]
        return any(_same(observation, each) for each in candidates)

    def simulating(self, seed: int, work: Callable[[], Result]) -> Result:
        return simulating(self._model.clone, seed, work)

    def _recall_reset(self) -> None:
        """Learn what a seeded reset returned before the tap was there, if no step has followed."""
        clone = self._model.clone
        with contextlib.suppress(Exception):  # Perhaps it has not been reset at all.
            now, seed = self._model.capture(), self._base._np_random_seed
            observation, info = clone.layers[0].reset(seed=seed)
            clone.layers[-1]._np_random = clone.rng
            if clone.freeze() == now:
                self._tap.observation, self._tap.info = observation, info


class PettingZooBinding(Binding):
    kind = "snapshot"

    def __init__(self, env: Any) -> None:
        self._env, self._model = env, PettingZooModel(env)
        self.actions = ActionSet(env.action_space(env.possible_agents[0]))

    @property
    def model(self) -> Any:
        return self._model

    def state(self, mask: Any = None) -> State:
        return self._model.current_state()

    def is_over(self) -> bool:
        return not self.state().actions

    def observe(self, state: State) -> Any:
        return state.observation

    def is_showing(self, observation: Any) -> bool:
        return _same(observation, self._env.observe(self._env.agent_selection))

    def simulating(self, seed: int, work: Callable[[], Result]) -> Result:
        return simulating(self._model.clone, seed, work)


def bind(env: Any, options: Options) -> Binding:
    if hasattr(env, "possible_agents") and hasattr(env, "agent_iter"):
        if any(options):
            raise ValueError("Hooks and skip_wrappers are for Gymnasium environments only.")
        game = getattr(env, "game", None)
        if env is env.unwrapped and isinstance(game, ModelEnv):
            return BuiltInAECBinding(game, Chain(game), tapped=False)
        return PettingZooBinding(env)
    if not isinstance(env, gym.Env):
        raise TypeError(
            f"Expected a Gymnasium environment, a vector of them or a PettingZoo AEC game, not "
            f"{env!r}. Make one with gym.make; for a model, call planner.plan(model, state)."
        )
    chain = Chain(env, options.skip_wrappers)
    if options.hooks or options.resample or not has_exact_model(chain):
        return ClonedBinding(env, chain, options)
    if isinstance(chain.base, ModelEnv):
        return BuiltInBinding(env, chain, tapped=chain.changes_observations)
    return TableBinding(env, chain)


def has_exact_model(chain: Chain) -> bool:
    """Whether there is a compiled model, which also gives its probabilities."""
    is_built_in = _plays_its_model(chain.base) and not chain.changes_problem
    return is_built_in or why_table_is_not_enough(chain) is None


def _plays_its_model(base: Any) -> bool:
    return (
        isinstance(base, ModelEnv)
        and (type(base).step, type(base).action_masks) == (ModelEnv.step, ModelEnv.action_masks)
        and "step" not in own_attributes(base)
    )


def _own_hooks(base: Any) -> Hooks | None:
    if _plays_its_model(base):
        return Hooks(lambda env: env.state, lambda env, state: setattr(env, "state", state))
    if callable(getattr(base, "get_state", None)) and callable(getattr(base, "set_state", None)):
        return Hooks(lambda env: env.get_state(), lambda env, state: env.set_state(state))
    return None


def _same(given: Any, known: Any) -> bool:
    """Up to the rounding of a vector environment's buffers."""
    if isinstance(known, Mapping):
        is_alike = isinstance(given, Mapping) and given.keys() == known.keys()
        return is_alike and all(_same(given[key], known[key]) for key in known)
    if isinstance(known, tuple) and isinstance(given, tuple):
        return len(given) == len(known) and all(map(_same, given, known))
    try:
        ours, theirs = np.ravel(known), np.ravel(given)
        if ours.dtype.kind not in "fiub":
            return bool(np.array_equal(ours, theirs))
        return ours.shape == theirs.shape and np.allclose(theirs, ours, 1e-5, 1e-7, equal_nan=True)
    except (TypeError, ValueError):
        return False
