"""What the two board games share."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from mcts_gym.jit import jitable
from mcts_gym.model.compiled import CompiledModel
from mcts_gym.model.protocol import State
from mcts_gym.model.rules import Rules

EMPTY, FIRST, SECOND, ARROW = range(4)
_FILES = "abcdefghijklmnopqrstuvwxyzABCDEF"


class BoardModel(CompiledModel, ABC):
    """A board game that the last player to move wins.

    Cells are numbered ``row * columns + column``, with row 0 on top.
    """

    pays_at_end = True

    def __init__(self, rules: Rules, rows: int, columns: int, max_actions: int) -> None:
        super().__init__(rules, return_range=(-1.0, 1.0), max_actions=max_actions)
        self.rows, self.columns = rows, columns

    @abstractmethod
    def initial_state(self) -> tuple[int, ...]: ...

    @abstractmethod
    def board(self, state: State) -> np.ndarray:
        """Return rows of cells: 0 is empty, 1 and 2 are players 0 and 1, and 3 is an arrow."""

    @abstractmethod
    def action_cells(self, action: int) -> tuple[int, ...]:
        """Return the cells that an action names."""

    def cell_name(self, cell: int) -> str:
        """Name a cell as on a chess board, with a1 at the bottom left."""
        row, column = divmod(cell, self.columns)
        return f"{_FILES[column]}{self.rows - row}"

    def action_name(self, action: int) -> str:
        return "".join(self.cell_name(cell) for cell in self.action_cells(action))


@jitable
def write_bits(word: int, count: int, features: np.ndarray, first: int) -> None:
    for bit in range(count):
        features[first + bit] = word >> bit & 1


def set_bits(word: int) -> Iterator[int]:
    word = int(word) & (2**64 - 1)
    while word:
        yield (word & -word).bit_length() - 1
        word &= word - 1


def unpacked(word: int, count: int) -> np.ndarray:
    """Return the lowest bits of a word, as an array of zeros and ones."""
    return np.unpackbits(np.array([word], "<i8").view(np.uint8), count=count, bitorder="little")
