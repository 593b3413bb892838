"""Smooth shapes and text over Pillow, for the environments' pictures."""

import functools
from collections.abc import Iterable

import numpy as np
from PIL import Image, ImageDraw, ImageFont

Point = tuple[float, float]

WIDTH, HEIGHT, HEADER = 512, 576, 64
INK, FAINT, PAPER, ACCENT = "#1f2d3d", "#8795a5", "#f7f5f0", "#e8663c"
_OVERSAMPLING = 2  # Pillow does not antialias shapes.


class Canvas:
    """A picture with a title, which shapes are drawn on."""

    def __init__(self, title: str, subtitle: str) -> None:
        self._image = Image.new("RGB", (WIDTH * _OVERSAMPLING, HEIGHT * _OVERSAMPLING), PAPER)
        self._pen = ImageDraw.Draw(self._image, "RGBA")
        self.text((20, 24), title, 20, INK, "lm")
        self.text((20, 47), subtitle, 14, "#5b6b7c", "lm")

    def line(self, points: Iterable[Point], colour: str, width: float) -> None:
        self._pen.line(_scaled(points), colour, _thickness(width), joint="curve")

    def polygon(self, points: Iterable[Point], colour: str) -> None:
        self._pen.polygon(_scaled(points), colour)

    def box(self, corner: Point, opposite: Point, colour: str, radius: float = 0) -> None:
        self._pen.rounded_rectangle(_scaled([corner, opposite]), radius * _OVERSAMPLING, colour)

    def disc(
        self, at: Point, radius: float, colour: str | None, rim: str | None = None, width: float = 1
    ) -> None:
        corners = [(at[0] - radius, at[1] - radius), (at[0] + radius, at[1] + radius)]
        self._pen.ellipse(_scaled(corners), colour, rim, _thickness(width))

    def arrow(self, tail: Point, tip: Point, colour: str, width: float) -> None:
        start, end = complex(*tail), complex(*tip)
        head = (end - start) / abs(end - start) * width * 3.2
        self.line([tail, _point(end - 0.8 * head)], colour, width)
        self.polygon(map(_point, [end, end - head * (1 + 0.6j), end - head * (1 - 0.6j)]), colour)

    def text(self, at: Point, words: str, size: float, colour: str, anchor: str = "mm") -> None:
        self._pen.text(_scaled([at])[0], words, colour, _font(round(size * _OVERSAMPLING)), anchor)

    def pixels(self) -> np.ndarray:
        return np.array(self._image.reduce(_OVERSAMPLING))


def placed(shape: Iterable[Point], at: Point, size: float, facing: Point = (1, 0)) -> list[Point]:
    """Turn, scale and move a shape that was drawn about the origin, facing along +x."""
    turn = complex(*facing) / abs(complex(*facing)) * size
    return [_point(complex(*at) + complex(*point) * turn) for point in shape]


def _point(number: complex) -> Point:
    return number.real, number.imag


def _scaled(points: Iterable[Point]) -> list[Point]:
    return [(x * _OVERSAMPLING, y * _OVERSAMPLING) for x, y in points]


def _thickness(width: float) -> int:
    return max(1, round(width * _OVERSAMPLING))


@functools.cache
def _font(size: int) -> ImageFont.ImageFont | ImageFont.FreeTypeFont:
    return ImageFont.load_default(max(size, 1))
