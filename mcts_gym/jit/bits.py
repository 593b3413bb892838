"""Signed 64-bit words that behave alike in Python and in machine code.

A function with no mark is an intrinsic: `intrinsics` gives the instructions that it compiles to.
"""

from mcts_gym.jit import jitable

_ALL = (1 << 64) - 1
_SIGN = 1 << 63


def signed(value: int) -> int:
    """Return the low 64 bits of `value`, read as two's complement."""
    return ((value + _SIGN) & _ALL) - _SIGN


def wrapping_add(left: int, right: int) -> int:
    return (int(left) + int(right) + _SIGN & _ALL) - _SIGN


def wrapping_multiply(left: int, right: int) -> int:
    return (int(left) * int(right) + _SIGN & _ALL) - _SIGN


def shift_left(word: int, places: int) -> int:
    return signed(int(word) << int(places))


def shift_right(word: int, places: int) -> int:
    """Shift in zeros, whatever the sign."""
    return (int(word) & _ALL) >> int(places) if places else signed(int(word))


def count_bits(word: int) -> int:
    return (int(word) & _ALL).bit_count()


def nth_bit(word: int, n: int) -> int:
    """Return the position of the set bit that has `n` set bits below it."""
    word = int(word) & _ALL
    for _ in range(n):
        word &= word - 1
    return (word & -word).bit_length() - 1


def from_highest_bit(word: int) -> int:
    """Return a mask of the highest set bit and all above it, or of all bits for 0."""
    return signed(-1 << (int(word) & _ALL | 1).bit_length() - 1)


GOLDEN = signed(0x9E3779B97F4A7C15)
_FIRST_MULTIPLIER = signed(0xBF58476D1CE4E5B9)
_SECOND_MULTIPLIER = signed(0x94D049BB133111EB)


@jitable
def scramble(word: int) -> int:
    """Apply SplitMix64's output function, which is one to one and mixes all the bits."""
    word = wrapping_multiply(word ^ shift_right(word, 30), _FIRST_MULTIPLIER)
    word = wrapping_multiply(word ^ shift_right(word, 27), _SECOND_MULTIPLIER)
    return word ^ shift_right(word, 31)


_FIRST_INVERSE = signed(pow(_FIRST_MULTIPLIER, -1, 1 << 64))
_SECOND_INVERSE = signed(pow(_SECOND_MULTIPLIER, -1, 1 << 64))


@jitable
def unscramble(word: int) -> int:
    """Undo `scramble`."""
    word = wrapping_multiply(word ^ shift_right(word, 31) ^ shift_right(word, 62), _SECOND_INVERSE)
    word = wrapping_multiply(word ^ shift_right(word, 27) ^ shift_right(word, 54), _FIRST_INVERSE)
    return word ^ shift_right(word, 30) ^ shift_right(word, 60)


@jitable
def combine(digest: int, word: int) -> int:
    """Fold one more word into a hash."""
    return scramble(wrapping_add(digest, GOLDEN) ^ word)


def non_negative(row: int) -> int:
    """Promise that an index is not negative, which spares compiled code a wraparound test."""
    return row
