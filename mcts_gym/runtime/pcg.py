"""The generator that a Python model draws from, which a search moves at almost every call."""

import ctypes

import numpy as np
from numpy.random import Generator  # By this name, a belief does not record its draws.

_GOLDEN = 0x9E3779B97F4A7C15F39CC0605CEDC835  # 2**128 over the golden ratio.
_INVERSE_MULTIPLIER = pow(0x2360ED051FC65DA44385DF649FCCF645, -1, 2**128)  # That of PCG64's step.
_WORD, _STATE = 2**64 - 1, 2**128 - 1


class SeekableGenerator:
    """NumPy's PCG64, with a position that can be set.

    Attributes:
        rng: The generator to draw from.
    """

    def __init__(self, seed: int) -> None:
        self._bits, self._seed = np.random.PCG64(seed), seed
        self.rng, self._state = Generator(self._bits), self._bits.state
        self._start, self._increment = self._state["state"]["state"], self._state["state"]["inc"]

    def jump_to(self, run: int) -> None:
        """Go to a numbered run of draws, the same each time."""
        # Squared, since evenly spaced states would stay evenly spaced as the generator steps.
        run += self._seed
        self._go_to(run * run * _GOLDEN >> 64 & _STATE)

    def set_next_uniform(self, uniform: float, spare: float) -> None:
        """Make the next uniform number this one."""
        # PCG64 steps, then returns its state's halves xored and turned by the top six bits.
        # A float takes that word's upper bits; two small integers take one half each.
        word = int(uniform * 2.0**32) << 32 | int(spare * 2.0**32)
        upper = hash(uniform) * _GOLDEN & 2**58 - 1
        self._go_to(((upper << 64 | upper ^ word) - self._increment) * _INVERSE_MULTIPLIER & _STATE)

    def has_moved(self) -> bool:
        """Return whether it has been drawn from since its position was last set."""
        return bool(self._bits.state["state"]["state"] != self._start)

    def position(self) -> object:
        """Return a value that changes at every draw, even of half a word that was left over."""
        return self._bits.state

    def _go_to(self, state: int) -> None:
        self._start = self._state["state"]["state"] = state
        self._bits.state = self._state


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
        self._low, self._high = words.index(self._start & _WORD), words.index(self._start >> 64)
        # One small integer leaves half of a word for the next, in the place that this changes.
        self.rng.random(dtype=np.float32)
        changed = {at for at, word in enumerate(words) if self._words[at] != word}
        (self._spare,) = changed - {self._low, self._high}
        self._go_to(self._start)

    def has_moved(self) -> bool:
        return bool(self._words[self._low] != self._start & _WORD)

    def position(self) -> object:
        return self._words[self._low], self._words[self._spare]

    def _go_to(self, state: int) -> None:
        words, self._start = self._words, state
        words[self._low], words[self._high], words[self._spare] = state & _WORD, state >> 64, 0


def seekable_generator(seed: int) -> SeekableGenerator:
    try:
        return _InPlaceGenerator(seed)
    except ValueError:
        return SeekableGenerator(seed)
