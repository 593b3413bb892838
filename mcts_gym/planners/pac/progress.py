"""A progress bar for a search whose length is not known beforehand."""

import math
import time
from typing import Any

_SECONDS_BETWEEN_UPDATES = 0.25


class SampleProgress:
    """Fills as the gap closes from the whole range of returns to epsilon, on a log scale."""

    def __init__(self, enabled: bool, epsilon: float, span: float) -> None:
        self._enabled, self._epsilon, self._span = enabled, epsilon, span
        self._next_update = 0.0
        self._bar: Any = None

    def __enter__(self) -> "SampleProgress":
        if self._enabled:
            from rich.console import Console
            from rich.progress import BarColumn, Progress, TimeElapsedColumn

            columns = (BarColumn(), "{task.description}", TimeElapsedColumn())
            self._bar = Progress(*columns, console=Console(stderr=True))
            self._task = self._bar.add_task("listing the tree", total=1)
            self._bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._enabled:
            self._bar.stop()

    def is_due(self) -> bool:
        return self._enabled and time.monotonic() >= self._next_update

    def update(self, samples: int, gap: float) -> None:
        self._next_update = time.monotonic() + _SECONDS_BETWEEN_UPDATES
        closed = math.log(self._span / max(gap, self._epsilon)) + 1e-9
        self._bar.update(
            self._task,
            completed=closed / (math.log(self._span / self._epsilon) + 1e-9),
            description=f"{samples:,} samples, gap {max(gap, 0):.3g} (goal {self._epsilon:g})",
        )
