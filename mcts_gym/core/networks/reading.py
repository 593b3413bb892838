"""From a network's outputs to a value and weights, wherever the network has run."""

import math
from typing import Any, NamedTuple

from mcts_gym.core.jit import jitable
from mcts_gym.core.model import State

BOTH_SEATS = 0
_EXPLORING_SHARE = 0.1  # Action values give no probabilities, so the best gets all but this share.


@jitable
class Reading(NamedTuple):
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
def weigh_legal(sim: Any, state: State, advice: Any, scores: Any) -> int:
    """Fill the one row of an `Advice` that also has a `reading`, and room for the `legal`."""
    count, legal = sim.action_count(state), advice.legal
    for index in range(count):
        action = sim.action_at(state, index)
        if not (index < len(legal) and 0 <= action < len(legal)):
            raise ValueError("A legal action is not among the network's. Guide it in this problem.")
        legal[index] = action
    advice.reading.weigh(scores, legal, count, sim.sign(state), advice.rows[0])
    return 0
