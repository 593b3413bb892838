"""Telling the user, once, of a search that is going to take long."""

import logging
import math

_LONG_SECONDS, _SECONDS_TO_JUDGE = 10.0, 1.0
_logger = logging.getLogger("mcts_gym")
_has_told = False


def tell_if_long(elapsed: float, share_done: float, calls: int) -> None:
    """`share_done` is that of the count budget, or 0 if there is none."""
    global _has_told
    expected = elapsed / share_done if share_done else elapsed
    if _has_told or elapsed < _SECONDS_TO_JUDGE or expected < _LONG_SECONDS:
        return
    _has_told = True
    outlook = f"will take about {_spoken(expected)}" if share_done else "has no budget to end it"
    message = (
        f"This search {outlook}, at {calls / elapsed:,.0f} calls of the model a second. Give the "
        "planner a smaller budget, or seconds=... to limit its time."
    )
    # Not `warning`, since a clone mutes all logging while it is searched.
    if _logger.getEffectiveLevel() <= logging.WARNING:
        _logger.handle(_logger.makeRecord(_logger.name, logging.WARNING, "", 0, message, (), None))


def _spoken(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("hours", 3_600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{math.ceil(seconds / length):,} {unit}"
    return f"{math.ceil(seconds)} seconds"
