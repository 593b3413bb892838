"""What a model's `return_range` says of the returns that a search adds up."""

import math
from typing import Any

Range = tuple[float, float]
UNKNOWN_RANGE = (-math.inf, math.inf)


def stated_range(model: Any) -> Range:
    """Of the rewards from any state to the end, undiscounted. Either end may be infinite."""
    limits = getattr(model, "return_range", None)
    if limits is None:
        return UNKNOWN_RANGE
    try:
        least, greatest = map(float, limits)
    except (TypeError, ValueError):
        least = greatest = math.nan
    if not least <= greatest:
        raise ValueError(f"A model's return_range is a pair (least, greatest), not {limits!r}.")
    return least, greatest


def range_of_part(model: Any, limits: Range) -> Range:
    """The range once a discount or a horizon has left out part of each return.

    What is left out is a weighted mean of returns from later states, and of the end's 0. So it can
    take a return beyond the range: a loan, whose repayment is not counted.
    """
    least, greatest = min(limits[0], 0.0), max(limits[1], 0.0)
    if getattr(model, "pays_at_end", False):
        return least, greatest
    return limits[0] - greatest, limits[1] - least
