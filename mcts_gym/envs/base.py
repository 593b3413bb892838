"""A model as a Gymnasium environment."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from mcts_gym.arguments import check_choice
from mcts_gym.model.description import describe
from mcts_gym.model.protocol import Action, State, listed_actions


class Event(NamedTuple):
    """A move of the episode so far, kept for rendering. The reward is the model's."""

    state: State
    action: Action
    reward: Any


class EpisodeEnv(gym.Env[np.ndarray, Any], ABC):
    """An episode of a model, with its state open to planners.

    Attributes:
        model: The rules, as a generative model.
        draws_model: Whether each reset draws another model, which observations do not show.
        episodes_begun: How often it has been reset, or had its state set.
        is_over: Whether the episode has ended; false before the first reset.
    """

    metadata = {"render_modes": ["human", "rgb_array", "ansi"], "render_fps": 4}  # noqa: RUF012
    draws_model = False

    def __init__(self, model: Any, render_mode: str | None) -> None:
        if render_mode is not None:
            check_choice("render_mode", render_mode, self.metadata["render_modes"])
        self.model = model
        self.render_mode = render_mode
        self._state: State = None
        self._events: list[Event] = []
        self.episodes_begun, self.is_over = 0, False
        self._window = Window(type(self).__name__.removesuffix("Env"))

    @property
    def state(self) -> State:
        """The model's state. Setting it starts the episode afresh from there."""
        if self._state is None:
            raise gym.error.ResetNeeded("There is no state yet: call reset() first.")
        return self._state

    @state.setter
    def state(self, state: State) -> None:
        self._move_to(describe(self.model).checked_state(state))
        self._events, self.episodes_begun = [], self.episodes_begun + 1

    @property
    def last_move(self) -> Event | None:
        return self._events[-1] if self._events else None

    @abstractmethod
    def observe(self, state: State) -> np.ndarray:
        """Return what an agent would see in a state."""

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start an episode; ``options={"state": ...}`` says where."""
        for name in options or ():
            check_choice("reset option", name, ["state"])
        if options and self._is_terminal(options["state"]):
            raise ValueError(f"An episode cannot start in the terminal state {options['state']!r}.")
        super().reset(seed=seed)
        self.state = options["state"] if options else self._draw_start()
        self._before_first_step(is_drawn=not options)
        return self._render_and_observe(), self._info(illegal=False)

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        if self._state is None or self.is_over:
            raise gym.error.ResetNeeded("No episode is under way: call reset() before step().")
        reward, is_legal = self._take(action)
        observation = self._render_and_observe()
        return observation, reward + 0.0, self.is_over, False, self._info(illegal=not is_legal)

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

    def _play(self, action: Action) -> float:
        return float(self._move(action))

    def _move(self, action: Action) -> Any:
        """Sample the model once, and return its reward."""
        after, reward, terminated = self.model.sample(self._state, action, self.np_random)
        self._record(action, reward, after)
        if terminated:
            self._end()
        return reward

    def _record(self, action: Action, reward: float, after: State) -> None:
        self._events.append(Event(self._state, action, reward))
        self._move_to(after)

    def _move_to(self, state: State) -> None:
        self._state, self.is_over = state, False

    def _end(self) -> None:
        self.is_over = True

    def _is_terminal(self, state: State) -> bool:
        return False

    def _render_and_observe(self) -> np.ndarray:
        if self.render_mode == "human":
            self.render()
        return self.observe(self._state)

    def _info(self, illegal: bool) -> dict[str, Any]:
        return {"illegal_action": illegal}

    def _before_first_step(self, is_drawn: bool) -> None:
        """Do whatever comes before the caller's first step."""

    @abstractmethod
    def _draw_start(self) -> State: ...

    @abstractmethod
    def _take(self, action: Any) -> tuple[float, bool]:
        """Carry out the caller's action. Return its reward, and whether it was legal."""

    @abstractmethod
    def _text(self) -> str: ...

    @abstractmethod
    def _picture(self) -> np.ndarray: ...


class ModelEnv(EpisodeEnv):
    """An environment whose actions are numbered from 0, and masked where they are illegal.

    Its rules have ``write_observation(state, features)``, which fills in an array of zeros. So a
    compiled search can show a network what the environment would.
    """

    def __init__(self, model: Any, actions: int, features: int, render_mode: str | None) -> None:
        super().__init__(model, render_mode)
        self.action_space = gym.spaces.Discrete(actions)
        self.observation_space = gym.spaces.Box(0.0, 1.0, (features,), np.float32)
        self._actions, self._features = actions, features
        self._legal: list[int] = []

    def observe(self, state: State) -> np.ndarray:
        features = np.zeros(self._features, np.float32)
        self.model.rules.write_observation(self.model.check_state(state), features)
        return features

    def action_masks(self) -> np.ndarray:
        """Return which actions are legal now."""
        mask = np.zeros(self._actions, bool)
        mask[self._legal] = True
        return mask

    def _take(self, action: Any) -> tuple[float, bool]:
        if not self.action_space.contains(action):
            raise ValueError(f"An action is a whole number below {self._actions}, not {action!r}.")
        is_legal = int(action) in self._legal
        return self._play(int(action)) if is_legal else self._penalise(int(action)), is_legal

    def _move_to(self, state: State) -> None:
        self._state, self._legal = state, list(listed_actions(self.model, state))
        self.is_over = not self._legal

    def _end(self) -> None:
        self._legal, self.is_over = [], True

    def _is_terminal(self, state: State) -> bool:
        return len(listed_actions(self.model, state)) == 0

    def _info(self, illegal: bool) -> dict[str, Any]:
        return {"action_mask": self.action_masks().view(np.int8), **super()._info(illegal)}

    @abstractmethod
    def _penalise(self, action: int) -> float:
        """Carry out an illegal action, and return its reward."""


class Window:
    """A window that opens at the first frame. A copy or a pickle of it is a closed one."""

    def __init__(self, title: str) -> None:
        self._title = title
        self._clock: Any = None

    def __reduce__(self) -> tuple[object, ...]:
        return Window, (self._title,)

    def show(self, frame: np.ndarray, fps: int) -> None:
        try:
            import pygame
        except ImportError:
            raise gym.error.DependencyNotInstalled(
                "render_mode='human' needs pygame: run `pip install pygame-ce`."
            ) from None
        surface = pygame.surfarray.make_surface(frame.swapaxes(0, 1))
        screen = pygame.display.get_surface()
        if self._clock is None or screen is None or screen.get_size() != surface.get_size():
            pygame.display.init()
            pygame.display.set_caption(self._title)
            screen = pygame.display.set_mode(surface.get_size())
            self._clock = pygame.time.Clock()
        screen.blit(surface, (0, 0))
        pygame.event.pump()
        pygame.display.flip()
        self._clock.tick(fps)

    def close(self) -> None:
        if self._clock is not None:
            import pygame

            pygame.display.quit()
            self._clock = None
