"""The built-in games as PettingZoo environments."""

from typing import Any

import gymnasium as gym
import numpy as np

from mcts_gym.envs.game import GameEnv

try:
    from pettingzoo import AECEnv
except ImportError:
    raise ImportError("The AEC environments need PettingZoo: pip install pettingzoo") from None

__all__ = ["GameAECEnv"]


class GameAECEnv(AECEnv):
    """A built-in game in which both players are agents, in the style of PettingZoo's classics.

    Args:
        name: For instance ``"mcts_gym/Clobber-v0"``.
        options: That environment's arguments, other than `opponent` and `seat`.

    Attributes:
        game: The Gymnasium environment inside, with the `model` and the `state`.
    """

    def __init__(self, name: str, **options: Any) -> None:
        super().__init__()
        if not isinstance(gym.make(name, disable_env_checker=True).unwrapped, GameEnv):
            raise ValueError(f"{name} is not one of mcts_gym's two-player games.")
        game: Any = gym.make(name, opponent=None, seat=0, **options).unwrapped
        self.game = game
        self.metadata = {**self.game.metadata, "name": name, "is_parallelizable": False}
        self.render_mode = self.game.render_mode
        self.possible_agents = ["player_0", "player_1"]
        actions = len(self.game.action_masks())
        self.action_spaces = {agent: gym.spaces.Discrete(actions) for agent in self.possible_agents}
        self.observation_spaces = {
            agent: gym.spaces.Dict(
                observation=self.game.observation_space,
                action_mask=gym.spaces.Box(0, 1, (actions,), np.int8),
            )
            for agent in self.possible_agents
        }

    def observation_space(self, agent: str) -> gym.Space:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> gym.Space:
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> None:
        start = {"state": options["state"]} if options and "state" in options else None
        _, info = self.game.reset(seed=seed, options=start)
        self.agents = list(self.possible_agents)
        self.rewards = dict.fromkeys(self.agents, 0.0)
        self._cumulative_rewards = dict.fromkeys(self.agents, 0.0)
        self.terminations = dict.fromkeys(self.agents, False)
        self.truncations = dict.fromkeys(self.agents, False)
        self.infos: dict[str, dict[str, Any]] = {agent: {} for agent in self.agents}
        self.agent_selection = self.agents[info["player"]]

    def observe(self, agent: str) -> dict[str, np.ndarray]:
        mask = self.game.action_masks() & (agent == self.agent_selection)
        observation = self.game.observe(self.game.state)
        return {"observation": observation, "action_mask": mask.view(np.int8)}

    def step(self, action: Any) -> None:
        if self.terminations[self.agent_selection]:
            self._was_dead_step(action)
            return
        _, reward, terminated, _, info = self.game.step(action)
        self._cumulative_rewards[self.agent_selection] = 0.0
        self.rewards = dict(zip(self.agents, (reward, 0.0 - reward), strict=True))
        self.terminations = dict.fromkeys(self.agents, terminated)
        self.agent_selection = self.agents[info["player"]]
        self._accumulate_rewards()

    def render(self) -> Any:
        return self.game.render()

    def close(self) -> None:
        self.game.close()
