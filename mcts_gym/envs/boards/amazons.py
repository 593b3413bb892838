"""The rules of Amazons. A set of cells is two words: the board's top half and its bottom half."""

import itertools
from typing import NamedTuple

import numpy as np

from mcts_gym.arguments import check_choice, check_int
from mcts_gym.envs.boards.model import ARROW, FIRST, BoardModel, set_bits, unpacked, write_bits
from mcts_gym.jit.bits import (
    count_bits,
    from_highest_bit,
    non_negative,
    nth_bit,
    shift_left,
)
from mcts_gym.model.compiled import whole_numbers
from mcts_gym.model.protocol import State
from mcts_gym.model.rules import trusted
from mcts_gym.runtime.random_numbers import index_for

Position = tuple[int, int, int, int, int, int, int, int, int]
_PARTS = (
    *("mover's top", "mover's bottom", "other's top", "other's bottom"),
    *("empty top", "empty bottom", "mover", "phase", "active cell"),
)

PICK, MOVE, SHOOT = range(3)
# Player 1's amazons; player 0's mirror them.
_START = {6: (1, 4, 6, 11), 8: (2, 5, 16, 23), 10: (3, 6, 30, 39)}
# The first four lead to higher cell numbers, and the others are their opposites.
_DIRECTIONS = ((0, 1), (1, -1), (1, 0), (1, 1), (0, -1), (-1, 1), (-1, 0), (-1, -1))


@trusted
class AmazonsRules(NamedTuple):
    """The rules of Amazons, on bitboards."""

    size: int
    half: int  # Cells in a word.
    has_right: int  # The cells of a word with a neighbour to their right.
    rays: np.ndarray  # Flat, by cell, direction and word: the cells up to the edge of the board.

    def beside(self, cells: int) -> int:
        """Return some cells together with their left and right neighbours."""
        return cells | ((cells & self.has_right) << 1) | ((cells >> 1) & self.has_right)

    def movable(self, state: Position) -> tuple[int, int]:
        """Return the mover's amazons that touch an empty cell."""
        top, bottom, seam = self.beside(state[4]), self.beside(state[5]), self.half - self.size
        near_top = top | shift_left(top, self.size) | (top >> self.size) | shift_left(bottom, seam)
        near_bottom = bottom | shift_left(bottom, self.size) | (bottom >> self.size) | (top >> seam)
        return state[0] & near_top, state[1] & near_bottom

    def reach(self, state: Position) -> tuple[int, int]:
        """Return the free cells that are a queen's move away from the active one."""
        rays, first, top, bottom = self.rays, 16 * non_negative(state[8]), 0, 0
        for way in range(4):
            near, far = rays[first + 2 * way], rays[first + 2 * way + 1]
            blockers = near & ~state[4]
            # Taking 1 away sets all the bits below the first blocker, with a borrow across words.
            top |= near & (blockers - 1)
            bottom |= far & ((far & ~state[5]) - int(blockers == 0))
            far, near = rays[first + 2 * way + 8], rays[first + 2 * way + 9]
            blockers = near & ~state[5]
            bottom |= near & from_highest_bit(blockers)
            top |= far & from_highest_bit(far & ~state[4]) & -int(blockers == 0)
        return top & state[4], bottom & state[5]

    def choices(self, state: Position) -> tuple[int, int]:
        return self.movable(state) if state[7] == PICK else self.reach(state)

    def single(self, cell: int) -> tuple[int, int]:
        """Return the set of just one cell."""
        in_bottom = int(cell >= self.half)
        bit = 1 << (cell - in_bottom * self.half)
        return bit & (in_bottom - 1), bit & -in_bottom

    def player(self, state: Position) -> int:
        return state[6]

    def action_count(self, state: Position) -> int:
        top, bottom = self.choices(state)
        return count_bits(top) + count_bits(bottom)

    def action_at(self, state: Position, index: int) -> int:
        top, bottom = self.choices(state)
        return self.nth_cell(top, bottom, index)

    def count_and_draw(self, state: Position, random_u32: int) -> tuple[int, int]:
        top, bottom = self.choices(state)
        count = count_bits(top) + count_bits(bottom)
        return count, self.nth_cell(top, bottom, index_for(random_u32, count))

    def nth_cell(self, top: int, bottom: int, index: int) -> int:
        # A mask instead of a branch, which a random index would mispredict.
        past_top = (count_bits(top) - 1 - index) >> 63
        cells = top ^ (past_top & (top ^ bottom))
        return nth_bit(cells, index - (past_top & count_bits(top))) + (past_top & self.half)

    def step(self, state: Position, action: int, rng: object) -> tuple[Position, float, bool]:
        own_top, own_bottom, other_top, other_bottom, free_top, free_bottom, player, phase, _ = (
            state
        )
        top, bottom = self.single(action)
        # Lifting an amazon, landing it and landing an arrow each toggle the cell.
        free_top, free_bottom = free_top ^ top, free_bottom ^ bottom
        if phase != SHOOT:
            pieces = (own_top ^ top, own_bottom ^ bottom, other_top, other_bottom)
            return (*pieces, free_top, free_bottom, player, phase + 1, action), 0.0, False
        pieces = (other_top, other_bottom, own_top, own_bottom)
        after = (*pieces, free_top, free_bottom, 1 - player, PICK, 0)
        top, bottom = self.movable(after)
        if top | bottom:
            return after, 0.0, False
        return after, 1.0 if player == 0 else -1.0, True

    def write_observation(self, state: Position, features: np.ndarray) -> None:
        half, cells, (player, phase, active) = self.half, 2 * self.half, state[6:]
        for word in range(2):
            own, other, free = state[word], state[2 + word], state[4 + word]
            write_bits(own, half, features, player * cells + word * half)
            write_bits(other, half, features, (1 - player) * cells + word * half)
            write_bits(~(own | other | free), half, features, 2 * cells + word * half)
        if phase == MOVE:  # A lifted amazon is shown where it stood.
            features[player * cells + active] = 1
        features[3 * cells + active] = phase != PICK
        features[4 * cells + phase], features[4 * cells + 3] = 1, player


