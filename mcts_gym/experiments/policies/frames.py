"""Giving a policy its last few observations at once, as `VecFrameStack` did in its training."""

from typing import Any

import gymnasium as gym
import numpy as np

from mcts_gym.experiments.policies.archives import import_sb3
from mcts_gym.experiments.policies.networks.view import stacked

MAX_FRAMES = 1_000


def frames_of(model: Any) -> int:
    """Of the stack that a live model trains in. A saved one records it only if `train` made it."""
    envs, frames = model.get_env(), 1
    while hasattr(envs, "venv"):
        frames *= getattr(vars(envs).get("stacked_obs"), "n_stack", 1)
        envs = envs.venv
    return int(getattr(model, "frame_stack", frames))


class FrameStack:
    """For one episode."""

    def __init__(self, space: gym.Space, frames: int) -> None:
        if not isinstance(space, gym.spaces.Box | gym.spaces.Dict):
            raise ValueError(f"frame_stack needs Box or Dict observations, not {space}.")
        kind = import_sb3("stable_baselines3.common.vec_env.StackedObservations")
        self._stack = kind(1, frames, space)
        self.space = self._stack.stacked_observation_space

    def clear(self) -> None:
        parts = getattr(self._stack, "sub_stacked_observations", {None: self._stack})
        for part in parts.values():
            part.stacked_obs[...] = 0

    def add(self, observation: Any) -> Any:
        batch = self._stack.update(stacked([observation]), np.zeros(1, bool), [{}])[0]
        if isinstance(batch, dict):
            return {name: part[0].copy() for name, part in batch.items()}
        return batch[0].copy()


def stacking_advice(own: gym.Space, given: gym.Space) -> str:
    """For a model whose observations have the size of several of the environment's."""
    try:
        frames, rest = divmod(gym.spaces.flatdim(own), gym.spaces.flatdim(given))
    except (ValueError, NotImplementedError):
        return ""
    if rest or frames < 2:
        return ""
    return f" If it was trained in a VecFrameStack, give it frame_stack={frames}."
