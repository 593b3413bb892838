"""The random generator of compiled searches."""

from typing import Any, NamedTuple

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

# A ticket is a uniform whole number of so many bits. Rollouts choose by them, since turning floats
# into indices would take a tenth of a board game's time.
U32_BITS = 32


@jitable
def index_for(random_u32: int, count: int) -> int:
    return random_u32 * count >> U32_BITS


@jitable
class SplitMix64(NamedTuple):
    """SplitMix64. Built-in rules call its `random`, as they would that of NumPy's `Generator`.

    It is inlined into the search, where a `Generator` would cost an indirect call for each draw.
    """

    position: Any  # Where it is, where it began, and where it last jumped to.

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

    def set_next_uniform(self, draw: float) -> None:
        """Make the next `random` return `draw`."""
        word = shift_left(int(draw * 2.0**53), 11)
        self.position[0] = wrapping_add(unscramble(word), -GOLDEN)


def new_stream(rng: np.random.Generator) -> SplitMix64:
    # A cache line to itself, so that threads do not contend for it.
    position = np.zeros(24, np.int64)[8:11]
    position[:] = rng.integers(2**63)
    return SplitMix64(position)


GOLDEN_128 = 0x9E3779B97F4A7C15F39CC0605CEDC835  # 2**128 over the golden ratio.


def set_next_uniform(source: np.random.PCG64, position: Any, draw: float, spare: float) -> None:
    """Make the next uniform number `draw`. `position` is a copy of the source's `state`."""
    # PCG64 steps, then returns its state's halves xored and turned by the top six bits.
    # A float takes that word's upper bits; two small integers take one half each.
    word = int(draw * 2**32) << 32 | int(spare * 2**32)
    upper = hash(draw) * GOLDEN_128 % 2**58
    position["state"]["state"] = upper << 64 | upper ^ word
    source.state = position
    source.advance(2**128 - 1)
