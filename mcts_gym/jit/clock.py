"""A clock for thinking time, which stands still while its thread compiles."""

import contextlib
import threading
import time
from collections.abc import Iterator


class _Paused(threading.local):
    """How long this thread's clock has stood still."""

    seconds = 0.0


_paused = _Paused()


def thinking_time() -> float:
    return time.perf_counter() - _paused.seconds


@contextlib.contextmanager
def not_thinking() -> Iterator[None]:
    """Stop this thread's `thinking_time` while the block runs."""
    before, started = _paused.seconds, time.perf_counter()
    try:
        yield
    finally:
        _paused.seconds = before + time.perf_counter() - started


def paused_seconds() -> float:
    return _paused.seconds


def pause_for(seconds: float) -> None:
    """Take some time that has passed off this thread's clock."""
    _paused.seconds += seconds
