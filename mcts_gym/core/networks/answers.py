"""Advice that is read from a batch of a network's outputs."""

from typing import Any, NamedTuple

import numpy as np

from mcts_gym.core.jit import jitable
from mcts_gym.core.model import State
from mcts_gym.core.networks.reading import Reading, weigh_legal


@jitable
class FromAnswers(NamedTuple):
    """A search points `current` at a state's row before it asks for that state's advice."""

    current: Any
    values: Any
    scores: Any
    reading: Reading
    legal: Any
    rows: Any

    @classmethod
    def blank(cls, count: int, actions: int, reading: Reading) -> "FromAnswers":
        outputs = np.zeros(count), np.zeros((count, actions))
        scratch = np.zeros(actions, np.int64), np.zeros((1, actions))
        return cls(np.zeros(1, np.int64), *outputs, reading, *scratch)

    def is_given(self) -> bool:
        return True

    def value(self, sim: Any, state: State) -> float:
        return self.reading.value(self.values[self.current[0]], sim.sign(state))

    def consult(self, sim: Any, state: State) -> int:
        return weigh_legal(sim, state, self, self.scores[self.current[0]])
