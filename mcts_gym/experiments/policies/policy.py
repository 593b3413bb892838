"""Trained Stable-Baselines3 policies: saving, loading, and asking them about observations."""

import functools
import inspect
import pickle
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import gymnasium as gym
import numpy as np

from mcts_gym.arguments import check_int
from mcts_gym.experiments.files import as_bytes, write_files
from mcts_gym.experiments.policies.archives import archive_path, load_model, statistics_path
from mcts_gym.experiments.policies.observations import MAX_FRAMES, frames_of, stacked
from mcts_gym.experiments.policies.zoo import ZooRun, model_in, run_of
from mcts_gym.experiments.trials.fingerprint import digest_of, fingerprint, key_of
from mcts_gym.introspect.libraries import warn

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm
    from stable_baselines3.common.policies import BasePolicy
    from stable_baselines3.common.vec_env import VecNormalize
    from torch import Tensor

STATISTICS_WARNING = (
    "was trained inside VecNormalize, whose statistics were not found, so it gets raw observations "
    "and may play badly. Name their file, as in policy:path=model.zip,normalize=stats.pkl or "
    "load_policy(path, normalize)."
)
_REWARD_SCALE_WARNING = (
    "This policy's VecNormalize has training and norm_reward off, as for an evaluation. If it was "
    "trained with norm_reward on, set that to True again, or its values are in the wrong units."
)
_STATISTICS = ("obs_rms", "ret_rms", "norm_obs", "clip_obs")


class Policy:
    """A Stable-Baselines3 model together with its `VecNormalize` statistics, if it has any.

    Attributes:
        model: The model itself.
        normalize: The statistics, or None.
    """

    _run: ZooRun | None = None

    def __init__(self, model: "BaseAlgorithm", normalize: "VecNormalize | None" = None) -> None:
        self.model, self.normalize = model, normalize or model.get_vec_normalize_env()
        self.observation_space, self.action_space = model.observation_space, model.action_space
        self.num_timesteps = model.num_timesteps
        if self.normalize is not None:  # Once loaded, it lacks what its pickling expects to delete.
            for name in ("class_attributes", "returns"):
                vars(self.normalize).setdefault(name, {})
        self._takes_masks = "action_masks" in inspect.signature(model.predict).parameters

    def predict(
        self,
        observation: object,
        state: tuple[np.ndarray, ...] | None = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = False,
        action_masks: np.ndarray | None = None,
    ) -> tuple[np.ndarray, tuple[np.ndarray, ...] | None]:
        """Call the model's `predict` on a raw observation. Only MaskablePPO heeds the masks."""
        masks = {"action_masks": action_masks} if self._takes_masks else {}
        observation = self._normalized(observation)
        return self.model.predict(observation, state, episode_start, deterministic, **masks)

    def assess(self, observations: Sequence[object]) -> tuple[np.ndarray, np.ndarray]:
        """Return each observation's value in the environment's units, and its action scores.

        Scores are log-probabilities for an actor-critic, and action values for DQN. SAC's and TD3's
        value is their critics' lowest for the actor's action.
        """
        return self.assess_batch(stacked(observations))

    def assess_batch(self, observations: object) -> tuple[np.ndarray, np.ndarray]:
        """Do as `assess` does, for observations that are already one batch."""
        import torch

        check_can_assess(self)
        network = self.model.policy
        if network.training:  # Or dropout and batch normalisation would still be learning.
            network.set_training_mode(False)
        with torch.no_grad():
            batch = network.obs_to_tensor(self._normalized(observations))[0]
            outputs = _values_and_scores(network, batch)
        values, scores = (each.cpu().numpy().astype(float) for each in outputs)
        return values * self.reward_scale, scores

    @property
    def reward_scale(self) -> float:
        """What rewards were divided by in training."""
        if self.normalize is None:
            return 1.0
        if not self.normalize.norm_reward:
            if not self.normalize.training:
                warn(UserWarning(_REWARD_SCALE_WARNING))
            return 1.0
        return float(np.sqrt(self.normalize.ret_rms.var + self.normalize.epsilon))

    @property
    def lacks_statistics(self) -> bool:
        """Whether it shows signs of training inside a `VecNormalize` that it has come without."""
        raw, seen = self.model._last_original_obs, self.model._last_obs
        if self.normalize is not None or raw is None:
            return False
        if not hasattr(self.model, "replay_buffer"):
            return isinstance(self.observation_space, gym.spaces.Box | gym.spaces.Dict)
        # Off-policy algorithms keep a raw observation in any case.
        space = self.observation_space
        if not isinstance(space, gym.spaces.Box) or seen is None:
            return False
        return bool(seen.dtype != raw.dtype or ((seen < space.low) | (seen > space.high)).any())

    def save(self, path: str | Path) -> None:
        """Write an ordinary ``.zip``, and beside it any statistics as ``.vecnormalize.pkl``."""
        self.packed().write(path)

    def packed(self) -> "PackedPolicy":
        """Return it as bytes, with an identity that depends on its weights and its code."""
        statistics = b"" if self.normalize is None else pickle.dumps(self.normalize)
        network, algorithm = self.model.policy, type(self.model)
        moments = [vars(self.normalize).get(n) for n in _STATISTICS] if statistics else []
        layers = [type(layer) for layer in network.modules()]
        identity = fingerprint([algorithm, layers, dict(network.state_dict()), moments])
        packed = PackedPolicy(as_bytes(self.model.save), statistics, identity, algorithm)
        return packed.with_run(self._run).with_frames(frames_of(self.model))

    def _normalized(self, observation: object) -> object:
        return observation if self.normalize is None else self.normalize.normalize_obs(observation)


