"""What a policy is shown: batches, stacked frames and masks, in the spaces that it knows."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import gymnasium as gym
import numpy as np

from mcts_gym.experiments.policies.archives import import_sb3

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm

MAX_FRAMES = 1_000


class Predictor(Protocol):
    """Any object that chooses actions as a Stable-Baselines3 model does."""

    def predict(self, *arguments: Any, **options: Any) -> Any: ...


def frames_of(model: "BaseAlgorithm") -> int:
    """Return how many frames a model's training stacks. A file says only if `train` made it."""
    envs, frames = model.get_env(), 1
    while hasattr(envs, "venv"):
        frames *= getattr(vars(envs).get("stacked_obs"), "n_stack", 1)
        envs = envs.venv
    return int(getattr(model, "frame_stack", frames))


class FrameStack:
    """The last few observations of one episode, stacked as `VecFrameStack` does."""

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

    def add(self, observation: object) -> object:
        """Add an observation, and return the stack."""
        batch = self._stack.update(stacked([observation]), np.zeros(1, bool), [{}])[0]
        if isinstance(batch, dict):
            return {name: part[0].copy() for name, part in batch.items()}
        return batch[0].copy()


def _frame_stack_hint(own: gym.Space, given: gym.Space) -> str:
    """Suggest `frame_stack` if a model's observations have the size of several given ones."""
    try:
        frames, rest = divmod(gym.spaces.flatdim(own), gym.spaces.flatdim(given))
    except (ValueError, NotImplementedError):
        return ""
    if rest or frames < 2:
        return ""
    return f" If it was trained in a VecFrameStack, give it frame_stack={frames}."


def stacked(observations: Sequence[Any]) -> Any:
    """Return observations as one batch, part by part if they are dicts or tuples."""
    if isinstance(observations[0], Mapping):
        return {key: stacked([each[key] for each in observations]) for key in observations[0]}
    if isinstance(observations[0], tuple):
        return tuple(map(stacked, zip(*observations, strict=True)))
    return np.stack(observations)


def mask_of(env: gym.Env, observation: object, info: dict) -> np.ndarray | None:
    """Return the mask of the legal actions, from wherever the environment gives one."""
    if env.has_wrapper_attr("action_masks"):
        return env.get_wrapper_attr("action_masks")()
    seen = observation if isinstance(observation, Mapping) else {}
    return info.get("action_mask", seen.get("action_mask"))


def space_seen_by(policy: Predictor, space: gym.Space) -> gym.Space:
    """Return the part of the observation space that a policy takes.

    PettingZoo puts a mask beside each observation, and policies are often trained without it.
    """
    if not isinstance(space, gym.spaces.Dict) or set(space) != {"observation", "action_mask"}:
        return space
    takes_array = isinstance(getattr(policy, "observation_space", None), gym.spaces.Box)
    return space["observation"] if takes_array else space


def check_spaces(policy: Predictor, env: gym.Env, name: str, seen: gym.Space | None = None) -> None:
    """Refuse a policy that was made for other spaces.

    `seen` is what it will be shown, if that is not the environment's observations.
    """
    seen = env.observation_space if seen is None else seen
    for kind, wanted in (("observation_space", seen), ("action_space", env.action_space)):
        own = getattr(policy, kind, None)
        if own is not None and not _is_taken_for(own, wanted):
            raise ValueError(
                f"{name} was made for the {kind.replace('_', ' ')} {own}, but this environment's "
                f"is {wanted}. Use the environment and the options that it was trained with."
                + (_frame_stack_hint(own, env.observation_space) if wanted is seen else "")
            )
    if hasattr(policy, "num_timesteps"):
        check_numbered_from_zero(seen, env.action_space)


def check_numbered_from_zero(observations: gym.Space, actions: gym.Space) -> None:
    """Refuse a space that starts elsewhere, since Stable-Baselines3 ignores its start."""
    parts = observations.values() if isinstance(observations, gym.spaces.Dict) else [observations]
    for space in (*parts, actions):
        if np.any(getattr(space, "start", 0)):
            kind = "Action" if space is actions else "Observation"
            raise ValueError(
                f"Stable-Baselines3 numbers {space} from 0, whatever its start. Shift it to start "
                f"there, with gymnasium.wrappers.Transform{kind}."
            )


def _is_taken_for(own: gym.Space, given: gym.Space) -> bool:
    """Return whether two spaces are equal, but for images that Stable-Baselines3 transposes."""
    if isinstance(own, gym.spaces.Dict) and isinstance(given, gym.spaces.Dict):
        return set(own) == set(given) and all(_is_taken_for(own[n], given[n]) for n in own)
    if isinstance(own, gym.spaces.Box) and len(own.shape) == 3 and given.shape:
        return own.shape in (given.shape, given.shape[-1:] + given.shape[:-1])
    return bool(own == given)
