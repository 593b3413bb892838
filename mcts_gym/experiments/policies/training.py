"""Training Stable-Baselines3 policies, with settings that learn the built-in environments."""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import gymnasium as gym

from mcts_gym.core.checks import one_of, whole
from mcts_gym.envs import SailingEnv
from mcts_gym.experiments.policies.archives import archive_path, import_sb3
from mcts_gym.experiments.policies.policy import PackedPolicy, Policy
from mcts_gym.experiments.running.isolation import seeded_globals
from mcts_gym.experiments.running.progress import progress_bar
from mcts_gym.experiments.setup.problem import EnvSource, Problem
from mcts_gym.experiments.setup.wrappers import Wrappers

DEFAULT_STEPS = 300_000
ALGORITHMS = {
    "ppo": "stable_baselines3.PPO",
    "maskable-ppo": "sb3_contrib.MaskablePPO",
    "dqn": "stable_baselines3.DQN",
    "alphazero": "sb3_contrib.MaskablePPO",
}
_ENVS = 16
_PPO = {"n_steps": 128, "batch_size": 256, "n_epochs": 5, "gae_lambda": 0.9, "ent_coef": 0.01}
_DQN = {
    **{"batch_size": 256, "train_freq": 1, "target_update_interval": 2_000},
    **{"buffer_size": 100_000, "learning_starts": 2_000, "n_steps": 3},
    **{"exploration_fraction": 0.4, "policy_kwargs": {"net_arch": [128, 128]}},
}
_LEARNING_RATE = 2e-3


@dataclass(frozen=True)
class Training:
    """A policy that is yet to be trained."""

    algorithm: str
    steps: int = DEFAULT_STEPS

    def __post_init__(self) -> None:
        one_of("algorithm", self.algorithm, ALGORITHMS)
        object.__setattr__(self, "steps", whole("steps", self.steps, 1))

    def check_fits(self, env: gym.Env) -> None:
        import_sb3(ALGORITHMS[self.algorithm])
        seen, space = env.observation_space, env.action_space
        parts = seen.values() if isinstance(seen, gym.spaces.Dict) else [seen]
        if any(isinstance(part, gym.spaces.Tuple | gym.spaces.Dict) for part in parts):
            raise ValueError(
                f"Stable-Baselines3 cannot read {seen}. Add --wrapper FlattenObservation "
                "(wrappers=['FlattenObservation'])."
            )
        is_numbered = isinstance(space, gym.spaces.Discrete) and space.start == 0
        if self.algorithm in ("dqn", "alphazero") and not is_numbered:
            raise ValueError(
                f"{self.algorithm} needs Discrete actions from 0, not {space}. Use ppo."
            )
        if self.algorithm == "maskable-ppo" and not env.has_wrapper_attr("action_masks"):
            raise ValueError("maskable-ppo needs an environment with action_masks(). Use ppo.")

    def run(self, problem: Problem, seed: int, progress: bool = False) -> Policy:
        if self.algorithm == "alphazero":
            return self.run_alphazero(problem, seed, progress)
        envs = import_sb3("stable_baselines3.common.vec_env.DummyVecEnv")(
            [lambda: _training_env(problem)] * _ENVS
        )
        # Under VecNormalize, DQN fails on an observation that is a single number.
        if self.algorithm != "dqn" or envs.observation_space.shape != ():
            envs = import_sb3("stable_baselines3.common.vec_env.VecNormalize")(
                envs,
                norm_obs=isinstance(envs.action_space, gym.spaces.Box)
                and isinstance(envs.observation_space, gym.spaces.Box),
            )
        is_dict = isinstance(envs.observation_space, gym.spaces.Dict)
        with (
            seeded_globals(seed),
            _one_thread(),
            progress_bar("Training", self.steps, progress) as advance,
        ):
            model = import_sb3(ALGORITHMS[self.algorithm])(
                "MultiInputPolicy" if is_dict else "MlpPolicy",
                envs,
                learning_rate=import_sb3("stable_baselines3.common.utils.LinearSchedule")(
                    _LEARNING_RATE, 0, 1
                ),
                seed=seed * _ENVS % 2**32,  # The environments take the seeds that follow.
                device="cpu",
                **(_DQN if self.algorithm == "dqn" else _PPO),
            )
            model.learn(self.steps, callback=lambda *_: advance(_ENVS) or True)
        envs.training = False
        envs.close()
        return Policy(model)

    def run_alphazero(
        self, problem: Problem, seed: int, progress: bool, out: Any = None, overwrite: bool = False
    ) -> Policy:
        """Given `out`, it keeps a checkpoint there until the policy is saved."""
        from mcts_gym.experiments.policies.alphazero.checkpoint import Checkpoint, problem_text
        from mcts_gym.experiments.policies.alphazero.loop import AlphaZero

        checkpoint = None
        if out is not None:
            settings = f"{problem_text(problem)}, steps={self.steps}, seed={seed}"
            checkpoint = Checkpoint(archive_path(out), settings)
        saved = checkpoint and checkpoint.read(overwrite)
        with seeded_globals(seed), _one_thread():
            training = AlphaZero(lambda: _training_env(problem), self.steps, seed)
            if saved:
                training.resume(saved)
            with progress_bar("Training", self.steps, progress) as advance:
                policy = training.run(checkpoint, advance)
        if checkpoint:
            policy.save(out)
            checkpoint.path.unlink()
        return policy

    def run_and_pack(self, problem: Problem, seed: int) -> PackedPolicy:
        return self.run(problem, seed).packed()


def train(
    env: EnvSource,
    algorithm: str = "ppo",
    *,
    steps: int = DEFAULT_STEPS,
    seed: int = 0,
    env_options: Mapping[str, Any] | None = None,
    wrappers: Wrappers = (),
    out: str | Path | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Policy:
    """Train a policy on the CPU. The same arguments give the same policy.

    Args:
        env: An environment's id, or a function that makes one.
        algorithm: ``"ppo"``, ``"maskable-ppo"``, ``"dqn"``, or ``"alphazero"``, which learns from
            its own search, and in a game plays both seats.
        steps: Environment steps; PPO rounds them up to a multiple of 2,048. AlphaZero searches
            before each.
        wrappers: As in `compare`, which must then be given the same.
        out: Where to save it, as `Policy.save` does. Beside it AlphaZero writes its learning curve,
            and a checkpoint from which the same call resumes.
        overwrite: Whether `out` may replace a file.
    """
    problem, training = Problem(env, env_options, wrappers), Training(algorithm, steps)
    seed = whole("seed", seed, 0)
    with problem.make() as example:
        training.check_fits(example)
    if out is not None:
        if archive_path(out).exists() and not overwrite:
            raise ValueError(
                f"{archive_path(out)} exists. Pass --overwrite (overwrite=True) to replace it."
            )
        archive_path(out).parent.mkdir(parents=True, exist_ok=True)
    if algorithm == "alphazero":
        return training.run_alphazero(problem, seed, progress, out, overwrite)
    policy = training.run(problem, seed, progress)
    if out is not None:
        policy.save(out)
    return policy


def _training_env(problem: Problem) -> gym.Env:
    env: gym.Env = problem.make()
    if isinstance(env.unwrapped, SailingEnv):  # A lost boat would spend the budget in one episode.
        return gym.wrappers.TimeLimit(env, 30 * env.unwrapped.model.size)
    return env


@contextlib.contextmanager
def _one_thread() -> Iterator[None]:
    """Faster for such small networks, and the result does not depend on the number of cores."""
    import torch

    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
