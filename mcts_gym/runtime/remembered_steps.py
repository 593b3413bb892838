"""Remembering the outcomes of deterministic steps, which a tree search takes again and again."""

from collections.abc import Callable

import numpy as np

from mcts_gym.introspect.generators import other_draws
from mcts_gym.model.protocol import Action, Outcome, State
from mcts_gym.runtime.pcg import SeekableGenerator

Sample = Callable[[State, Action, np.random.Generator], Outcome]

# The first few repeats are played and compared, and then one in so many.
_FIRST_CHECKS, _CHECK_PERIOD = 8, 32


class RememberedSteps:
    """A model's `sample` that does not play a step again if it drew no random number.

    It gives up for the rest of the search once a global generator has been drawn from, or a step
    that was played again to check it has come out differently.
    """

    def __init__(self, sample: Sample, generator: SeekableGenerator) -> None:
        self._sample, self._position = sample, generator.position
        self._other_draws = other_draws(generator.rng)
        self._outcomes: dict[tuple[State, Action], tuple[Outcome, int]] = {}  # With their order.
        self._cleared = 0  # So many of the first are known to have drawn from no other generator.
        self._repeats, self._is_on = 0, True

    def sample(self, state: State, action: Action, rng: np.random.Generator) -> Outcome:
        if self._outcomes and (known := self._outcomes.get((state, action))):
            return self._repeat(state, action, rng, *known)
        before = self._position()
        outcome = self._sample(state, action, rng)
        if self._position() == before and self._is_on:
            self._outcomes[state, action] = outcome, len(self._outcomes)
        return outcome

    def _repeat(
        self, state: State, action: Action, rng: np.random.Generator, known: Outcome, order: int
    ) -> Outcome:
        self._repeats += 1
        if order >= self._cleared:  # Reading those generators is slow, so one reading clears many.
            self._cleared = len(self._outcomes)
            self._is_on = other_draws(rng) == self._other_draws
        if self._is_on and self._repeats > _FIRST_CHECKS and self._repeats % _CHECK_PERIOD:
            return known
        outcome = self._sample(state, action, rng)
        if self._is_on and outcome == known:
            return known
        self._outcomes, self._is_on = {}, False
        return outcome
