"""The points of a Box of actions, from normalised entries that run from 0 to 1."""

import array
from collections.abc import Sequence

import numpy as np
from gymnasium.spaces import Box

from mcts_gym.model.protocol import Action

NO_LIMIT = 1e15  # A bound this large, such as the greatest float, is a way of writing none.
USUAL_SIZE = 5.0  # Along an open side, 99 draws in 100 are smaller.
_REACH = 1_000.0  # How far along it the entries 0 and 1 lie.
_WIDE, _TINY = 1e6, 1e-4  # A width, and a fraction of it.
_EDGE_LOGIT, _TAIL_POWER = 7.0, 9
_FEW_ENTRIES = 16


def has_limits(box: Box) -> bool:
    """Return whether every side of a box has a bound that means what it says."""
    return bool((np.abs([box.low, box.high], dtype=np.float64) < NO_LIMIT).all())


class BoxPoints:
    """Spreads entries evenly between two bounds, and along an open side mostly near its start."""

    def __init__(self, box: Box) -> None:
        self._dtype, self._ends = box.dtype, (box.low.ravel(), box.high.ravel())
        self._low, self._high = (ends.astype(np.float64) for ends in self._ends)
        self._opens_below, self._opens_above = self._low <= -NO_LIMIT, self._high >= NO_LIMIT
        self._is_open = self._opens_below | self._opens_above
        self._width = np.subtract(
            self._high, self._low, out=np.zeros(box.low.size), where=~self._is_open
        )
        # Across a wide box, single precision would skip whole stretches of the values near 0.
        self.is_ordinary = not self._is_open.any() and bool((self._width < _WIDE).all())
        self.is_plain = self.is_ordinary and box.dtype in (np.float32, np.float64)
        # Python's own arithmetic is quicker than NumPy's on so few numbers.
        sides = zip(self._low.tolist(), self._width.tolist(), self._high.tolist(), strict=True)
        self._sides = list(sides) if self.is_plain and box.low.size <= _FEW_ENTRIES else None
        self._typecode = box.dtype.char
        # An open side runs from the other bound, or from 0 if that is open too.
        self._origin = np.where(self._opens_below, self._high, self._low)
        self._origin[self._opens_below & self._opens_above] = 0

    def draw(self, rng: np.random.Generator) -> Action:
        """Draw a point. It has no long tail, which would drown a rollout's other rewards."""
        return self.point(rng.random(len(self._low)), reach=0)

    def point(self, entries: Sequence[float] | np.ndarray, reach: float = _REACH) -> Action:
        """Return the point, as a flat tuple, that some entries stand for."""
        if self._sides:
            rounded: array.array[float] = array.array(self._typecode)
            listed = entries.tolist() if type(entries) is np.ndarray else entries
            for at, (least, width, most) in enumerate(self._sides):
                number = least + width * listed[at]
                rounded.append(number if number < most else most)
            return tuple(rounded)
        if self.is_plain:
            return tuple(self.plain_points(np.asarray(entries)).tolist())
        low, high = self._ends
        below, above = self._opens_below, self._opens_above
        entry = np.asarray(entries, np.float64)
        lowest, highest = np.where(below, 0.0, 0.5), np.where(above, 1.0, 0.5)
        along = _open_offset(lowest + (highest - lowest) * entry, reach)
        point = self._origin + np.where(self._is_open, along, self._width * entry)
        if self._dtype.kind != "f":
            point = np.rint(point)
        with np.errstate(over="ignore"):  # A small float overflows to infinity, which this undoes.
            point = np.nan_to_num(point.astype(self._dtype))
        return tuple(point.clip(low, high).tolist())

    def plain_points(self, entries: np.ndarray) -> np.ndarray:
        """Return the flat points of a box that `is_plain`, for any rows of entries."""
        return np.minimum(self._low + self._width * entries, self._high).astype(self._dtype)

    def is_far_out(self, point: Sequence[float]) -> bool:
        """Return whether a point lies so far along an open side that few entries reach it."""
        distances = np.abs(np.asarray(point, np.float64) - self._origin)
        return bool((distances > USUAL_SIZE)[self._is_open].any())

    def is_tiny(self, point: Sequence[float]) -> bool:
        """Return whether a point is so small beside its wide bounds that few entries come near."""
        sizes = np.abs(np.asarray(point, np.float64))
        return bool(((self._width >= _WIDE) & (sizes > 0) & (sizes < _TINY * self._width)).any())


def _open_offset(entries: np.ndarray, reach: float) -> np.ndarray:
    """Return the logit, on about the scale that Gymnasium samples on, with a long thin tail."""
    with np.errstate(divide="ignore"):
        logit = np.log(entries / (1 - entries))
    # Planners clip their draws to 0 and 1. Entries that merely come close go further still.
    logit = np.nan_to_num(logit, posinf=_EDGE_LOGIT, neginf=-_EDGE_LOGIT)
    return np.clip(logit + reach * (logit / _EDGE_LOGIT) ** _TAIL_POWER, -NO_LIMIT, NO_LIMIT)
