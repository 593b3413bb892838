"""The generators that a clone holds. A copy of a real one would let the planner see the future."""

import random
import sys
from collections.abc import Callable
from types import ModuleType

import numpy as np
from gymnasium.utils import seeding

from mcts_gym.cloning.containment.patches import Function, Result, UndoStack
from mcts_gym.cloning.containment.scope import is_simulating
from mcts_gym.cloning.objects.classify import register
from mcts_gym.cloning.objects.kinds import SHARED

TWISTER_WORDS = 624  # In the state of a Mersenne Twister.


class CloneGenerators:
    """A generator of each kind, all drawing from whichever one the planner is using."""

    def __init__(self, *classes: type) -> None:
        modern, legacy, python = classes or (np.random.Generator, LegacyRandom, PythonRandom)
        self.generator: np.random.Generator = modern(np.random.PCG64(0))
        self._legacy: LegacyRandom = legacy(self.generator.bit_generator)
        self.is_legacy_held = False
        self._python: PythonRandom = python(self.generator)
        self._bits = _CurrentBitGenerator(self.generator)

    def use(self, rng: np.random.Generator) -> None:
        """Draw from `rng`. It is done in place, as a clone may hold their bound methods."""
        np.random.Generator.__init__(self.generator, rng.bit_generator)
        np.random.RandomState.__init__(self._legacy, rng.bit_generator)

    def drop_cached_normal(self) -> None:
        """Drop the second of a pair of normal numbers, which `RandomState` keeps for later."""
        if self.is_legacy_held:
            np.random.RandomState.__init__(self._legacy, self.generator.bit_generator)

    def run_patched_in(self, work: Callable[[], Result]) -> Result:
        """Run work, and give it this generator where it makes a new one, as a reset does."""
        undo = UndoStack()

        def patch(module: ModuleType, name: str, substitute: Function) -> None:
            make = getattr(module, name)
            undo.patch(
                module,
                name,
                lambda *args, **kwargs: (substitute if is_simulating() else make)(*args, **kwargs),
            )

        def patched() -> Result:
            patch(np.random, "default_rng", lambda *_, **__: self.generator)
            patch(seeding, "np_random", lambda seed=None: (self.generator, seed))
            return work()

        return undo.run(patched)

    def replacement_for(self, generator: object) -> object:
        if isinstance(generator, np.random.Generator):
            return self.generator
        if isinstance(generator, np.random.RandomState):
            self.is_legacy_held = True
            return self._legacy
        if isinstance(generator, random.Random):
            return self._python
        if isinstance(generator, np.random.BitGenerator):
            return self._bits
        return sys.modules["torch"].default_generator  # Searches seed it, and put it back.


class LegacyRandom(np.random.RandomState):
    """A `RandomState` on the planner's bit generator."""

    def seed(self, seed: object = None) -> None:
        """Do nothing: the planner alone seeds a clone."""


class PythonRandom(random.Random):
    """Python's generator on NumPy's. An integer takes one uniform, which planners can stratify."""

    _randbelow = random.Random._randbelow_without_getrandbits  # type: ignore[attr-defined]

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng, self.gauss_next = rng, None

    def __new__(cls, rng: np.random.Generator) -> "PythonRandom":
        return super().__new__(cls)

    def __reduce__(self) -> tuple[type, tuple[np.random.Generator]]:
        return PythonRandom, (self._rng,)

    def random(self) -> float:
        return self._rng.random()

    def getrandbits(self, k: int) -> int:
        return int.from_bytes(self._rng.bytes((k + 7) // 8), "little") >> -k % 8

    def gauss(self, mu: float = 0.0, sigma: float = 1.0) -> float:
        return self._rng.normal(mu, sigma)


class _CurrentBitGenerator:
    """Whichever bit generator the planner is using."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng

    def __getattr__(self, name: str) -> object:
        return getattr(vars(self)["_rng"].bit_generator, name)


for _each in (LegacyRandom, PythonRandom, _CurrentBitGenerator):
    register(_each, SHARED)
