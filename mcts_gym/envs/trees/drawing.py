"""A tree and the path taken through it. Hidden values are never drawn."""

import numpy as np

from mcts_gym.envs.canvas import ACCENT, FAINT, HEADER, HEIGHT, INK, PAPER, WIDTH, Canvas, Point
from mcts_gym.envs.trees.model import PLAYERS, Position, TreeModel

_PLAYER_COLOURS = ("#2f7fc1", "#3d9a6b")
_BRANCH = "#c5ccd4"
_MOST_NODES_DRAWN_WHOLE = 130
_MOST_CHILDREN_SHOWN = 12
_LEFT, _RIGHT, _TOP, _BOTTOM = 64, WIDTH - 24, HEADER + 24, HEIGHT - 28

# Where each drawn node goes, and its parent.
Layout = dict[Position, tuple[float, Position | None]]


def tree_text(model: TreeModel, state: Position, title: str, status: str) -> str:
    path = model.path_to(state)
    lines = [f"{title}: {status}"]
    for depth in range(len(path) + 1):
        chosen = path[depth] if depth < len(path) else None
        count = len(model.legal_actions(model.state_after(path[:depth])))
        shown = _shown_children(count, chosen)
        moves = "".join(f"[{move}]" if move == chosen else f" {move} " for move in shown)
        if count:
            before, after = "…" * (shown.start > 0), "…" * (shown.stop < count)
            branch = "└" if chosen is None else "├"
            lines.append(f"{depth + 1:>3} {branch}─ {PLAYERS[depth % 2]} {before}{moves}{after}")
    return "\n".join(line.rstrip() for line in lines) + "\n"


def tree_picture(model: TreeModel, state: Position, title: str, status: str) -> np.ndarray:
    """Draw a small tree whole, and a large one as the path with the branches that leave it."""
    path = model.path_to(state)
    taken = [model.state_after(path[:length]) for length in range(len(path) + 1)]
    is_small = model.state_count <= _MOST_NODES_DRAWN_WHOLE
    layout = _whole_layout(model) if is_small else _path_layout(model, taken, path)
    rise = (_BOTTOM - _TOP) / model.tree_depth
    widest = max(sum(node[0] == depth for node in layout) for depth in range(model.tree_depth + 1))
    radius = max(2.0, min(10.0, rise * 0.27, (_RIGHT - _LEFT) / widest * 0.4))

    def spot(node: Position) -> Point:
        return layout[node][0], _TOP + node[0] * rise

    canvas = Canvas(title, f"{status}   depth {state[0]} of {model.tree_depth}")
    for depth in range(model.tree_depth if rise > 12 else 0):
        label = PLAYERS[depth % 2]
        canvas.text((20, _TOP + depth * rise), label, 11, _PLAYER_COLOURS[depth % 2], "lm")
    for node, (_, parent) in layout.items():
        if not is_small and node not in taken and model.legal_actions(node):
            x, y = spot(node)
            reach = min(rise * 0.6, 44)
            base = [(x - radius * 1.5, y + reach), (x + radius * 1.5, y + reach)]
            canvas.polygon([(x, y), *base], "#e4e6e6")
        if parent is not None:
            canvas.line([spot(parent), spot(node)], _BRANCH, 1.2)
    canvas.line(map(spot, taken), ACCENT, 3.5)
    for node in layout:
        _draw_node(canvas, model, node, spot(node), radius, node in taken)
    canvas.disc(spot(state), radius + 5, None, ACCENT, 2.5)
    if radius >= 6:
        for node, move in zip(taken[1:], path, strict=True):
            canvas.text(spot(node), str(move), radius * 1.3, PAPER)
    return canvas.pixels()


def _draw_node(
    canvas: Canvas, model: TreeModel, node: Position, at: Point, radius: float, taken: bool
) -> None:
    if model.legal_actions(node):
        colour = _PLAYER_COLOURS[node[0] % 2]
        canvas.disc(at, radius, colour if taken else PAPER, colour, 1.5)
    else:
        corners = [(at[0] + side * radius * 0.9, at[1] + side * radius * 0.9) for side in (-1, 1)]
        canvas.box(corners[0], corners[1], INK if taken else FAINT, radius * 0.25)


def _shown_children(count: int, chosen: int | None) -> range:
    shown = min(count, _MOST_CHILDREN_SHOWN)
    first = min(max((chosen or 0) - shown // 2, 0), count - shown)
    return range(first, first + shown)


def _children(model: TreeModel, node: Position, moves: range | list[int]) -> list[Position]:
    return [(node[0] + 1, int(model.rules.child(node, move)[1])) for move in moves]


def _whole_layout(model: TreeModel) -> Layout:
    places: Layout = {}
    leaves: list[Position] = []

    def place(node: Position, parent: Position | None) -> float:
        below = [place(child, node) for child in _children(model, node, model.legal_actions(node))]
        if not below:
            leaves.append(node)
        places[node] = ((below[0] + below[-1]) / 2 if below else len(leaves) - 0.5), parent
        return places[node][0]

    place(model.initial_state(), None)
    spacing = (_RIGHT - _LEFT) / len(leaves)
    return {node: (_LEFT + x * spacing, parent) for node, (x, parent) in places.items()}


def _path_layout(model: TreeModel, taken: list[Position], path: list[int]) -> Layout:
    layout: Layout = {taken[0]: ((_LEFT + _RIGHT) / 2, None)}
    for node, chosen in zip(taken, [*path, None], strict=True):
        shown = _shown_children(len(model.legal_actions(node)), chosen)
        spacing = min(64.0, (_RIGHT - _LEFT) / max(len(shown), 1))
        span = spacing * (len(shown) - 1)
        first = min(max(layout[node][0] - span / 2, _LEFT + 12), _RIGHT - 12 - span)
        for place, child in enumerate(_children(model, node, shown)):
            layout[child] = first + place * spacing, node
    return layout
