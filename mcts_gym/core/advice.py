"""Where a compiled search gets its leaf values, priors and rollout weights."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from mcts_gym.core.jit import jitable
from mcts_gym.core.model import State


class Advice(Protocol):
    """A ``@jitable`` NamedTuple that serves one of the three roles."""

    def is_given(self) -> bool: ...

    def value(self, sim: Any, state: State) -> float:
        """From player 0's side."""

    def consult(self, sim: Any, state: State) -> int:
        """The row of `rows` that has the state's weights, by action, until the next call."""

    @property
    def rows(self) -> Any: ...


@jitable
class FromTable(NamedTuple):
    rows: Any

    def is_given(self) -> bool:
        return len(self.rows) > 0

    def value(self, sim: Any, state: State) -> float:
        return float(self.rows[self.consult(sim, state)])

    def consult(self, sim: Any, state: State) -> int:
        row = int(sim.rules.state_index(state))
        if not 0 <= row < len(self.rows):
            raise IndexError("The rules' state_index must be from 0 to state_count - 1.")
        return row


@jitable
def weight_in(advice: Advice, row: int, action: int) -> float:
    return float(advice.rows[row, action]) if 0 <= action < advice.rows.shape[1] else 0.0


# An absent table is an empty one of the same type, so that one compilation serves both.
NO_VALUES, NO_WEIGHTS = FromTable(np.zeros(0)), FromTable(np.zeros((0, 0)))
NO_VALUES.rows.flags.writeable = NO_WEIGHTS.rows.flags.writeable = False
