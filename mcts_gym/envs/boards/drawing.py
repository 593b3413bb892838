"""A board, its pieces and the latest turn."""

import itertools

import numpy as np

from mcts_gym.envs.boards.amazons import AmazonsModel
from mcts_gym.envs.boards.model import ARROW, EMPTY, FIRST, BoardModel
from mcts_gym.envs.canvas import ACCENT, HEADER, INK, WIDTH, Canvas, Point, placed
from mcts_gym.model.protocol import State

_SYMBOLS = "·OX#"
_SQUARES = ("#ecdcb9", "#c9a66f")
_CROWN = [(-0.8, 0.6), (-1, -0.5), (-0.45, 0), (0, -0.8), (0.45, 0), (1, -0.5), (0.8, 0.6)]
_MARGIN = 30


def board_text(model: BoardModel, state: State, title: str, status: str, turn: list[int]) -> str:
    lines = [f"{title}: {status}{_turn_name(model, turn)}"]
    for row, pieces in enumerate(model.board(state)):
        lines.append(f"{model.rows - row:>3} " + " ".join(_SYMBOLS[piece] for piece in pieces))
    lines.append("    " + " ".join(model.cell_name(cell)[0] for cell in range(model.columns)))
    return "\n".join(lines) + "\n"


def board_picture(
    model: BoardModel, state: State, title: str, status: str, turn: list[int]
) -> np.ndarray:
    canvas = Canvas(title, status + _turn_name(model, turn))
    side = (WIDTH - 2 * _MARGIN) / max(model.rows, model.columns, 4)
    left, top = (WIDTH - side * model.columns) / 2, HEADER + (WIDTH - side * model.rows) / 2 - 12

    def centre(cell: int) -> Point:
        row, column = divmod(cell, model.columns)
        return left + (column + 0.5) * side, top + (row + 0.5) * side

    right, bottom = left + side * model.columns, top + side * model.rows
    canvas.box((left - 4, top - 4), (right + 4, bottom + 4), "#6b4f2f", 5)
    board = model.board(state).ravel()
    for cell in range(len(board)):
        (x, y), name = centre(cell), model.cell_name(cell)
        row, column = divmod(cell, model.columns)
        corners = (x - side / 2, y - side / 2), (x + side / 2, y + side / 2)
        canvas.box(*corners, _SQUARES[(model.rows + row + column) % 2])
        if cell in turn:
            canvas.box(*corners, ACCENT + "70")
        if column == 0:
            canvas.text((left - 16, y), name[1:], 12, INK)
        if row == model.rows - 1:
            canvas.text((x, bottom + 16), name[0], 12, INK)
    for source, target in itertools.pairwise(turn):
        canvas.line([centre(source), centre(target)], ACCENT, 2.5)
    for cell in np.flatnonzero(board != EMPTY).tolist():
        _draw_piece(canvas, centre(cell), side, board[cell], isinstance(model, AmazonsModel))
    return canvas.pixels()


def _draw_piece(canvas: Canvas, at: Point, side: float, piece: int, crowned: bool) -> None:
    if piece == ARROW:
        canvas.polygon(placed([(1, 0), (0, 1), (-1, 0), (0, -1)], at, side * 0.3), "#9c3d2b")
        return
    face, detail = ("#fbfaf6", INK) if piece == FIRST else ("#27313d", "#fbfaf6")
    canvas.disc((at[0] + side * 0.03, at[1] + side * 0.05), side * 0.39, "#00000040")
    canvas.disc(at, side * 0.39, face, "#3b4654", 1)
    if crowned:
        canvas.polygon(placed(_CROWN, at, side * 0.23), detail)


def _turn_name(model: BoardModel, turn: list[int]) -> str:
    return f", after {' '.join(map(model.cell_name, turn))}" if turn else ""
