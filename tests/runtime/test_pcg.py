"""The generator of Python searches, against NumPy's own way of setting a state."""

import numpy as np
import pytest

from mcts_gym.runtime.pcg import SeekableGenerator, seekable_generator


def draws(generator):
    found = []
    for run in (3, -7, 3):
        generator.jump_to(run)
        assert not generator.has_moved()
        # An odd number of small integers leaves half a word over, which a jump must drop.
        found += [*generator.rng.integers(6, size=3, dtype=np.int32), generator.rng.random()]
        assert generator.has_moved()
    return found


def test_writing_in_place_does_what_setting_the_state_does():
    quick = seekable_generator(5)
    assert type(quick) is not SeekableGenerator
    assert quick.rng.random() == np.random.default_rng(5).random()
    found = draws(quick)
    assert found == draws(SeekableGenerator(5))
    assert found[:4] == found[8:] != found[4:8]


@pytest.mark.parametrize("make", [seekable_generator, SeekableGenerator])
@pytest.mark.parametrize("uniform", [0.0, 0.375, 0.999])
def test_the_next_uniform_number_can_be_set(make, uniform):
    generator = make(1)
    generator.set_next_uniform(uniform, 0.5)
    assert generator.rng.random() == pytest.approx(uniform, abs=2**-31)
