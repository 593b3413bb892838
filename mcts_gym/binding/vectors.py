"""Vector environments: the environments inside them, and their batches."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import concatenate, create_empty_array

from mcts_gym.gym_tools.wrappers import has_class_in

_PASSIVE = {
    "gymnasium": {"DictInfoToList", "HumanRendering", "RecordEpisodeStatistics", "RecordVideo"},
    "stable_baselines3": {"VecCheckNan", "VecMonitor", "VecVideoRecorder"},
}
# VecNormalize also scales rewards, but by a positive number, which leaves the best plan alone.
_OBSERVATION_ONLY = {
    "stable_baselines3": {"VecExtractDictObs", "VecFrameStack", "VecNormalize", "VecTransposeImage"}
}


class Members(NamedTuple):
    """The environments in a vector, or a lone environment."""

    envs: list[gym.Env]
    is_vector: bool
    changes_observations: bool


def members_of(env: Any) -> Members:
    """Look through a vector's wrappers, refusing those that change the problem."""
    if not hasattr(env, "num_envs") or isinstance(env, gym.Env):
        return Members([env], is_vector=False, changes_observations=False)
    changes_observations = False
    while inner := vars(env).get("venv") or vars(env).get("env"):
        is_observer = isinstance(env, gym.vector.VectorObservationWrapper)
        if is_observer or has_class_in(env, _OBSERVATION_ONLY):
            changes_observations = True
        elif not has_class_in(env, _PASSIVE):
            raise ValueError(
                f"{type(env).__name__} acts on the whole batch, so it cannot be planned through. "
                "Wrap each environment instead, or bind the agent to the vector inside it."
            )
        env = inner
    if not isinstance(vars(env).get("envs"), list):
        raise ValueError(
            f"The environments of {type(env).__name__} are out of reach, so their states cannot "
            "be cloned. Use gym.make_vec(..., vectorization_mode='sync') or DummyVecEnv."
        )
    return Members(env.envs, is_vector=True, changes_observations=changes_observations)


def stack_actions(actions: list[Any], env: object) -> object:
    """Batch actions. Gymnasium stacks each part of one, and Stable-Baselines3 does not."""
    if not isinstance(actions[0], dict | tuple):
        return np.array(actions)
    if space := getattr(env, "single_action_space", None):
        batch: Any = create_empty_array(space, len(actions))
        return concatenate(space, actions, batch)
    return np.fromiter(actions, object, len(actions))


def is_batch(observation: object, space: Any) -> bool:
    """Return whether an observation has a batch axis, as Stable-Baselines3 gives one."""
    if isinstance(observation, Mapping) and hasattr(space, "spaces"):
        known = (key for key in observation if key in space.spaces)
        return any(is_batch(observation[key], space[key]) for key in known)
    if isinstance(observation, tuple) and hasattr(space, "spaces"):
        return any(map(is_batch, observation, space.spaces))
    shape = getattr(space, "shape", None)
    if shape is None or not isinstance(observation, np.ndarray | list):
        return False
    try:
        return np.ndim(observation) == len(shape) + 1
    except ValueError:  # It is ragged.
        return False


def row_of(batch: Any, at: int, count: int) -> Any:
    """Return one environment's part of a batch of observations or masks."""
    if batch is None:
        return None
    if isinstance(batch, Mapping):
        return {key: row_of(part, at, count) for key, part in batch.items()}
    if isinstance(batch, tuple) and not isinstance(batch[0], str):
        return tuple(row_of(part, at, count) for part in batch)
    if np.ndim(batch) == 0 or len(batch) != count:
        raise ValueError(
            f"Expected a batch for {count} environment(s), not one of shape {np.shape(batch)}."
        )
    return batch[at]
