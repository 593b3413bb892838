"""What an environment's wrappers would show of a compiled model's states."""

import functools
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from mcts_gym.cloning.clone import Clone
from mcts_gym.cloning.containment.patches import Result
from mcts_gym.cloning.copying.editor import CloneSetup
from mcts_gym.cloning.errors import Interruption
from mcts_gym.cloning.objects.assembler import detached
from mcts_gym.cloning.objects.compare import deep_equal
from mcts_gym.gym_tools.wrappers import Layers, WrapperChain, step_of
from mcts_gym.options import AgentOptions

Question = tuple[object, dict[str, object]]  # An observation, and the attributes that go with it.


class ObservationWrappers:
    """Asks copies of the wrappers, since a call may change them or draw random numbers."""

    def __init__(self, chain: WrapperChain, options: AgentOptions) -> None:
        self._chain = chain
        self._clone = Clone(
            chain.all_layers, CloneSetup(options, None, chain.omitted, chain.renders)
        )
        self._copies: Layers = []  # The environment, and then its wrappers from the innermost.
        self._first: tuple[Question, list[Any]] | None = None  # With each wrapper's answer.
        self._calls, self._is_contained = 0, False
        self._rng = np.random.default_rng(0)

    def __reduce__(self) -> tuple[object, ...]:
        return ObservationWrappers, (self._chain, self._clone.setup.options)

    def forget(self) -> None:
        """Copy the wrappers again before they are next asked."""
        self._copies = []

    def containing(self, work: Callable[[], Result]) -> Result:
        """Run work that may ask many times, since containing each call by itself is slow."""
        if self._is_contained or not self._chain.changes_observations:
            return work()
        self._is_contained = True
        try:
            return self._clone.containment.run(int(self._rng.integers(2**63)), work)
        finally:
            self._is_contained = False

    def wrap(self, observation: object, **attributes: object) -> object:
        """Return what they make of an observation, where the environment has these attributes."""
        if not self._chain.changes_observations:
            return observation
        try:
            return self.containing(lambda: self._checked_answer((observation, attributes)))
        except Interruption:
            self.forget()
            self._clone.profile.raise_refusal()
        # The copy lacked something, which the profile now knows.
        self._is_contained, was_contained = False, self._is_contained
        try:
            return self.wrap(observation, **attributes)
        finally:
            self._is_contained = was_contained

    def _checked_answer(self, question: Question) -> object:
        if not self._copies:
            self._copy_wrappers()
        self._first = self._first or (question, self._repeatable_answers(question))
        answer = self._answers(question)[-1]
        self._calls += 1
        if self._calls.bit_count() == 1:  # A wrapper with a memory answers differently in time.
            answers = self._first[1], self._repeatable_answers(self._first[0])
            for wrapper, first, latest in zip(self._copies[1:], *answers, strict=True):
                if not deep_equal(first, latest):
                    self.forget()
                    raise _depends_on_past(wrapper)
        return answer

    def _copy_wrappers(self) -> None:
        for wrapper in self._chain.layers[:-1]:
            if step_of(wrapper) is not gym.ObservationWrapper.step or hasattr(wrapper, "obs_rms"):
                raise _depends_on_past(wrapper)
        layers = self._clone.run_checked(self._clone.copy).layers
        kept = [each for at, each in enumerate(layers) if at not in self._chain.omitted]
        self._copies = kept[::-1]
        self._first, self._calls = None, 0

    def _answers(self, question: Question) -> list[Any]:
        (base, *wrappers), answers = self._copies, [question[0]]
        base.__dict__.update(question[1])
        for wrapper in wrappers:
            answer = self._clone.containment.step(wrapper.observation, detached(answers[-1]))
            answers.append(detached(answer))
        return answers[1:]

    def _repeatable_answers(self, question: Question) -> list[Any]:
        """Ask with the same random numbers each time."""
        generators = self._clone.generators
        generators.use(np.random.default_rng(0))
        ask = functools.partial(generators.run_patched_in, lambda: self._answers(question))
        answers = self._clone.containment.run(0, ask)
        generators.use(self._rng)
        return answers


def _depends_on_past(wrapper: object) -> ValueError:
    return ValueError(
        f"{type(wrapper).__name__} makes observations depend on the past, so a policy cannot be "
        "asked about other states. Leave that wrapper out, or pass batch_size=32 to guided and "
        "clone=True to Agent."
    )
