"""What a user may say of an environment, beyond handing it over."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mcts_gym.adapters.cloning.hooks import Hooks
from mcts_gym.adapters.legality import LegalActions

Resample = Callable[[Any, np.random.Generator], None]

DEFAULT_MAX_BYTES = 2**30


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