class AmazonsModel(BoardModel):
    """Amazons as a generative model. `AmazonsEnv` describes the rules and the arguments."""

    def __init__(self, size: int = 10) -> None:
        check_choice("size", check_int("size", size, 0), _START)
        size, half = int(size), int(size) ** 2 // 2
        has_right = sum(1 << cell for cell in range(half) if (cell + 1) % size)
        rules = AmazonsRules(size, half, has_right, _rays(size))
        super().__init__(rules, size, size, max_actions=4 * size - 5)
        self.observation_size = 4 * size * size + 4
        self.least_states = 2 ** (size * size - 8)

    def initial_state(self) -> tuple[int, ...]:
        size, half = self.rows, self.rules.half
        second = sum(1 << cell for cell in _START[size])
        first = sum(1 << (size * size - 1 - cell - half) for cell in _START[size])
        everything = (1 << half) - 1
        return 0, first, second, 0, everything ^ second, everything ^ first, 0, PICK, 0

    def check_state(self, state: State) -> tuple[int, ...]:
        parts = whole_numbers(state, _PARTS)
        words, (player, phase, active), half = parts[:6], parts[6:], self.rules.half
        possible = min(parts) >= 0 and max(words) >> half == 0
        possible &= player <= 1 and phase <= SHOOT and active < 2 * half * (phase != PICK) + 1
        if possible:
            own, other, free = (words[at] | words[at + 1] << half for at in (0, 2, 4))
            holder = {PICK: 1, MOVE: free, SHOOT: own}[phase]
            possible = not (own & other or (own | other) & free) and bool(holder >> active & 1)
        if not possible:
            raise ValueError(
                f"State {state!r} is impossible on this board. Play from initial_state() to "
                "reach a position."
            )
        return parts

    def board(self, state: State) -> np.ndarray:
        """Return the rows of cells. An amazon that has been picked is shown where it stood."""
        *words, player, phase, active = self.check_state(state)
        bits = np.concatenate([unpacked(word, self.rules.half) for word in words])
        own, other, free = bits.reshape(3, -1) == 1
        pieces = np.select([own, other, free], [FIRST + player, 2 - player, 0], ARROW)
        if phase == MOVE:
            pieces[active] = FIRST + player
        return pieces.reshape(self.rows, self.columns)

    def action_cells(self, action: int) -> tuple[int, ...]:
        return (action,)

    def _legal_actions(self, state: Position) -> list[int]:
        top, bottom = self.rules.choices(state)
        return [*set_bits(top), *(cell + self.rules.half for cell in set_bits(bottom))]


def _rays(size: int) -> np.ndarray:
    rays = np.zeros((size * size, 8, 2), np.int64)
    for cell, (way, (down, right)) in itertools.product(range(size**2), enumerate(_DIRECTIONS)):
        row, column = divmod(cell, size)
        while 0 <= (row := row + down) < size and 0 <= (column := column + right) < size:
            word, bit = divmod(row * size + column, size * size // 2)
            rays[cell, way, word] |= 1 << bit
    return rays.ravel()
