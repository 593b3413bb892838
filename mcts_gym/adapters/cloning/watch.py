"""Finding the attributes that differ from a baseline, without looking at each one."""

import operator
from collections.abc import Callable
from typing import Any

_ABSENT = object()


class Watch:
    """Most attributes never change, and one comparison of tuples confirms that of them all."""

    def __init__(self, attributes: dict[str, Any], baseline: dict[str, Any]) -> None:
        self.attributes, self.baseline = attributes, baseline
        self._ever_moved: set[str] = set()
        self.look_again()

    def moving_names(self) -> list[str]:
        """In a fixed order, and including every attribute that is not as in the baseline."""
        try:
            if (
                self._names.issuperset(self.attributes)
                and self._read(self.attributes) == self._steady
            ):
                return self._moving
        except (KeyError, ValueError, RuntimeError):  # One has gone, or has become an array.
            pass
        self.look_again()
        return self._moving

    def look_again(self) -> None:
        attributes = self.attributes
        self._ever_moved |= {
            name
            for name, value in attributes.items()
            if value is not self.baseline.get(name, _ABSENT)
        }
        steady = list(attributes.keys() - self._ever_moved)
        self._moving = sorted(self._ever_moved)
        self._names = {*steady, *self._moving}
        # With a single name, itemgetter would not return a tuple.
        self._read: Callable[[Any], Any] = (
            operator.itemgetter(*steady, steady[0]) if steady else type
        )
        self._steady = self._read(attributes)
