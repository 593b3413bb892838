"""The Gymnasium face of a model."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from mcts_gym.core.checks import one_of
from mcts_gym.core.model import State
from mcts_gym.envs.window import Window


class Event(NamedTuple):
    """A move of the episode so far, kept for rendering. The reward is player 0's."""

    state: State
    action: int
    reward: float


class ModelEnv(gym.Env[np.ndarray, Any], ABC):
    """An episode of a model, with its state open to planners.

    Attributes:
        model: The rules, as a generative model.
        episodes_begun: How often it has been reset, or had its state set.
    """

    metadata = {"render_modes": ["human", "rgb_array", "ansi"], "render_fps": 4}  # noqa: RUF012

    def __init__(self, model: Any, actions: int, features: int, render_mode: str | None) -> None:
        if render_mode is not None:
            one_of("render_mode", render_mode, self.metadata["render_modes"])
        self.model = model
        self.render_mode = render_mode
        self.action_space = gym.spaces.Discrete(actions)
        self.observation_space = gym.spaces.Box(0.0, 1.0, (features,), np.float32)
        self._actions = actions
        self._state: State = None
        self._legal: list[int] = []
        self._events: list[Event] = []
        self.episodes_begun = 0
        self._window = Window(type(self).__name__.removesuffix("Env"))

    @property
    def state(self) -> State:
        """The model's state. Setting it starts the episode afresh from there."""
        if self._state is None:
            raise gym.error.ResetNeeded("There is no state yet: call reset() first.")
        return self._state

    @state.setter
    def state(self, state: State) -> None:
        self._move_to(self.model.check_state(state))
        self._events, self.episodes_begun = [], self.episodes_begun + 1

    @property
    def is_over(self) -> bool:
        """Whether the episode has ended; false before the first reset."""
        return self._state is not None and not self._legal

    @abstractmethod
    def observe(self, state: State) -> np.ndarray:
        """What an agent would see in a state."""

    def action_masks(self) -> np.ndarray:
        """Which actions are legal now."""
        mask = np.zeros(self._actions, bool)
        mask[self._legal] = True
        return mask

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start an episode; ``options={"state": ...}`` says where."""
        for name in options or ():
            one_of("reset option", name, ["state"])
        if options and not self.model.legal_actions(options["state"]):
            raise ValueError(f"An episode cannot start in the terminal state {options['state']!r}.")
        super().reset(seed=seed)
        self.state = options["state"] if options else self._draw_start()
        self._open()
        return self._show(), self._info(illegal=False)

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        if not self._legal:
            raise gym.error.ResetNeeded("No episode is under way: call reset() before step().")
        if not self.action_space.contains(action):
            raise ValueError(f"An action is a whole number below {self._actions}, not {action!r}.")
        legal = int(action) in self._legal
        reward = self._play(int(action)) if legal else self._penalise(int(action))
        return self._show(), reward + 0.0, not self._legal, False, self._info(illegal=not legal)

    def render(self) -> Any:
        if self.render_mode is None:
            gym.logger.warn("Nothing to render: pass render_mode to gym.make.")
            return None
        if self.render_mode == "ansi":
            return self._text()
        if self.render_mode == "rgb_array":
            return self._picture()
        self._window.show(self._picture(), self.metadata["render_fps"])
        return None

    def close(self) -> None:
        self._window.close()

    def _play(self, action: int) -> float:
        after, reward, _ = self.model.sample(self._state, action, self.np_random)
        self._record(action, reward, after)
        return float(reward)

    def _record(self, action: int, reward: float, after: State) -> None:
        self._events.append(Event(self._state, action, reward))
        self._move_to(after)

    def _move_to(self, state: State) -> None:
        self._state, self._legal = state, self.model.legal_actions(state)

    def _show(self) -> np.ndarray:
        if self.render_mode == "human":
            self.render()
        return self.observe(self._state)

    def _info(self, illegal: bool) -> dict[str, Any]:
        return {"action_mask": self.action_masks().view(np.int8), "illegal_action": illegal}

    def _open(self) -> None:
        """Whatever happens before the caller's first step."""

    @abstractmethod
    def _draw_start(self) -> State: ...

    @abstractmethod
    def _penalise(self, action: int) -> float:
        """Carry out an illegal action, and return its reward."""

    @abstractmethod
    def _text(self) -> str: ...

    @abstractmethod
    def _picture(self) -> np.ndarray: ...
