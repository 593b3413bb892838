"""Heuristics in the form that a compiled search reads: tables, and a network's outputs."""

import math
from typing import NamedTuple, Protocol

import numpy as np

from mcts_gym.jit import jitable
from mcts_gym.model.protocol import State
from mcts_gym.model.simulator import Column, ObservingSimulator


class CompiledHeuristic(Protocol):
    """A ``@jitable`` NamedTuple that serves as an evaluator, a prior or a rollout policy."""

    def is_given(self) -> bool: ...

    def value(self, sim: ObservingSimulator, state: State) -> float:
        """Return a state's value for player 0."""

    def row_for(self, sim: ObservingSimulator, state: State) -> int:
        """Return the row of `rows` that has a state's action weights, until the next call."""

    @property
    def rows(self) -> np.ndarray: ...


@jitable
class TableHeuristic(NamedTuple):
    """Reads a `Table` by the number of the state."""

    rows: np.ndarray

    def is_given(self) -> bool:
        return len(self.rows) > 0

    def value(self, sim: ObservingSimulator, state: State) -> float:
        return float(self.rows[self.row_for(sim, state)])

    def row_for(self, sim: ObservingSimulator, state: State) -> int:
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
_EPSILON = 0.1  # Action values give no probabilities, so they make an epsilon-greedy policy.


@jitable
class OutputDecoder(NamedTuple):
    """Turns a network's outputs into a value and action weights, wherever the network has run.

    Players are signs here: +1 for player 0, and -1 for player 1.
    """

    side: int  # The player that the network has learnt to be; with BOTH_SEATS, whoever is to move.
    scores_are_values: bool  # Or else they are logits.

    def value(self, output: float, mover: int) -> float:
        """Return the value for player 0."""
        return float(output * (mover if self.side == BOTH_SEATS else self.side))

    def weigh(
        self,
        scores: Column[float],
        legal: Column[int],
        count: int,
        mover: int,
        weights: Column[float] | dict[int, float],
    ) -> None:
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
                weights[action] = _EPSILON / count + (1 - _EPSILON) * (action == best)
            else:
                weights[action] = math.exp(scores[action] - scores[best])


@jitable
def weigh_legal(
    sim: ObservingSimulator,
    state: State,
    legal: np.ndarray,
    decoder: OutputDecoder,
    scores: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Write the weights of a state's legal actions, given a network's score for every action."""
    count = sim.action_count(state)
    for index in range(count):
        action = sim.action_at(state, index)
        if not (index < len(legal) and 0 <= action < len(legal)):
            raise ValueError("A legal action is not among the network's. Guide it in this problem.")
        legal[index] = action
    decoder.weigh(scores, legal, count, sim.sign(state), weights)


@jitable
class BatchOutputs(NamedTuple):
    """Reads the outputs that Python has got from a network for a batch of states.

    A search points `current` at a state's row before it asks about that state.
    """

    current: np.ndarray
    values: np.ndarray
    scores: np.ndarray
    decoder: OutputDecoder
    legal: np.ndarray  # Working space for one state's legal actions,
    rows: np.ndarray  # and for their weights.

    @classmethod
    def blank(cls, count: int, actions: int, decoder: OutputDecoder) -> "BatchOutputs":
        outputs = np.zeros(count), np.zeros((count, actions))
        scratch = np.zeros(actions, np.int64), np.zeros((1, actions))
        return cls(np.zeros(1, np.int64), *outputs, decoder, *scratch)

    def is_given(self) -> bool:
        return True

    def value(self, sim: ObservingSimulator, state: State) -> float:
        return self.decoder.value(self.values[self.current[0]], sim.sign(state))

    def row_for(self, sim: ObservingSimulator, state: State) -> int:
        scores = self.scores[self.current[0]]
        weigh_legal(sim, state, self.legal, self.decoder, scores, self.rows[0])
        return 0
