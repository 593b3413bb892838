"""Random numbers in a search: compiled code's generator, and seeing when a model has drawn."""

from typing import NamedTuple, Protocol

import numpy as np

from mcts_gym.jit import jitable
from mcts_gym.jit.bits import (
    GOLDEN,
    combine,
    scramble,
    shift_left,
    shift_right,
    unscramble,
    wrapping_add,
    wrapping_multiply,
)
from mcts_gym.model.protocol import Action, Outcome, State
from mcts_gym.model.simulator import Simulator
from mcts_gym.runtime.budget import out_of_steps

# Rollouts choose by random whole numbers of so many bits, since turning floats into indices would
# take a tenth of a board game's time.
U32_BITS = 32


@jitable
def index_for(random_u32: int, count: int) -> int:
    """Turn a random 32-bit number into an index below `count`."""
    return random_u32 * count >> U32_BITS


class UniformSource(Protocol):
    """What the built-in rules need of their `rng`: a `SplitMix64`, or NumPy's `Generator`."""

    def random(self) -> float: ...


@jitable
class SplitMix64(NamedTuple):
    """The generator of compiled searches.

    It is inlined into the search, where NumPy's would cost an indirect call for each draw.
    """

    position: np.ndarray  # Where it is, where it began, and where it last jumped to.

    def bits(self, count: int) -> int:
        self.position[0] = wrapping_add(self.position[0], GOLDEN)
        return shift_right(scramble(self.position[0]), 64 - count)

    def random(self) -> float:
        return self.bits(53) * 2.0**-53

    def jump_to(self, run: int, skipped: int) -> None:
        """Go to a numbered run of draws, the same each time, and past the first few of them."""
        start = combine(self.position[1], run)
        self.position[0] = self.position[2] = wrapping_add(
            start, wrapping_multiply(GOLDEN, skipped)
        )

    def has_moved(self) -> bool:
        return bool(self.position[0] != self.position[2])

    def set_next_uniform(self, uniform: float) -> None:
        """Make the next `random` return this number."""
        word = shift_left(int(uniform * 2.0**53), 11)
        self.position[0] = wrapping_add(unscramble(word), -GOLDEN)


def new_stream(rng: np.random.Generator) -> SplitMix64:
    # A cache line to itself, so that threads do not contend for it.
    position = np.zeros(24, np.int64)[8:11]
    position[:] = rng.integers(2**63)
    return SplitMix64(position)


_REPEATS = 32


@jitable
def is_deterministic(
    sim: Simulator, rng_before: object, state: State, action: Action, outcome: Outcome
) -> bool:
    """Return whether the step just taken drew no random number.

    Where the model could draw one unseen, the step must also come out the same when repeated.
    """
    if sim.rng_state() != rng_before:
        return False
    if not sim.has_hidden_randomness:
        return True
    after, reward, terminated = outcome
    key = sim.key(after, 0)  # The next step may write over the state itself.
    for _ in range(_REPEATS):
        if out_of_steps(sim.meter):
            break
        again, same_reward, same_ending = sim.step(state, action)
        if (
            same_reward != reward
            or same_ending != terminated
            or (not terminated and sim.key(again, 0) != key)
        ):
            return False
    return True
