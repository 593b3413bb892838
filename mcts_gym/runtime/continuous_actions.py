"""Continuous actions of a Python model, made from normalised entries that run from 0 to 1."""

from gymnasium.spaces import Box

from mcts_gym.jit.bits import scramble, shift_right
from mcts_gym.model.boxes import BoxPoints
from mcts_gym.model.description import ModelDescription
from mcts_gym.model.protocol import Action, State
from mcts_gym.runtime.pcg import seekable_generator

_BELOW_ONE = 1 - 2**-32


class NormalisedActions:
    """Lets a planner choose a model's sampled actions, and not only draw them.

    Every entry can be chosen if the model has ``action_size`` and ``action_from``, or a bounded Box
    as its ``action_space``. Of any other model, only the first number that it draws can be.

    Attributes:
        size: How many normalised entries `action_from` takes.
        action_from: ``(state, entries) -> action``.
    """

    def __init__(self, description: ModelDescription) -> None:
        self._description, self._generator = description, seekable_generator(0)
        box = description.action_space
        if description.action_size and description.action_from:
            self.size, self.action_from = description.action_size, description.action_from
        elif isinstance(box, Box) and box.dtype.kind == "f" and box.is_bounded():
            self.size, points = box.low.size, BoxPoints(box)
            self.action_from = lambda _, entries: points.point(entries)
        else:
            self.size, self.action_from = 1, lambda state, entries: self.sampled(state, entries[0])

    def sampled(self, state: State, uniform: float) -> Action:
        """Return the action that the model samples if its first random number is `uniform`."""
        uniform = min(uniform, _BELOW_ONE)
        # Two small integers take half of one word each, so the second half must not be the first.
        spare = shift_right(scramble(int(uniform * 2**53)), 32) * 2.0**-32
        self._generator.set_next_uniform(uniform, spare)
        return self._description.random_action(state, self._generator.rng)
