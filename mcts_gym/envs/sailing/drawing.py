"""The lake, the boat, the wind and the wake."""

import itertools

import numpy as np

from mcts_gym.envs.base import Event
from mcts_gym.envs.canvas import ACCENT, HEADER, HEIGHT, INK, WIDTH, Canvas, Point, placed
from mcts_gym.envs.sailing.model import DIRECTIONS, DX, DY, Boat

_ARROWS = "↑↗→↘↓↙←↖"
_TEXT_WINDOW = 40
_SHORE = 14
_HULL = [(1, 0), (0.7, 0.22), (0.3, 0.37), (-0.2, 0.4), (-0.8, 0.3)]
_HULL += [(x, -y) for x, y in reversed(_HULL[1:])]
_SAIL = [(0, 0), (0.25, 0.24), (0.6, 0.32), (0.95, 0.22), (1.2, 0)]


def lake_text(size: int, state: Boat, events: list[Event]) -> str:
    """Draw the lake as text. On a large one, only the part around the boat is shown."""
    x, y, wind, _ = state
    marks = {(size - 1, size - 1): "G"}
    marks |= {event.state[:2]: _ARROWS[event.action] for event in events} | {(x, y): "B"}
    shown = min(size, _TEXT_WINDOW)
    left, bottom = (min(max(at - shown // 2, 0), size - shown) for at in (x, y))
    rows = [
        "│ " + " ".join(marks.get((left + i, bottom + j), "·") for i in range(shown)) + " │"
        for j in reversed(range(shown))
    ]
    border = "─" * (2 * shown + 1)
    heading = f"Wind {_ARROWS[wind]} {DIRECTIONS[wind]:<2}  {_progress(state, events)}"
    return "\n".join([heading, f"╭{border}╮", *rows, f"╰{border}╯"]) + "\n"


def lake_picture(size: int, state: Boat, events: list[Event]) -> np.ndarray:
    x, y, wind, _ = state
    canvas = Canvas("Goal reached" if x == y == size - 1 else "Sailing", _progress(state, events))
    margin = _SHORE + max(22, min(70, (WIDTH - 2 * _SHORE) / (2 * size)))
    spacing = (WIDTH - 2 * margin) / (size - 1)
    scale = min(max(spacing * 0.46, 13), 38)

    def spot(column: float, row: float) -> Point:
        return margin + column * spacing, HEIGHT - margin - row * spacing

    canvas.box((0, HEADER), (WIDTH, HEIGHT), "#b9d3a0")
    canvas.box((_SHORE - 6, HEADER + _SHORE - 6), (WIDTH - 8, HEIGHT - 8), "#efe2b8", 30)
    canvas.box((_SHORE, HEADER + _SHORE), (WIDTH - _SHORE, HEIGHT - _SHORE), "#5aa9d6", 24)
    canvas.box((30, HEADER + 30), (WIDTH - 30, HEIGHT - 30), "#519fd0", 40)
    if size <= 40:
        for column, row in itertools.product(range(size), repeat=2):
            canvas.disc(spot(column, row), 1.6, "#ffffff66")
    _draw_wind(canvas, wind)

    wake = [spot(*event.state[:2]) for event in events] + [spot(x, y)]
    canvas.disc(wake[0], 5, None, "#ffffff", 2)
    canvas.line(wake, "#ffffff40", scale * 0.45)
    canvas.line(wake, "#ffffffe0", 2)
    _draw_flag(canvas, spot(size - 1, size - 1), scale)
    heading = events[-1].action if events else 1
    _draw_boat(canvas, wake[-1], heading, wind, scale)
    return canvas.pixels()


def _progress(state: Boat, events: list[Event]) -> str:
    cost = sum(-event.reward for event in events)
    return f"at ({state[0]}, {state[1]})   legs {len(events)}   cost {cost:.1f}"


def _on_screen(direction: int) -> Point:
    return float(DX[direction]), float(-DY[direction])


def _draw_wind(canvas: Canvas, wind: int) -> None:
    gust = [(-1, 0), (1, 0)]
    for column, row in itertools.product(range(5), repeat=2):
        at = (68 + 94 * column, HEADER + 68 + 94 * row)
        tail, tip = placed(gust, at, 16, _on_screen(wind))
        canvas.arrow(tail, tip, "#7dbbe0", 2.4)
    dial = (WIDTH - 42.0, HEADER / 2)
    canvas.disc(dial, 24, "#ffffff", "#c9d1da", 1.5)
    tail, tip = placed(gust, dial, 17, _on_screen(wind))
    canvas.arrow(tail, tip, INK, 3.5)
    canvas.text((dial[0] - 34, dial[1]), f"wind to {DIRECTIONS[wind]}", 14, INK, "rm")


def _draw_flag(canvas: Canvas, at: Point, scale: float) -> None:
    canvas.disc(at, scale * 0.4, "#ffd166", "#ffffff", 2)
    canvas.line(placed([(0, 0), (0, -1.2)], at, scale), INK, 2)
    canvas.polygon(placed([(0, -1.2), (0.8, -0.93), (0, -0.66)], at, scale), ACCENT)


def _draw_boat(canvas: Canvas, at: Point, heading: int, wind: int, scale: float) -> None:
    facing = _on_screen(heading)
    canvas.polygon(placed(_HULL, (at[0] + 2, at[1] + 3), scale, facing), "#00000030")
    canvas.polygon(placed(_HULL, at, scale, facing), "#7a4a2b")
    canvas.polygon(placed(_HULL, at, scale * 0.78, facing), "#d9a066")
    # The boom swings to leeward, the further the more the wind comes from astern.
    angle = (heading - wind) % 8
    side = 1 if angle < 4 else -1
    swing = np.radians(180 + side * (80 - 17 * min(angle, 8 - angle)))
    sail = placed([(x, side * y) for x, y in _SAIL], (0.3, 0), 1, (np.cos(swing), np.sin(swing)))
    canvas.polygon(placed(sail, at, scale, facing), "#ffffff")
    canvas.line(placed([sail[0], sail[-1]], at, scale, facing), INK, 1.2)
    canvas.disc(placed(sail, at, scale, facing)[0], scale * 0.09, INK)
