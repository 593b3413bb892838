"""Reading, seeding and restoring random generators: NumPy's, Python's and PyTorch's."""

import contextlib
import functools
import pickle
import random
import sys
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np

_BIT_BASED = (np.random.Generator, np.random.BitGenerator)
GENERATOR_CLASSES = (*_BIT_BASED, np.random.RandomState, random.Random)
# An instance of one of those, or PyTorch's.
AnyGenerator = Any
_GLOBAL = [module.random.__self__ for module in (np.random, random)]  # type: ignore[attr-defined]


def is_generator(value: object) -> bool:
    torch = sys.modules.get("torch")
    return isinstance(value, GENERATOR_CLASSES) or bool(torch and type(value) is torch.Generator)


def global_generators() -> list[AnyGenerator]:
    """Return the generators behind `np.random`, `random` and, if it is loaded, `torch`."""
    torch = sys.modules.get("torch")
    return [*_GLOBAL, torch.default_generator] if torch else list(_GLOBAL)


def state_of(generator: AnyGenerator) -> Hashable:
    """Return a value that changes whenever a generator is drawn from, or spawns another."""
    if isinstance(generator, _BIT_BASED):
        bits = _bits_of(generator)
        return pickle.dumps((bits.state, getattr(bits.seed_seq, "n_children_spawned", 0)))
    state = _accessors(generator)[0]()
    if isinstance(generator, np.random.RandomState):
        return (state[1].tobytes(), state[2:]) if isinstance(state, tuple) else pickle.dumps(state)
    return state if isinstance(generator, random.Random) else state.numpy().tobytes()


def global_rng_state() -> Hashable:
    return tuple(map(state_of, global_generators()))


def rng_state(rng: np.random.Generator) -> object:
    """Return a value that changes whenever `rng` or a global generator is drawn from.

    Models should not draw from the global ones, but one that does must not pass for deterministic.
    """
    return rng.bit_generator.state, other_draws(rng)


def other_draws(rng: np.random.Generator) -> object:
    """Return a value that changes when `rng` spawns another, or a global one is drawn from."""
    return getattr(rng.bit_generator.seed_seq, "n_children_spawned", 0), global_rng_state()


def seed_generator(generator: AnyGenerator, seed: int) -> None:
    if isinstance(generator, _BIT_BASED):
        bits = _bits_of(generator)
        bits.state = type(bits)(seed).state
    elif isinstance(generator, np.random.RandomState):
        generator.seed(seed % 2**32)
    elif isinstance(generator, random.Random):
        generator.seed(seed)
    else:
        generator.manual_seed(seed)


def seed_global_generators(seed: int) -> None:
    for generator in global_generators():
        seed_generator(generator, seed)


def restorers(generators: list[AnyGenerator]) -> list[Callable[[], object]]:
    """Return, for each generator, a function that puts it back as it is now."""
    accessors = map(_accessors, generators)
    return [functools.partial(set_state, get_state()) for get_state, set_state in accessors]


@contextlib.contextmanager
def seeded(generators: list[AnyGenerator], seeds: list[int]) -> Iterator[None]:
    """Seed each generator, and put it back as it was afterwards."""
    saved = restorers(generators)
    try:
        for generator, seed in zip(generators, seeds, strict=True):
            seed_generator(generator, seed)
        yield
    finally:
        for restore in saved:
            restore()


def seeded_global_generators(seed: int) -> contextlib.AbstractContextManager[None]:
    generators = global_generators()
    return seeded(generators, [seed] * len(generators))


def _bits_of(generator: np.random.Generator | np.random.BitGenerator) -> Any:
    return getattr(generator, "bit_generator", generator)


def _accessors(generator: AnyGenerator) -> tuple[Callable[[], Any], Callable[[Any], object]]:
    """Return the functions that get and set a generator's state."""
    if isinstance(generator, _BIT_BASED):
        bits = _bits_of(generator)
        return lambda: bits.state, lambda state: setattr(bits, "state", state)
    if isinstance(generator, random.Random):
        return generator.getstate, generator.setstate
    return generator.get_state, generator.set_state
