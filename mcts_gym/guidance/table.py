"""Functions of the state, stored as arrays so that compiled searches can use them."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mcts_gym.arguments import check_int
from mcts_gym.model.description import describe
from mcts_gym.model.protocol import Model, State

MAX_TABLE_STATES = 5_000_000


class Table:
    """One row for each state of a model, in the order of its `state_index`.

    With one number a row it is a leaf evaluator. With one weight for each action it is a rollout
    policy or a prior; weights need not sum to 1, and those of illegal actions are ignored.
    """

    def __init__(self, rows: ArrayLike) -> None:
        try:
            self.rows = np.array(rows, dtype=np.float64, order="C")
        except (TypeError, ValueError):
            raise ValueError(f"A table holds numbers, one row a state, not {rows!r}.") from None
        if self.rows.ndim not in (1, 2) or self.rows.size == 0:
            raise ValueError(
                f"A table has the shape (states,) or (states, actions), not {self.rows.shape}."
            )
        if not np.isfinite(self.rows).all():
            row = np.argwhere(~np.isfinite(self.rows))[0, 0]
            raise ValueError(f"A table holds finite numbers, but row {row} is {self.rows[row]}.")
        if self.rows.ndim == 2 and (self.rows < 0).any():
            raise ValueError("A table of action weights cannot hold negative numbers.")
        self.rows.flags.writeable = False

    @classmethod
    def of(cls, model: Model, function: Callable[[State], Any]) -> "Table":
        """Tabulate a function that gives each state a value, or weights by action."""
        rows = [function(state) for state in all_states(model)]
        if not isinstance(rows[0], Mapping):
            return cls(rows)
        for action in {action for row in rows for action in row}:
            check_int("An action in a table", action, 0)
        weights = np.zeros((len(rows), 1 + max(max(row, default=0) for row in rows)))
        for index, row in enumerate(rows):
            weights[index, list(row)] = list(row.values())
        return cls(weights)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Table) and np.array_equal(self.rows, other.rows)

    def __hash__(self) -> int:
        return hash(self.rows.shape)

    def __reduce__(self) -> tuple[object, ...]:
        return Table, (self.rows,)

    def __repr__(self) -> str:
        return f"Table(shape={self.rows.shape})"


def all_states(model: Model) -> list[State]:
    description = describe(model)
    if description.state_count is None or description.state_at is None:
        raise ValueError(
            f"{type(model).__name__} does not number its states (state_count and state_at), so "
            "they cannot be tabulated. Pass the function itself."
        )
    check_int("The number of states to tabulate", description.state_count, 1, MAX_TABLE_STATES)
    return [description.state_at(index) for index in range(description.state_count)]
