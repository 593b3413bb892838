"""Where a compiled search gets its leaf values, priors and rollout weights."""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from mcts_gym.jit import jitable
from mcts_gym.model.protocol import State


class CompiledHeuristic(Protocol):
    """A ``@jitable`` NamedTuple that serves one of the three roles."""

    def is_given(self) -> bool: ...

    def value(self, sim: Any, state: State) -> float:
        """From player 0's side."""

    def row_for(self, sim: Any, state: State) -> int:
        """The row of `rows` that has the state's weights, by action, until the next call."""

    @property
    def rows(self) -> Any: ...


@jitable
class TableHeuristic(NamedTuple):
    rows: Any

    def is_given(self) -> bool:
        return len(self.rows) > 0

    def value(self, sim: Any, state: State) -> float:
        return float(self.rows[self.row_for(sim, state)])

    def row_for(self, sim: Any, state: State) -> int:
        row = sim.state_index(state)
        if not 0 <= row < len(self.rows):
            raise IndexError("The rules' state_index must be from 0 to state_count - 1.")
        return row


@jitable
def weight_in(heuristic: CompiledHeuristic, row: int, action: int) -> float:
    return float(heuristic.rows[row, action]) if 0 <= action < heuristic.rows.shape[1] else 0.0


# An absent table is an empty one of the same type, so that one compilation serves both.
NO_VALUES, NO_WEIGHTS = TableHeuristic(np.zeros(0)), TableHeuristic(np.zeros((0, 0)))
NO_VALUES.rows.flags.writeable = NO_WEIGHTS.rows.flags.writeable = False


BOTH_SEATS = 0
_EXPLORING_SHARE = 0.1  # Action values give no probabilities, so the best gets all but this share.


@jitable
class OutputDecoder(NamedTuple):
    """Players are signs: +1 for player 0, and -1 for player 1."""

    side: int  # The player that the network has learnt to be; with BOTH_SEATS, whoever is to move.
    scores_are_values: bool  # Or else they are logits.

    def value(self, output: float, mover: int) -> float:
        """From player 0's side."""
        return float(output * (mover if self.side == BOTH_SEATS else self.side))

    def weigh(self, scores: Any, legal: Any, count: int, mover: int, weights: Any) -> None:
        """Write the weights of the first `count` actions in `legal`."""
        best = legal[0]
        for index in range(count):
            if scores[legal[index]] > scores[best]:
                best = legal[index]
        for index in range(count):
            action = legal[index]
            if self.side == -mover:
                weights[action] = 1.0
            elif self.scores_are_values:
                weights[action] = _EXPLORING_SHARE / count + (1 - _EXPLORING_SHARE) * (
                    action == best
                )
            else:
                weights[action] = math.exp(scores[action] - scores[best])


@jitable
def weigh_legal(sim: Any, state: State, heuristic: Any, scores: Any) -> int:
    """Write the weights of a state's legal actions into a heuristic's one row, and return 0."""
    count, legal = sim.action_count(state), heuristic.legal
    for index in range(count):
        action = sim.action_at(state, index)
        if not (index < len(legal) and 0 <= action < len(legal)):
            raise ValueError("A legal action is not among the network's. Guide it in this problem.")
        legal[index] = action
    heuristic.decoder.weigh(scores, legal, count, sim.sign(state), heuristic.rows[0])
    return 0


@jitable
class BatchOutputs(NamedTuple):
    """A search points `current` at a state's row before it asks for that state's advice."""

    current: Any
    values: Any
    scores: Any
    decoder: OutputDecoder
    legal: Any
    rows: Any

    @classmethod
    def blank(cls, count: int, actions: int, decoder: OutputDecoder) -> "BatchOutputs":
        outputs = np.zeros(count), np.zeros((count, actions))
        scratch = np.zeros(actions, np.int64), np.zeros((1, actions))
        return cls(np.zeros(1, np.int64), *outputs, decoder, *scratch)

    def is_given(self) -> bool:
        return True

    def value(self, sim: Any, state: State) -> float:
        return self.decoder.value(self.values[self.current[0]], sim.sign(state))

    def row_for(self, sim: Any, state: State) -> int:
        return weigh_legal(sim, state, self, self.scores[self.current[0]])
