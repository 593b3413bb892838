"""For running code that draws from the global random generators."""

import contextlib
import random
from collections.abc import Iterator

import numpy as np


def seed_generators(seed: int) -> None:
    np.random.seed(seed % 2**32)
    random.seed(seed)


@contextlib.contextmanager
def borrowed_generators(seed: int) -> Iterator[None]:
    """Seed NumPy's and Python's, and put them back afterwards."""
    numpy_state, python_state = np.random.get_state(), random.getstate()
    seed_generators(seed)
    try:
        yield
    finally:
        np.random.set_state(numpy_state)
        random.setstate(python_state)
