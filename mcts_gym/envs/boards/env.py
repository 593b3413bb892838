"""The two board games as Gymnasium environments."""

import numpy as np

from mcts_gym.envs.boards.amazons import AmazonsModel
from mcts_gym.envs.boards.clobber import ClobberModel
from mcts_gym.envs.game import GameEnv, Opponent

_PLAYERS = ("White (O)", "Black (X)")


class BoardEnv(GameEnv):
    """What the two board games' environments share: their drawing."""

    _title: str

    def _result(self) -> str:
        return f"{_PLAYERS[self._events[-1].reward < 0]} wins"

    def _last_turn(self) -> list[int]:
        """Return the cells that the latest player to act has named in their turn."""
        cells: list[int] = []
        for event in reversed(self._events):
            if self.model.player(event.state) != self.model.player(self._events[-1].state):
                break
            cells[:0] = self.model.action_cells(event.action)
        return cells

    def _text(self) -> str:
        from mcts_gym.envs.boards.drawing import board_text

        status = self._status(_PLAYERS)
        return board_text(self.model, self.state, self._title, status, self._last_turn())

    def _picture(self) -> np.ndarray:
        from mcts_gym.envs.boards.drawing import board_picture

        status = self._status(_PLAYERS)
        return board_picture(self.model, self.state, self._title, status, self._last_turn())


class ClobberEnv(BoardEnv):
    """Clobber, as in "Improved Monte-Carlo Search" (Kocsis et al., 2006), with OpenSpiel's
    numbering.

    A move takes one's own stone onto an opposing one beside it, which is removed.

    ## Actions
    `Discrete(4 * cells)`: ``(row * columns + column) * 4 + direction``, with row 0 on top and the
    directions up, right, down, left. An illegal action forfeits.

    ## Observations
    ``2 * cells + 1`` zeros and ones: player 0's stones, player 1's, and the player to move.

    ## Rewards
    1 for whoever moves last, and -1 for the other.

    ## Start and end
    The board starts full, in a checkered pattern. Player 0 has the bottom left and starts. The
    game ends when no move is left.

    ## Arguments
    - `rows`, `columns`: up to 32 each, for at most 64 cells.
    - `opponent`: "random", "optimal" (on small boards), a planner, or None to play both sides.
    - `seat`: the caller's side, 0 or 1.
    """

    _title = "Clobber"

    def __init__(
        self,
        rows: int = 8,
        columns: int = 8,
        opponent: Opponent = "random",
        seat: int = 0,
        render_mode: str | None = None,
    ) -> None:
        model = ClobberModel(rows, columns)
        actions = 4 * model.rows * model.columns
        super().__init__(model, actions, model.observation_size, opponent, seat, render_mode)


class AmazonsEnv(BoardEnv):
    """The game of the Amazons, as in "Improved Monte-Carlo Search" (Kocsis et al., 2006), with
    OpenSpiel's numbering.

    An amazon moves like a chess queen and then shoots an arrow the same way. Arrows stay where
    they land, and nothing passes over an arrow or an amazon.

    ## Actions
    `Discrete(cells)`: ``row * size + column``, with row 0 on top. A turn is three actions: an
    amazon that can move, its destination, and the arrow's. An illegal action forfeits.

    ## Observations
    ``4 * cells + 4`` zeros and ones: player 0's amazons, player 1's, the arrows, the active amazon,
    the phase of the turn (one-hot) and the player to move.

    ## Rewards
    1 for whoever moves last, and -1 for the other.

    ## Start and end
    Each side has four amazons; player 0's are at the bottom and start. The game ends when the
    player to move cannot.

    ## Arguments
    - `size`: 6, 8 or 10.
    - `opponent`: "random", a planner, or None to play both sides.
    - `seat`: the caller's side, 0 or 1.
    """

    _title = "Amazons"

    def __init__(
        self,
        size: int = 10,
        opponent: Opponent = "random",
        seat: int = 0,
        render_mode: str | None = None,
    ) -> None:
        model = AmazonsModel(size)
        super().__init__(model, model.rows**2, model.observation_size, opponent, seat, render_mode)
