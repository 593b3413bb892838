"""Making a task's result independent of whatever else its process runs."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from mcts_gym.introspect.generators import seeded, seeded_global_generators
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
    with seeded(generators, seeds):
        yield