class PackedPolicy(NamedTuple):
    """A policy as the bytes of its files, which reach workers that share no disk."""

    archive: bytes
    statistics: bytes
    identity: str  # The digest that its results are stored under.
    algorithm: type | None = None  # A live model's class, which may be a user's own.
    frames: int = 1  # How many observations it is given at once.
    run: ZooRun | None = None  # The RL Zoo run that it is from.

    @classmethod
    def read(cls, path: str | Path, normalize: str | Path | None = None) -> "PackedPolicy":
        """Read a model's file or an RL Zoo run's folder, with the statistics that go with it."""
        path = Path(path).expanduser()
        file = path if path.is_file() else archive_path(path)
        if path.is_dir() and not file.is_file():
            file = model_in(path)
        run = run_of(file)
        stats_file = Path(normalize).expanduser() if normalize else _saved_statistics(file)
        stats_file = stats_file or (run.statistics if run else None)
        if not file.is_file():
            raise ValueError(f"There is no file {file}. Check the path, or run `mcts-gym train`.")
        if stats_file and not stats_file.is_file():
            raise ValueError(
                f"There is no file {stats_file}. Name the file of {file.name}'s statistics "
                "with normalize=."
            )
        archive, statistics = file.read_bytes(), stats_file.read_bytes() if stats_file else b""
        packed = cls(archive, statistics, digest_of(archive + statistics))
        try:
            model = packed.unpacked().model
        except ImportError:
            raise
        except Exception as error:  # A damaged file fails in many ways.
            files = f"{file} with {stats_file}" if statistics else file
            message = f"{files} cannot be read as a Stable-Baselines3 model: {error}"
            raise ValueError(message) from None
        return packed.with_run(run).with_frames(run.frames if run else frames_of(model))

    def write(self, path: str | Path) -> None:
        file = archive_path(path)
        # With no statistics, those of a model that this one replaces would be taken for its own.
        write_files({file: self.archive, statistics_path(file): self.statistics or None})

    def with_frames(self, frames: int) -> "PackedPolicy":
        if check_int("frame_stack", frames, 1, MAX_FRAMES) == self.frames:
            return self
        return self._replace(frames=frames, identity=key_of([self.identity, frames]))

    def with_run(self, run: ZooRun | None) -> "PackedPolicy":
        if run is None:
            return self
        return self._replace(run=run, identity=key_of([self.identity, run.wrappers]))

    def unpacked(self) -> Policy:
        """Return the loaded policy, which is shared within this process."""
        return _unpacked(self.archive, self.statistics, self.algorithm)


def load_policy(path: str | Path, normalize: str | Path | None = None) -> Policy:
    """Load a saved Stable-Baselines3 model. This runs code from the file: load only what you trust.

    Args:
        path: A model's file, or the folder of an RL Zoo run. The run's wrappers and stack of frames
            are applied by `compare`, and not by `predict`.
        normalize: The file from ``VecNormalize.save``. By default, ``NAME.vecnormalize.pkl`` beside
            ``NAME.zip``, or the one that the RL Zoo or a ``CheckpointCallback`` saved with it.
    """
    packed = PackedPolicy.read(path, normalize)
    policy = _unpacked.__wrapped__(packed.archive, packed.statistics, None)
    policy._run = packed.run
    if packed.frames > 1:
        policy.model.frame_stack = packed.frames
    warn_if_unnormalized(policy, str(path))
    return policy


def _saved_statistics(archive: Path) -> Path | None:
    """Find a model's statistics: ours, a CheckpointCallback's, or in a folder of its name."""
    candidates = [statistics_path(archive)]
    if checkpoint := re.fullmatch(r"(.*)_(\d+_steps)", archive.stem):
        candidates.append(archive.with_name("{}_vecnormalize_{}.pkl".format(*checkpoint.groups())))
    candidates.append(archive.parent / archive.stem / "vecnormalize.pkl")
    return next((each for each in candidates if each.is_file()), None)


def warn_if_unnormalized(policy: Policy, name: str) -> None:
    if policy.lacks_statistics:
        warnings.warn(f"{name} {STATISTICS_WARNING}", stacklevel=3)


@functools.lru_cache(maxsize=16)
def _unpacked(archive: bytes, statistics: bytes, algorithm: type | None) -> Policy:
    return Policy(load_model(archive, algorithm), pickle.loads(statistics) if statistics else None)


def check_can_assess(policy: Policy) -> None:
    network = policy.model.policy
    is_known = any(hasattr(network, n) for n in ("q_net", "get_distribution", "critic_target"))
    if not is_known or hasattr(network, "lstm_actor"):
        raise ValueError(
            f"{type(policy.model).__name__} cannot guide a search; PPO, A2C, DQN, SAC and TD3 can."
        )


def _values_and_scores(network: "BasePolicy", batch: "Tensor") -> tuple["Tensor", "Tensor"]:
    import torch

    if hasattr(network, "q_net"):
        scores = network.q_net(batch)
        return scores.max(dim=1).values, scores
    if hasattr(network, "critic_target"):
        critics = network.critic(batch, network._predict(batch, deterministic=True))
        # TQC gives one tensor, of each critic's quantiles.
        each = torch.cat(critics, dim=1) if isinstance(critics, tuple) else critics.mean(dim=2)
        values = each.min(dim=1).values
        return values, values[:, None]
    values = network.predict_values(batch).flatten()
    if not isinstance(network.action_space, gym.spaces.Discrete):
        return values, values[:, None]
    return values, network.get_distribution(batch).distribution.logits
