"""What acts in an episode without planning: a policy, or chance."""

import copy
import inspect
from typing import Any

import numpy as np

from mcts_gym.cloning.legality import legality_of
from mcts_gym.experiments.policies.frames import FrameStack
from mcts_gym.experiments.policies.policy import (
    PackedPolicy,
    Policy,
    mask_of,
    space_seen_by,
)
from mcts_gym.experiments.setup.games import BareEnv
from mcts_gym.experiments.setup.specs import option_names
from mcts_gym.gym_tools.actions import ActionSet
from mcts_gym.gym_tools.wrappers import WrapperChain

_OFFERED = ("state", "episode_start", "deterministic", "action_masks")


class PolicyActor:
    """Any object with ``predict``. It gets those of Stable-Baselines3's arguments that it takes."""

    def __init__(self, policy: Any, env: Any) -> None:
        # A copy, so that nothing it remembers carries over from one episode to the next.
        self.policy = (
            policy.unpacked() if isinstance(policy, PackedPolicy) else copy.deepcopy(policy)
        )
        self._env, self._memory, self._is_first = env, None, True
        self._space = space_seen_by(self.policy, env.observation_space)
        self._sees_inner = self._space is not env.observation_space
        self._frames: FrameStack | None = None
        if isinstance(policy, PackedPolicy) and policy.frames > 1:
            self._stack_frames(policy.frames)
        taken = option_names(self.policy.predict)
        first = next(iter(inspect.signature(self.policy.predict).parameters), None)
        self._accepted = [n for n in _OFFERED if (taken is None or n in taken) and n != first]

    def act(self, observation: Any, info: dict[str, Any]) -> Any:
        mask = mask_of(self._env, observation, info)
        if self._sees_inner:
            observation = observation["observation"]
        if self._frames:
            observation = self._frames.add(self._normalise(observation))
        values = self._memory, np.array([self._is_first]), True, mask
        result = self._predict(observation, dict(zip(_OFFERED, values, strict=True)))
        is_pair = isinstance(result, tuple) and len(result) == 2
        (action, self._memory), self._is_first = result if is_pair else (result, None), False
        is_number = self._env.action_space.shape == () and not isinstance(
            self._env.unwrapped, BareEnv
        )
        return np.asarray(action).item() if is_number else action

    def forget(self) -> None:
        """What it has seen, as at the start of an episode."""
        self._memory, self._is_first = None, True
        if self._frames:
            self._frames.clear()

    def _stack_frames(self, frames: int) -> None:
        space, statistics = self._space, self.policy.normalize
        self._frames, self._normalise = FrameStack(space, frames), lambda same: same
        if statistics is not None and statistics.observation_space == space:
            # They are of single frames, as in the RL Zoo, so they apply before the stack.
            self.policy, self._normalise = Policy(self.policy.model), statistics.normalize_obs

    def _predict(self, observation: Any, offered: dict[str, Any]) -> Any:
        while True:
            try:
                return self.policy.predict(observation, **{n: offered[n] for n in self._accepted})
            except TypeError as error:  # It may pass **kwargs on to something that takes fewer.
                refused = [n for n in self._accepted if f"keyword argument '{n}'" in str(error)]
                if not refused:
                    raise
                self._accepted.remove(refused[0])


class RandomActor:
    """`RandomPlay` in the real environment, which therefore need not be cloned."""

    def __init__(self, env: Any, seed: int, legal_actions: Any = None) -> None:
        self._layers, self._rng = WrapperChain(env).all_layers, np.random.default_rng(seed)
        self._legality = legality_of(ActionSet(env.action_space), self._layers, legal_actions)

    def act(self, observation: Any, info: dict[str, Any]) -> Any:
        offered = self._legality.legal(self._layers, observation, info)
        if offered is not None and not offered:
            raise ValueError("No action is legal, but the episode has not ended.")
        return self._legality.actions.to_env(self._legality.draw(self._layers, offered, self._rng))
