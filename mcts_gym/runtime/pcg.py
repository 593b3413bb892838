"""The generator that a Python model draws from, which a search moves at almost every call."""

import ctypes
import functools

import numpy as np
from numpy.random import Generator  # By this name, a belief does not record its draws.

_GOLDEN = 0x9E3779B97F4A7C15F39CC0605CEDC835  # 2**128 over the golden ratio.
_INVERSE_MULTIPLIER = pow(0x2360ED051FC65DA44385DF649FCCF645, -1, 2**128)  # That of PCG64's step.
_WORD = 2**64 - 1

Halves = tuple[int, int]  # Of a state of 128 bits, the low one first.


class SeekableGenerator:
    """NumPy's PCG64, with a position that can be set.

    Attributes:
        rng: The generator to draw from.
    """

    def __init__(self, seed: int) -> None:
        self._bits, self._seed = np.random.PCG64(seed), seed
        self.rng, self._state = Generator(self._bits), self._bits.state
        self._start = _halves(self._state["state"]["state"])
        self._increment: int = self._state["state"]["inc"]

    def jump_to(self, run: int) -> None:
        """Go to a numbered run of draws, the same each time."""
        self._go_to(_state_of_run(run + self._seed))

    def set_next_uniform(self, uniform: float, spare: float) -> None:
        """Make the next uniform number this one."""
        self._go_to(_state_before(uniform, spare, self._increment))

    def has_moved(self) -> bool:
        """Return whether it has been drawn from since its position was last set."""
        return _halves(self._bits.state["state"]["state"]) != self._start

    def position(self) -> object:
        """Return a value that changes at every draw, even of half a word that was left over."""
        return self._bits.state

    def _go_to(self, state: Halves) -> None:
        self._start, self._state["state"]["state"] = state, state[1] << 64 | state[0]
        self._bits.state = self._state


# These two are cached, since rival actions get the same numbers and long arithmetic is slow.


@functools.lru_cache(maxsize=1024)
def _state_of_run(run: int) -> Halves:
    # Squared, since evenly spaced states would stay evenly spaced as the generator steps.
    return _halves(run * run * _GOLDEN >> 64)


@functools.lru_cache(maxsize=16)
def _state_before(uniform: float, spare: float, increment: int) -> Halves:
    # PCG64 steps, then returns its state's halves xored and turned by the top six bits.
    # A float takes that word's upper bits; two small integers take one half each.
    word = int(uniform * 2.0**32) << 32 | int(spare * 2.0**32)
    upper = hash(uniform) * _GOLDEN & 2**58 - 1
    return _halves(((upper << 64 | upper ^ word) - increment) * _INVERSE_MULTIPLIER)


def _halves(state: int) -> Halves:
    return state & _WORD, state >> 64 & _WORD


class _InPlaceGenerator(SeekableGenerator):
    """Reads and writes the state's own memory, since NumPy's `state` takes longer than many steps.

    Raises:
        ValueError: If the memory is not laid out as expected.
    """

    def __init__(self, seed: int) -> None:
        super().__init__(seed)
        first, size = id(self._bits), type(self._bits).__basicsize__ // 8
        self._words = memoryview((ctypes.c_uint64 * size).from_address(first)).cast("B").cast("Q")
        words = self._words.tolist()
        self._low, self._high = map(words.index, self._start)
        # One small integer leaves half of a word for the next, in the place that this changes.
        self.rng.random(dtype=np.float32)
        changed = {at for at, word in enumerate(words) if self._words[at] != word}
        (self._spare,) = changed - {self._low, self._high}
        self._go_to(self._start)

    def has_moved(self) -> bool:
        return self._words[self._low] != self._start[0]

    def position(self) -> object:
        return self._words[self._low], self._words[self._spare]

    def _go_to(self, state: Halves) -> None:
        words = self._words
        words[self._low], words[self._high] = self._start = state
        words[self._spare] = 0


def seekable_generator(seed: int) -> SeekableGenerator:
    try:
        return _InPlaceGenerator(seed)
    except ValueError:
        return SeekableGenerator(seed)
