"""Reaching the environments inside a vector environment."""

from typing import Any, NamedTuple

import gymnasium as gym

from mcts_gym.gym_tools.wrappers import is_among

_ONLOOKERS = {
    "gymnasium": {"DictInfoToList", "HumanRendering", "RecordEpisodeStatistics", "RecordVideo"},
    "stable_baselines3": {"VecCheckNan", "VecMonitor", "VecVideoRecorder"},
}
# VecNormalize also scales rewards, but by a positive number, which leaves the best plan alone.
_OBSERVERS = {
    "stable_baselines3": {"VecExtractDictObs", "VecFrameStack", "VecNormalize", "VecTransposeImage"}
}


class Members(NamedTuple):
    envs: list[Any]
    is_vector: bool
    changes_observations: bool


def members_of(env: Any) -> Members:
    if not hasattr(env, "num_envs") or isinstance(env, gym.Env):
        return Members([env], is_vector=False, changes_observations=False)
    changes_observations = False
    while inner := vars(env).get("venv") or vars(env).get("env"):
        if isinstance(env, gym.vector.VectorObservationWrapper) or is_among(env, _OBSERVERS):
            changes_observations = True
        elif not is_among(env, _ONLOOKERS):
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
