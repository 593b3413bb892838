"""What a user may say of an environment, beyond handing it over."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

Resample = Callable[[Any, np.random.Generator], None]

DEFAULT_MAX_BYTES = 2**30


class Hooks(NamedTuple):
    """How to save and restore an unwrapped environment, in place of its attributes."""

    get_state: Callable[[Any], Any]
    set_state: Callable[[Any, Any], None]


LegalActions = Callable[[Any], Iterable[Any]]


class Options(NamedTuple):
    """See `Agent`."""

    hooks: Hooks | None = None
    resample: Resample | None = None
    skip_wrappers: tuple[type, ...] = ()
    legal_actions: LegalActions | None = None
    ignore: frozenset[str] = frozenset()
    max_bytes: int = DEFAULT_MAX_BYTES
    clone: bool = False
    reuse: bool = False

    @property
    def needs_clone(self) -> bool:
        return self.clone or bool(self.functions)

    @property
    def functions(self) -> tuple[Any, ...]:
        """Those that are called on a clone, and so need one."""
        return (*(self.hooks or ()), *filter(None, (self.resample, self.legal_actions)))
