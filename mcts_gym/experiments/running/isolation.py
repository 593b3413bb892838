"""Making a task's result independent of whatever else its process runs."""

import contextlib
import random
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from mcts_gym.introspect.generators import seeded_global_generators
from mcts_gym.model.dependencies import Dependencies

# Dask runs several tasks in one process, and they would share the global generators.
_one_task = threading.RLock()


@contextlib.contextmanager
def seeded_globals(seed: int) -> Iterator[None]:
    with _one_task, seeded_global_generators(seed):
        yield


@contextlib.contextmanager
def seeded_generators_of(things: list[Any], seed: int) -> Iterator[None]:
    """Seed those that a user's code can reach, and put them back afterwards.

    Every episode gets a copy of its agent, which would otherwise draw the same numbers in each.
    """
    generators = Dependencies(things, ("predict", "plan")).generators if things else []
    seeds = np.random.SeedSequence(seed).generate_state(len(generators)).tolist()
    with contextlib.ExitStack() as stack:
        for generator, own_seed in zip(generators, seeds, strict=True):
            stack.callback(_reseed(generator, own_seed))
        yield


def _reseed(generator: Any, seed: int) -> Callable[[], Any]:
    """Returns what undoes it."""
    if isinstance(generator, np.random.Generator | np.random.BitGenerator):
        bits: Any = getattr(generator, "bit_generator", generator)
        before, bits.state = bits.state, type(bits)(seed).state
        return lambda: setattr(bits, "state", before)
    if isinstance(generator, random.Random):
        before = generator.getstate()
        generator.seed(seed)
        return lambda: generator.setstate(before)
    before = generator.get_state()
    if isinstance(generator, np.random.RandomState):
        generator.set_state(np.random.RandomState(seed).get_state())
    else:
        generator.manual_seed(seed)  # PyTorch's.
    return lambda: generator.set_state(before)
