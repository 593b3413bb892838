"""The rules of Clobber, on one 64-bit board for each player."""

from typing import NamedTuple

import numpy as np

from mcts_gym.arguments import check_int
from mcts_gym.envs.boards.model import FIRST, BoardModel, set_bits, unpacked, write_bits
from mcts_gym.jit.bits import count_bits, nth_bit, shift_left, shift_right, signed
from mcts_gym.model.compiled import whole_numbers
from mcts_gym.model.protocol import State
from mcts_gym.model.rules import trusted

Stones = tuple[int, int, int]  # The mover's stones, the other player's, and who the mover is.

MAX_CELLS, MAX_SIDE = 64, 32


@trusted
class ClobberRules(NamedTuple):
    """The rules of Clobber, on bitboards."""

    columns: int
    has_right: int  # The cells with a neighbour to their right.
    offsets: np.ndarray  # From a cell to its neighbour, by direction.

    def attackers(self, state: Stones) -> tuple[int, int, int, int]:
        """Return the mover's stones that can capture, for each direction."""
        own, other, _ = state
        return (
            own & shift_left(other, self.columns),
            own & shift_right(other, 1) & self.has_right,
            own & shift_right(other, self.columns),
            own & shift_left(other & self.has_right, 1),
        )

    def player(self, state: Stones) -> int:
        return state[2]

    def action_count(self, state: Stones) -> int:
        up, right, down, left = self.attackers(state)
        return count_bits(up) + count_bits(right) + count_bits(down) + count_bits(left)

    def action_at(self, state: Stones, index: int) -> int:
        up, right, down, left = self.attackers(state)
        # Masks instead of branches, which a random index would mispredict.
        before_right = count_bits(up)
        before_down = before_right + count_bits(right)
        before_left = before_down + count_bits(down)
        past_up = (before_right - 1 - index) >> 63
        past_right = (before_down - 1 - index) >> 63
        past_down = (before_left - 1 - index) >> 63
        stones = up ^ (past_up & (up ^ right)) ^ (past_right & (right ^ down))
        stones ^= past_down & (down ^ left)
        skipped = (past_up & before_right) + (past_right & count_bits(right))
        skipped += past_down & count_bits(down)
        return nth_bit(stones, index - skipped) * 4 - past_up - past_right - past_down

    def step(self, state: Stones, action: int, rng: object) -> tuple[Stones, float, bool]:
        own, other, player = state
        source = shift_left(1, action >> 2)
        target = shift_left(1, (action >> 2) + self.offsets[action & 3])
        after = (other ^ target, own ^ source ^ target, 1 - player)
        up, right, down, left = self.attackers(after)
        if up | right | down | left:
            return after, 0.0, False
        return after, 1.0 if player == 0 else -1.0, True

    def outcome_count(self, state: Stones, action: int) -> int:
        return 1

    def outcome(self, state: Stones, action: int, _: int) -> tuple[float, Stones, float, bool]:
        after, reward, terminated = self.step(state, action, None)
        return 1.0, after, reward, terminated

    def write_observation(self, state: Stones, features: np.ndarray) -> None:
        (own, other, player), cells = state, len(features) // 2
        write_bits(own, cells, features, player * cells)
        write_bits(other, cells, features, (1 - player) * cells)
        features[2 * cells] = player


class ClobberModel(BoardModel):
    """Clobber as a generative model. `ClobberEnv` describes the rules and the arguments."""

    def __init__(self, rows: int = 8, columns: int = 8) -> None:
        rows = check_int("rows", rows, 1, MAX_SIDE)
        columns = check_int("columns", columns, 1, MAX_SIDE)
        cells = rows * columns
        if not 2 <= cells <= MAX_CELLS:
            raise ValueError(
                f"A Clobber board has from 2 to {MAX_CELLS} cells, but {rows} x {columns} has "
                f"{cells}. Change rows or columns."
            )
        has_right = signed(sum(1 << cell for cell in range(cells) if (cell + 1) % columns))
        rules = ClobberRules(columns, has_right, np.array([-columns, 1, columns, -1]))
        super().__init__(rules, rows, columns, max_actions=2 * cells - rows - columns)
        self.observation_size = 2 * cells + 1
        # Each of a tiling's dominoes can be left or played by either side; turns must even out.
        self.least_states = 3 ** (cells // 2) // 3

    def initial_state(self) -> Stones:
        boards = [0, 0]
        for cell in range(self.rows * self.columns):
            row, column = divmod(cell, self.columns)
            boards[(self.rows - 1 - row + column) % 2] |= 1 << cell
        return signed(boards[0]), signed(boards[1]), 0

    def check_state(self, state: State) -> tuple[int, ...]:
        own, other, player = parts = whole_numbers(state, ("mover's stones", "other's", "mover"))
        cells = signed((1 << self.rows * self.columns) - 1)
        fits = signed(own) == own and signed(other) == other and not (own | other) & ~cells
        if not fits or own & other or player not in (0, 1):
            raise ValueError(
                f"State {state!r} is impossible: the stones must lie on the board, one to a "
                "cell, and the mover be 0 or 1. Play from initial_state() to reach a position."
            )
        return parts

    def board(self, state: State) -> np.ndarray:
        own, other, player = self.check_state(state)
        cells = self.rows * self.columns
        pieces = unpacked(own, cells) * (FIRST + player) + unpacked(other, cells) * (2 - player)
        return pieces.reshape(self.rows, self.columns)

    def action_cells(self, action: int) -> tuple[int, ...]:
        return action >> 2, (action >> 2) + int(self.rules.offsets[action & 3])

    def _legal_actions(self, state: Stones) -> list[int]:
        by_direction = enumerate(self.rules.attackers(state))
        return sorted([4 * cell + way for way, stones in by_direction for cell in set_bits(stones)])
