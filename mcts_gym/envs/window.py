"""The window of the ``human`` render mode."""

from typing import Any

import gymnasium as gym
import numpy as np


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
