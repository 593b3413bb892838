"""Numbers as text, with no more digits than they deserve."""

import math

from mcts_gym.experiments.results.files import Row


def with_margin(mean: float | None, margin: float | None, sign: str = "") -> str:
    """Rounded to the margin's first two digits."""
    if mean is None:
        return ""
    if not margin or margin < 1e-9 * max(abs(mean), 1):
        return f"{round(mean, 9) + 0.0:{sign}{',.0f' if abs(mean) >= 1_000 else '.4g'}}"
    return f"{mean:{sign},.{_digits(margin)}f} ± {margin:,.{_digits(margin)}f}"


def with_interval(row: Row, name: str, prefix: str, sign: str = "") -> str:
    """An interval that is lopsided, or that stops at a score's bound, is shown by its ends."""
    mean, margin, low, high = row[name], *(row[prefix + n] for n in ("margin", "low", "high"))
    if (margin or 0) < 1e-9 or (high - low > 1.8 * margin and not {low, high} & {-1, 0, 1}):
        return with_margin(mean, margin, sign)
    shown = f",.{_digits(margin)}f"
    return f"{mean:{sign}{shown}} ({low:{shown}} to {high:{shown}})"


def _digits(margin: float) -> int:
    return min(max(1 - math.floor(math.log10(margin)), 0), 4)


def duration(seconds: float | None) -> str:
    if seconds is None:
        return ""
    return f"{seconds:.2f} s" if seconds >= 1 else f"{seconds * 1e3:.{1 + (seconds < 1e-3)}f} ms"


def count(number: float | None) -> str:
    if number is None:
        return ""
    return f"{number / 1e6:.1f}M" if number >= 1e6 else f"{number:,.0f}"
