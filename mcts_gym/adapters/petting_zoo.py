"""PettingZoo's turn-based board games as models."""

from typing import Any

import numpy as np

from mcts_gym.adapters.cloning.clone import Clone
from mcts_gym.adapters.cloning.model import ClonedModel, ClonedState
from mcts_gym.core.model import Action

_HIDE_INFORMATION = ("gin_rummy", "hanabi", "holdem", "rps")
_WIN_DRAW_LOSS = ("chess", "connect_four", "go_", "tictactoe")


class PettingZooModel(ClonedModel):
    """A two-player zero-sum AEC game with action masks, such as tic-tac-toe, chess or Go.

    Player 0 is the first of ``possible_agents``. Plan from `current_state`.
    """

    def __init__(self, env: Any) -> None:
        name = str(env.metadata.get("name", type(env.unwrapped).__name__))
        if any(part in name for part in _HIDE_INFORMATION) or len(env.possible_agents) != 2:
            raise ValueError(
                f"{name} hides information from its players or does not have two of them. "
                "PettingZooModel takes two-player games of perfect information."
            )
        while env is not env.unwrapped:
            if (
                not type(env).__module__.startswith("pettingzoo.utils.wrappers")
                or "Clip" in type(env).__name__
            ):
                raise ValueError(
                    f"{type(env).__name__} may change the game: plan in the environment inside it."
                )
            env = env.env
        super().__init__(Clone([env]))
        self._game = self.clone.layers[0]
        self.return_range = (-1.0, 1.0) if name.startswith(_WIN_DRAW_LOSS) else None

    def current_state(self) -> ClonedState:
        """The environment's position now."""
        snapshot = self.capture()
        if not hasattr(self._game, "agent_selection"):
            raise ValueError("There is no position yet: call the environment's reset() first.")
        return self._describe().keep(snapshot)

    def play(self, action: Action) -> tuple[ClonedState, float, bool]:
        self._game.step(action)
        first, second = (float(self._game.rewards[agent]) for agent in self._game.possible_agents)
        if abs(first + second) > 1e-9:
            raise ValueError(f"The game is not zero-sum: a move paid {first:g} and {second:g}.")
        state = self._describe()
        return state, first, not state.actions

    def _describe(self) -> ClonedState:
        game, agent = self._game, self._game.agent_selection
        if len(game.agents) < 2 or game.terminations[agent] or game.truncations[agent]:
            return ClonedState(None, ())
        observation = game.observe(agent)
        in_observation = isinstance(observation, dict) and "action_mask" in observation
        mask = (observation if in_observation else game.infos[agent]).get("action_mask")
        actions = (
            range(game.action_space(agent).n) if mask is None else np.flatnonzero(mask).tolist()
        )
        return ClonedState(observation, tuple(actions), game.possible_agents.index(agent))
