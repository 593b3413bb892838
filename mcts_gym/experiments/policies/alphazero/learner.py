"""AlphaZero's network and replay buffer."""

from typing import Any

import gymnasium as gym
import numpy as np
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3.common.preprocessing import is_image_space
from stable_baselines3.common.running_mean_std import RunningMeanStd
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from mcts_gym.envs.game import GameEnv
from mcts_gym.experiments.policies.alphazero.play import Examples, observations_in
from mcts_gym.experiments.policies.policy import Policy

_NETWORK = {
    "net_arch": [128, 128],
    "activation_fn": torch.nn.ReLU,
    "optimizer_class": torch.optim.AdamW,
    "optimizer_kwargs": {"weight_decay": 0.05},
}
_BATCH, _SAMPLES_PER_MOVE, _MIN_UPDATES = 256, 16, 32
_MAX_EXAMPLES, _MAX_BYTES = 100_000, 2**30


class Learner:
    """Fits a network to what the search has played.

    A MaskablePPO only holds the network, so that it is saved as an ordinary file.
    """

    def __init__(
        self,
        env: gym.Env,
        seed: int,
        gamma: float | None = None,
        policy_kwargs: dict[str, object] | None = None,
    ) -> None:
        space = env.observation_space
        envs = DummyVecEnv([lambda: env])
        envs = VecNormalize(envs, training=False, norm_obs=_is_unscaled(space))
        model = MaskablePPO(
            "MultiInputPolicy" if isinstance(space, gym.spaces.Dict) else "MlpPolicy",
            envs,
            gamma=gamma or (1.0 if isinstance(env.unwrapped, GameEnv) else 0.99),
            policy_kwargs=_NETWORK | (policy_kwargs or {}),
            seed=seed % 2**32,
            device="cpu",
        )
        model.plays_both_seats = True
        torch.nn.init.zeros_(model.policy.value_net.weight)  # Or noise would drown small rewards.
        self.policy, self._network, self._statistics = Policy(model), model.policy, envs
        self._examples: Examples = {}

    def add_examples(self, new: Examples, moves_so_far: int) -> None:
        """Add to the buffer. It keeps the latest half of all moves, which were better played."""
        row_bytes = sum(part[0].nbytes for part in new.values())
        room = min(moves_so_far // 2, _MAX_EXAMPLES, _MAX_BYTES // row_bytes)
        kept = max(len(new["value"]), room)
        self._examples = {
            name: np.concatenate([self._examples.get(name, part[:0]), part])[-kept:]
            for name, part in new.items()
        }
        if self._statistics.norm_obs:
            self._statistics.obs_rms.update(observations_in(new))
        self._rescale_values()

    def fit(self, moves: int, rate: float, rng: np.random.Generator) -> dict[str, float]:
        """Take gradient steps in proportion to the new moves, and return the mean losses."""
        optimizer, losses = self._network.optimizer, []
        optimizer.param_groups[0]["lr"] = rate
        for _ in range(max(_MIN_UPDATES, moves * _SAMPLES_PER_MOVE // _BATCH)):
            rows = rng.integers(len(self._examples["value"]), size=_BATCH)
            policy_loss, value_loss = self._losses({n: p[rows] for n, p in self._examples.items()})
            optimizer.zero_grad()
            (policy_loss + value_loss).backward()
            optimizer.step()
            losses.append([policy_loss.item(), value_loss.item()])
        return dict(zip(("policy_loss", "value_loss"), np.mean(losses, 0).tolist(), strict=True))

    def state(self) -> dict[str, object]:
        """Return its state as tensors and plain values, which load without running any code."""
        return {
            "network": self._network.state_dict(),
            "optimizer": self._network.optimizer.state_dict(),
            "examples": _tensors(self._examples),
            **{name: _tensors(vars(each)) for name, each in self._running_means().items()},
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._network.load_state_dict(state["network"])
        self._network.optimizer.load_state_dict(state["optimizer"])
        self._examples = {name: part.numpy() for name, part in state["examples"].items()}
        for name, each in self._running_means().items():
            vars(each).update({field: part.numpy()[()] for field, part in state[name].items()})

    def _losses(self, batch: Examples) -> tuple[torch.Tensor, torch.Tensor]:
        seen = self._statistics.normalize_obs(observations_in(batch))
        observations = self._network.obs_to_tensor(seen)[0]
        logits = self._network.get_distribution(observations, batch["legal"]).distribution.logits
        targets = torch.as_tensor(batch["value"] / self.policy.reward_scale)
        values = self._network.predict_values(observations).flatten()
        cross_entropy = -(torch.as_tensor(batch["policy"]) * logits).sum(dim=1).mean()
        return cross_entropy, torch.nn.functional.mse_loss(values, targets)

    def _rescale_values(self) -> None:
        """Make the head's targets about 1 in size, whatever the rewards, and keep its values."""
        before, values = self.policy.reward_scale, self._examples["value"].astype(np.float64)
        self._statistics.ret_rms.var = np.mean(values**2) or np.float64(1)
        with torch.no_grad():
            for parameter in self._network.value_net.parameters():
                parameter *= before / self.policy.reward_scale

    def _running_means(self) -> dict[str, RunningMeanStd]:
        return {n: each for n, each in vars(self._statistics).items() if n.endswith("_rms")}


def _is_unscaled(space: gym.Space) -> bool:
    """Return whether observations are numbers that may lie outside -1 to 1, as boards do not."""
    if not isinstance(space, gym.spaces.Box) or is_image_space(space):
        return False
    return bool(np.abs([space.low, space.high]).max() > 1)


def _tensors(arrays: dict[str, np.ndarray]) -> dict[str, torch.Tensor]:
    return {name: torch.as_tensor(np.asarray(part)) for name, part in arrays.items()}
