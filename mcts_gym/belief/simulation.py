"""The clone that a belief's particles live in, which lasts as long as the agent does."""

from collections.abc import Callable, Sequence
from types import NoneType
from typing import Any

import numpy as np

from mcts_gym.belief.draws import NO_DRAWS, Draws, RecordingGenerators
from mcts_gym.cloning.clone import Clone
from mcts_gym.cloning.containment.patches import Result
from mcts_gym.cloning.errors import CannotCloneError, IncompleteHooksError, RefusalError
from mcts_gym.cloning.model import ClonedModel, ClonedState, EnvModel, Step
from mcts_gym.cloning.objects.assembler import detached
from mcts_gym.cloning.objects.compare import deep_equal
from mcts_gym.cloning.snapshots.floats import numbers_of, with_numbers
from mcts_gym.cloning.snapshots.working_copy import EnvSnapshot
from mcts_gym.jit.states import numbers_in
from mcts_gym.model.protocol import Action
from mcts_gym.options import AgentOptions

_TRIALS, _TRIAL_STEPS = 4, 24


class PersistentClone(Clone):
    """A clone that keeps one copy, so that its snapshots can be used from move to move.

    Where any other clone would copy the real environment again, this one changes what its snapshots
    save. So nothing that the real one draws afterwards can reach it.
    """

    generators: RecordingGenerators
    _generators_class = RecordingGenerators
    _hides_unread = False

    def restore(self, snapshot: EnvSnapshot, made: dict[int, object] | None = None) -> EnvSnapshot:
        self._follow_profile()
        self.generators.drop_cached_normal()
        snapshot.working.restore(snapshot, made)
        return snapshot if snapshot.working is self.working else self.snapshot()

    def _copy_again(self) -> EnvSnapshot:
        self._follow_profile()
        return self.working.snapshot()

    def _follow_profile(self) -> None:
        if self.working.is_outdated or self.working.profile_version != self.profile.version:
            self.working = self.working.laid_out_again(self.copier)
        if not self._is_entered:
            self.enter(self.working)


