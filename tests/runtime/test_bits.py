import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mcts_gym.jit import bits
from mcts_gym.runtime.compiled_engine import run_compiled
from mcts_gym.runtime.random_numbers import SplitMix64, new_stream

words = st.integers(-(2**63), 2**63 - 1)


def everything(word, other, places, rank):
    return (
        bits.wrapping_add(word, other),
        bits.wrapping_multiply(word, other),
        bits.shift_left(word, places),
        bits.shift_right(word, places),
        bits.count_bits(word),
        bits.nth_bit(word | 1, rank % bits.count_bits(word | 1)),
        bits.from_highest_bit(word),
        bits.combine(word, other),
        bits.unscramble(bits.scramble(word)),
    )


@given(words, words, st.integers(0, 63), st.integers(0, 63))
def test_python_and_machine_code_agree(word, other, places, rank):
    expected = everything(word, other, places, rank)
    assert run_compiled(everything, word, other, places, rank, variant="uncached") == expected
    assert expected[-1] == word


@pytest.mark.long
def test_a_processor_without_bit_deposit():
    script = "import tests.conftest; from tests.runtime.test_bits import *\n"
    script += "test_python_and_machine_code_agree()"
    subprocess.run(
        [sys.executable, "-c", script], env={**os.environ, "NUMBA_CPU_NAME": "generic"}, check=True
    )


def test_the_stream_is_splitmix64():
    stream = SplitMix64(np.array([1234567, 0]))
    published = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert [stream.random() for _ in published] == [(word >> 11) / 2**53 for word in published]


def test_the_next_uniform_number_can_be_set():
    stream = new_stream(np.random.default_rng(0))
    stream.set_next_uniform(0.375)
    assert stream.random() == 0.375
