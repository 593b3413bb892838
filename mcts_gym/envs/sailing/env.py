"""Sailing as a Gymnasium environment."""

import math

import numpy as np
from numpy.typing import ArrayLike

from mcts_gym.envs.base import ModelEnv
from mcts_gym.envs.sailing.model import WIND_CHANGES, Boat, SailingModel


class SailingEnv(ModelEnv):
    """Cross a lake in a shifting wind, as in "Bandit based Monte-Carlo Planning" (Kocsis and
    Szepesvári, 2006).

    ## Actions
    `Discrete(8)`: sail one cell N, NE, E, SE, S, SW, W or NW, where N is +y and E is +x. Leaving
    the lake and heading straight into the wind are illegal. `step` accepts an illegal action: the
    boat stays, pays for the dearest leg (8.657 by default), and the wind changes.

    ## Observations
    13 numbers from 0 to 1: x and y over ``size - 1``, then the wind and the tack, each one-hot.
    The state is ``(x, y, wind, tack)``; the wind is named by where it blows towards.

    ## Rewards
    Minus the leg's cost: 1 with the wind astern, and 1 more for each 45 degrees off that; times
    `diagonal_factor` on a diagonal; plus `tack_delay` if the wind comes over the other side than
    on the last leg. The wind changes after the leg.

    ## Start and end
    The boat starts at (0, 0) with no tack and a uniformly drawn wind, and ends at the opposite
    corner. `gym.make` adds a limit of 10,000 steps, so that a policy that circles also ends.

    ## Arguments
    - `size`: the side of the lake, from 2 to 1,000.
    - `wind_changes`: 8 x 8 probabilities of the next wind, a row for each present wind.
    - `diagonal_factor`, `tack_delay`: see Rewards.
    """

    def __init__(
        self,
        size: int = 10,
        wind_changes: ArrayLike = WIND_CHANGES,
        diagonal_factor: float = math.sqrt(2),
        tack_delay: float = 3.0,
        render_mode: str | None = None,
    ) -> None:
        model = SailingModel(
            size, wind_changes=wind_changes, diagonal_factor=diagonal_factor, tack_delay=tack_delay
        )
        super().__init__(model, 8, model.observation_size, render_mode)

    def _draw_start(self) -> Boat:
        return 0, 0, int(self.np_random.integers(8)), 0

    def _penalise(self, action: int) -> float:
        x, y, wind, tack = self._state
        reward = -float(self.model.rules.costs.max())
        self._record(action, reward, (x, y, self.model.rules.next_wind(wind, self.np_random), tack))
        return reward

    def _text(self) -> str:
        from mcts_gym.envs.sailing.drawing import lake_text

        return lake_text(self.model.size, self.state, self._events)

    def _picture(self) -> np.ndarray:
        from mcts_gym.envs.sailing.drawing import lake_picture

        return lake_picture(self.model.size, self.state, self._events)