class Simulation(ClonedModel):
    """Plays episodes of a `PersistentClone` from its own resets, with given random draws.

    The states that it returns last until the next call, unless `with_snapshot` keeps them.
    """

    clone: PersistentClone
    _blank: ClonedState  # Where every reset starts from.

    fits_floats = True  # Whether it has `numbers` and `with_numbers`.

    @property
    def options(self) -> AgentOptions:
        return self.clone.setup.options

    def copy_environment(self) -> None:
        """Make the one copy, and refuse an environment whose episodes it cannot begin."""
        clone, profile = self.clone, self.clone.profile
        profile.min_shared_bytes, profile.packs = 2**62, False  # Neither could be undone later.

        def begin() -> ClonedState:
            clone.enter(clone.copy())
            if clone.setup.hooks and clone.working.copy.borrowed:
                raise RefusalError(
                    f"{self.name}'s copies share a simulator with it, which their resets could "
                    "disturb. So it can be planned in only with full_state=True."
                )
            try:
                return self.recording(np.random.default_rng(0), self._first_state)
            except RefusalError:
                raise
            except Exception as error:
                raise RefusalError(
                    f"With full_state=False an Agent begins episodes of its own, but {self.name}."
                    f"reset(seed=...) raised {error!r}. Let it draw a start when given no options."
                ) from error

        self._blank = self.simulating(0, begin)
        try:
            self.run_on_particles(0, self._check_resets, is_update=True)
        except CannotCloneError as error:
            raise CannotCloneError(
                f"With full_state=False, many episodes of {self.name} must exist side by side, but "
                "its reset makes something that no snapshot can restore, such as a Box2D world."
            ) from error

    def run_on_particles(
        self, seed: int, work: Callable[[], Result], is_update: bool = False
    ) -> Result:
        """Run work on the particles. It may be started again, so it must change none of them."""

        def attempt() -> Result:
            self._present = self._rng = None
            # A reset puts constants back, so a change to one could pass between two checks.
            self.clone.checks_always = is_update
            return work()

        return self.simulating(seed, attempt)

    def check_step(self, action: object, observation: object) -> None:
        """Refuse what a user reports of a real step, if it is not of the simulator's form."""
        actions, name = self.legality.actions, self.name
        try:
            listed: Any = None if action is None else actions.from_env(action)
            is_action = action is None or (
                listed == action and listed in (actions.listed or ())
                if actions.is_discrete
                else len(listed) == len(actions.ranges)
            )
        except (TypeError, ValueError, LookupError):
            is_action = False
        if not is_action:
            raise ValueError(f"{action!r} is not an action of {name}'s {actions.space}.")
        space = getattr(self.clone.sources[0], "observation_space", None)
        if getattr(space, "is_np_flattenable", False):
            given, own = (numbers_in(each) for each in (observation, self._blank.observation))
            if len(given) != len(own) or isinstance(observation, str | NoneType):
                raise ValueError(
                    f"{observation!r} is not an observation of {name}, which shows {len(own)} "
                    f"numbers in {space}."
                )

    def recording(self, rng: np.random.Generator, work: Callable[[], Result]) -> Result:
        """Run work that calls `reset` and `step`. What they draw afresh comes from `rng`."""
        generators = self.clone.generators
        modules = {each.__module__ for layer in self.clone.sources for each in type(layer).__mro__}
        self._present = self._rng = None
        generators.use(generators.scripted)
        return generators.recording(rng, modules, work)

    def reset(self, draws: Draws) -> tuple[Step, Draws]:
        """Begin an episode, and return also what that drew."""
        self._go_to(self._blank, None)
        return self._recorded(draws, self._reset_with_drawn_seed)

    def step(self, state: ClonedState, action: object, draws: Draws) -> tuple[Step, Draws]:
        """Take an action in the environment's own form, and return also what that drew."""
        self._go_to(state, None)
        try:
            return self._recorded(draws, self.play, detached(action), True)
        except Exception:
            if state.actions is None or self.legality.actions.from_env(action) in state.actions:
                raise
        self.clone.containment.is_stepping = False
        return (state, 0.0, True), draws  # The real one took it, so it was not in this state.

    def shown_as(self, observation: object, legal: Sequence[Action] | None) -> ClonedState:
        """Keep the state that a user's function has put the clone in, with what it would show."""
        state = self._present = self.clone.containment.step(self.describe, observation, {})
        state.actions = state.actions if legal is None else legal
        return self.with_snapshot(state)

    def with_snapshot(self, state: ClonedState) -> ClonedState:
        """Give the latest state a snapshot. A generator that it has made becomes the clone's."""
        clone = self.clone
        saved = clone.snapshot()
        if made := [value for value, kind, *_ in saved.records if kind.is_generator]:
            replacements = {id(each): clone.generators.replacement_for(each) for each in made}
            clone.restore(saved, replacements)
            saved = clone.snapshot()
        return state.attach_snapshot(saved)

    def call(self, function: Callable[..., Result], *arguments: object) -> Result:
        """Call a user's function on the unwrapped clone, in the latest state."""
        return self.clone.containment.step(function, self.clone.working.base, *arguments)

    def read(self, states: list[ClonedState], name: str) -> list[Any]:
        """Return a copy of one attribute of the unwrapped clone in each of some kept states."""

        def value_in(state: ClonedState) -> object:
            self._go_to(state, None)
            return detached(self.call(getattr, name), self.clone.working.global_ids)

        values = self.run_on_particles(
            0, lambda: {each: value_in(each) for each in dict.fromkeys(states)}
        )
        return [values[each] for each in states]

    def numbers(self, state: ClonedState) -> np.ndarray:
        """Return all the numbers in which a kept state can differ from others."""
        if state.saved.working is not self.clone.working:
            self._present = None
            self._go_to(state, None)
        return numbers_of(state.saved)

    def with_numbers(self, state: ClonedState, numbers: np.ndarray) -> ClonedState:
        """Return a kept state like this one, but for its floats."""
        self.clone.restore(with_numbers(state.saved, numbers))
        self._present = ClonedState(state.observation, state.actions)
        return self.with_snapshot(self._present)

    def _recorded(self, draws: Draws, play: Callable[..., Step], *arguments: object) -> Any:
        self._present = None
        self.clone.generators.load(draws)
        step = play(*arguments)
        self._present = step[0]
        return step, self.clone.generators.drawn()

    def _reset_with_drawn_seed(self) -> Step:
        # The seed matters only to a generator that the reset makes in some way of its own.
        return self.start(self.clone.generators.seed()), 0.0, False

    def _first_state(self) -> ClonedState:
        (state, *_), _ = self._recorded(NO_DRAWS, self._reset_with_drawn_seed)
        return self.with_snapshot(state)

    def _check_resets(self) -> None:
        """See that an episode can be gone back to after another has begun."""
        rng = np.random.default_rng(0)
        for _ in range(_TRIALS):
            repeats = self.recording(rng, lambda: self._repeats_after_reset(rng))
            if self.clone.setup.hooks and not repeats:
                raise IncompleteHooksError(
                    f"{self.name}'s get_state leaves out something that its reset draws. With "
                    "full_state=False, it must cover all that reset and step change."
                )

    def _repeats_after_reset(self, rng: np.random.Generator) -> bool:
        state = first = self.with_snapshot(self.reset(NO_DRAWS)[0][0])
        played: list[tuple[object, Draws, object]] = []
        while len(played) < _TRIAL_STEPS and state.actions != ():
            action = self.legality.actions.to_env(self.random_action(state, rng))
            (state, *result), draws = self.step(state, action, NO_DRAWS)
            played.append((action, draws, (detached(state.observation), *result)))
        self.reset(NO_DRAWS)
        state = first
        for action, draws, seen in played:
            (state, *result), _ = self.step(state, action, draws)
            if not deep_equal((state.observation, *result), seen):
                return False
        return True


class EnvSimulation(Simulation, EnvModel):
    """The `Simulation` of a Gymnasium environment."""
