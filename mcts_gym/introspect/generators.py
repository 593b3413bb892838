"""For running code that draws from the global random generators."""

import contextlib
import pickle
import random
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np


def seed_global_generators(seed: int) -> None:
    np.random.seed(seed % 2**32)
    random.seed(seed)
    if torch := sys.modules.get("torch"):
        torch.default_generator.manual_seed(seed)


@contextlib.contextmanager
def seeded_global_generators(seed: int) -> Iterator[None]:
    """Seed NumPy's, Python's and PyTorch's, and put them back afterwards."""
    numpy_state, python_state = np.random.get_state(), random.getstate()
    torch = sys.modules.get("torch")
    torch_state = torch and torch.get_rng_state()
    seed_global_generators(seed)
    try:
        yield
    finally:
        np.random.set_state(numpy_state)
        random.setstate(python_state)
        if torch:
            torch.set_rng_state(torch_state)


def is_generator(value: Any) -> bool:
    kinds = np.random.Generator | np.random.BitGenerator | np.random.RandomState | random.Random
    torch = sys.modules.get("torch")
    return isinstance(value, kinds) or bool(torch and type(value) is torch.Generator)


def _position(generator: Any) -> Any:
    if isinstance(generator, random.Random):
        return generator.getstate()
    if isinstance(generator, np.random.Generator | np.random.BitGenerator):
        source: Any = getattr(generator, "bit_generator", generator)
        return pickle.dumps((source.state, getattr(source.seed_seq, "n_children_spawned", 0)))
    state = generator.get_state()
    return pickle.dumps(state if isinstance(generator, np.random.RandomState) else state.numpy())


def rng_state(rng: np.random.Generator) -> Any:
    """A token that changes whenever a generator is used: how chance is told from certainty.

    Models should not draw from the global ones, but one that does must not pass for certain.
    """
    source = rng.bit_generator
    return source.state, getattr(source.seed_seq, "n_children_spawned", 0), global_rng_state()


def global_rng_state() -> Any:
    legacy: Any = np.random.get_state()
    torch = sys.modules.get("torch")
    others = random.getstate(), torch and torch.get_rng_state().numpy().tobytes()
    return legacy[1].tobytes(), legacy[2:], others
