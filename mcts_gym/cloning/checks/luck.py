"""Random numbers for an experiment, of which any few can be exchanged for others."""

import random
from typing import Any

import numpy as np

from mcts_gym.cloning.chance import Chance
from mcts_gym.introspect.generators import seed_global_generators

_WORDS = 624


class Luck:
    """A Mersenne Twister's state makes its next 624 words, one each, so each can be set alone.

    The planner's generator and the global ones are all given the same.
    """

    def __init__(self, chance: Chance, scripts: int, moments: int) -> None:
        self._chance, self._twister = chance, np.random.MT19937(0)
        self._rng = np.random.Generator(self._twister)
        shape = (2, scripts, moments, _WORDS)
        self._usual, self._other = np.random.default_rng(0).integers(
            2**32, size=shape, dtype=np.uint32
        )
        self._feeds_globals = self._were_globals_used = False

    def listen(self) -> None:
        self._feeds_globals, self._were_globals_used = True, False

    def stop_listening(self) -> None:
        """Feeding the global generators is slow, so that goes on only if they were drawn from."""
        self._feeds_globals = self._were_globals_used

    def load(self, script: int, moment: int, exchanged: slice) -> None:
        words = self._usual[script, moment].copy()
        words[exchanged] = self._other[script, moment, exchanged]
        key: Any = words.tolist()
        self._twister.state = {"bit_generator": "MT19937", "state": {"key": key, "pos": 0}}
        self._chance.use(self._rng)
        seed_global_generators(moment)
        if self._feeds_globals:
            np.random.set_state(("MT19937", key, 0, 0, 0.0))
            random.setstate((3, (*key, 0), None))

    def words_drawn(self) -> int:
        """Since `load`, while listening."""
        legacy: Any = np.random.get_state()
        from_globals = max(legacy[2], random.getstate()[1][-1])
        self._were_globals_used |= from_globals > 0
        return int(max(self._twister.state["state"]["pos"], from_globals))
