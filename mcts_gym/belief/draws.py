"""Recording the random numbers that a clone draws, so that a step can be played again with them.

A Mersenne Twister makes its next 624 words one from each entry of its state, so any of them can be
set alone. Every kind of generator in the clone draws from one such twister. Shuffles are recorded
apart, as orders, since one changed word would move many cards.
"""

import contextlib
import ctypes
import random
import sys
from collections.abc import Callable, Iterable, Mapping, MutableSequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium.utils import seeding

from mcts_gym.cloning.containment.patches import Function, Result, UndoStack
from mcts_gym.cloning.containment.scope import is_simulating
from mcts_gym.cloning.generators import TWISTER_WORDS, CloneGenerators, LegacyRandom, PythonRandom
from mcts_gym.cloning.objects.classify import register
from mcts_gym.cloning.objects.kinds import SHARED

WORDS = -1  # The group of a step's words. Each of its shuffles is a group too, numbered from 0.
_POOL_WORDS = 2**15
_STATE_FUNCTIONS = {"get_state", "set_state", "getstate", "setstate"}


class Draws(NamedTuple):
    """The chance of one reset or step. Whatever more a replay needs is drawn afresh."""

    words: np.ndarray = np.zeros(0, np.uint32)
    orders: tuple[np.ndarray, ...] = ()

    def has_any(self, groups: Mapping[int, np.ndarray]) -> bool:
        """Return whether any of some places, which are in order, was drawn."""
        own = dict(enumerate((self.words, *self.orders), WORDS))
        return any(places[0] < len(own.get(group, ())) for group, places in groups.items())

    def redrawn(self, groups: Mapping[int, np.ndarray], rng: np.random.Generator) -> "Draws":
        """Return these with some words drawn again, and some places of shuffles reshuffled."""
        words, orders = self.words, list(self.orders)
        for group, places in groups.items():
            if group == WORDS:
                words, places = words.copy(), places[places < len(words)]
                words[places] = rng.bit_generator.random_raw(len(places))
            elif group < len(orders):
                order, places = orders[group].copy(), places[places < len(orders[group])]
                moved = rng.permutation(places) if len(places) > 2 else places[::-1]
                order[places], orders[group] = order[moved], order
        return Draws(words, tuple(orders))

    def exchanged(self, groups: Mapping[int, np.ndarray], rng: np.random.Generator) -> "Draws":
        """Return these with the first half of some words in the places of the second half."""
        places = groups.get(WORDS)
        if places is None or len(places) % 2:
            return self.redrawn(groups, rng)
        more = rng.bit_generator.random_raw(max(0, places[-1] + 1 - len(self.words)))
        words = np.concatenate([self.words, more], dtype=np.uint32, casting="unsafe")
        words[places] = np.roll(words[places], len(places) // 2)
        return self._replace(words=words)


NO_DRAWS = Draws()


class _RecordedShuffles:
    """Lets a generator's shuffles be recorded."""

    recorder: "RecordingGenerators"

    def shuffle(self, x: MutableSequence[Any], *axis: int, **options: int) -> None:
        order = None if any((*axis, *options.values())) else self.recorder.next_order(len(x))
        if order is None:
            super().shuffle(x, *axis, **options)  # type: ignore[misc]
        # Sorted first, so that nothing depends on the order that a real episode left them in.
        elif isinstance(x, np.ndarray):
            x[:] = (np.sort(x) if x.ndim == 1 and x.dtype != object else x)[order]
        else:
            items = list(x)
            with contextlib.suppress(TypeError, ValueError):
                items = sorted(items)
            for at, place in enumerate(order.tolist()):
                x[at] = items[place]


class _Generator(_RecordedShuffles, np.random.Generator):  # type: ignore[misc]
    """NumPy's generator, whose `permutation` calls `shuffle` too."""


class _LegacyRandom(_RecordedShuffles, LegacyRandom):  # type: ignore[misc]
    """NumPy's older generator."""


class _PythonRandom(_RecordedShuffles, PythonRandom):
    """Python's generator."""

    def seed(self, *_: object, **__: object) -> None:
        """Do nothing: the planner alone seeds a clone."""


class RecordingGenerators(CloneGenerators):
    """A clone's generators, which within `recording` replay and record each step's `Draws`."""

    def __init__(self) -> None:
        super().__init__(_Generator, _LegacyRandom, _PythonRandom)
        for each in (self.generator, self._legacy, self._python):
            vars(each)["recorder"] = self
        twister = np.random.MT19937(0)
        self.scripted = np.random.Generator(twister)
        # Setting `twister.state` would take longer than most steps. Its position follows its words.
        memory = (ctypes.c_uint32 * (TWISTER_WORDS + 1)).from_address(twister.ctypes.state_address)
        self._twister_state = np.ctypeslib.as_array(memory)
        self._orders: list[np.ndarray] | None = None  # Set during a recorded step.

    def recording(
        self, rng: np.random.Generator, modules: Iterable[str], work: Callable[[], Result]
    ) -> Result:
        """Run work, in which new and global generators are these, under any name in `modules`."""
        self._rng, self._pool = rng, NO_DRAWS.words
        undo = UndoStack()

        def patched() -> Result:
            undo.add(setattr, self, "_orders", None)
            substitutes = self._substitutes()
            for module in (np.random, random, seeding, *map(sys.modules.get, modules)):
                for name, value in list(getattr(module, "__dict__", {}).items()):
                    if substitute := substitutes.get(id(value)):
                        undo.patch(module, name, _while_simulating(value, substitute))
            return work()

        return undo.run(patched)

    def load(self, draws: Draws) -> None:
        """Make the next step draw these."""
        if len(self._pool) < TWISTER_WORDS:
            self._pool = self._rng.integers(2**32, size=_POOL_WORDS, dtype=np.uint32)
        state = self._twister_state
        state[:-1], state[-1] = self._pool[:TWISTER_WORDS], 0
        state[: len(draws.words)] = draws.words
        self._loaded, self._first_word, self._orders = draws, state[0], []
        self._least_drawn = 0
        self.drop_cached_normal()

    def seed(self) -> int:
        """Return a seed that goes with the loaded draws, and leave all of them to be drawn."""
        self._least_drawn = 1
        return 1 + int(self._first_word) // 2

    def drawn(self) -> Draws:
        """Return what has been drawn since `load`."""
        state, words, orders = self._twister_state, self._loaded.words, self._orders
        count = int(state[-1]) if state[0] == self._first_word else TWISTER_WORDS
        count = max(count, self._least_drawn)
        if count > len(words):
            words = np.concatenate([words, self._pool[len(words) : count]])
            self._pool = self._pool[count:]
        self._orders = None
        return Draws(words[:count], tuple(orders or ())) if count or orders else NO_DRAWS

    def next_order(self, size: int) -> np.ndarray | None:
        """Return the order of the step's next shuffle, or None if no step is being recorded."""
        if self._orders is None:
            return None
        loaded = self._loaded.orders[len(self._orders) :]
        fits = loaded and len(loaded[0]) == size
        self._orders.append(loaded[0] if fits else self._rng.permutation(size))
        return self._orders[-1]

    def _substitutes(self) -> dict[int, Function]:
        """Return what takes the place of each function that makes a generator or draws from one."""

        def legacy(*_: object, **__: object) -> np.random.RandomState:
            self.is_legacy_held = True
            return self._legacy

        def legacy_method(name: str) -> Function:
            return lambda *args, **kwargs: getattr(legacy(), name)(*args, **kwargs)

        substitutes: dict[int, Function] = {
            id(np.random.default_rng): lambda *_, **__: self.generator,
            id(seeding.np_random): lambda seed=None: (self.generator, 0),
            id(np.random.Generator): lambda *_, **__: self.generator,
            id(np.random.RandomState): legacy,
            id(random.Random): lambda *_, **__: self._python,
        }
        for name in set(np.random.__all__).intersection(dir(self._legacy)) - _STATE_FUNCTIONS:
            substitutes[id(getattr(np.random, name))] = legacy_method(name)
        for name in set(random.__all__).intersection(dir(self._python)) - _STATE_FUNCTIONS:
            substitutes[id(getattr(random, name))] = getattr(self._python, name)
        return substitutes


for _each in (_Generator, _LegacyRandom, _PythonRandom, RecordingGenerators):
    register(_each, SHARED)


def _while_simulating(original: Any, substitute: Function) -> object:
    """Return what acts as a function or a class does, except within a simulated step."""

    def call(*args: object, **kwargs: object) -> object:
        return (substitute if is_simulating() else original)(*args, **kwargs)

    if not isinstance(original, type):
        return call
    return _StandInClass(original.__name__, (original,), {"_call": staticmethod(call)})


class _StandInClass(type):
    """The type of a class that stands in for its base in `isinstance`, and diverts calls."""

    def __call__(cls, *args: object, **kwargs: object) -> object:
        call = vars(cls).get("_call") or super().__call__
        return call(*args, **kwargs)

    def __instancecheck__(cls, instance: object) -> bool:
        return isinstance(instance, cls.__mro__[1])
