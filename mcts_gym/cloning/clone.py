"""Running work on a private copy of an environment, and again if the copy proves incomplete."""

import contextlib
import gc
from collections.abc import Callable, Iterator
from typing import TypeVar

from mcts_gym.cloning.containment import Containment
from mcts_gym.cloning.copying.copier import Copier
from mcts_gym.cloning.copying.editor import CloneSetup
from mcts_gym.cloning.errors import CannotCloneError, Interruption, NoProgressError, RefusalError
from mcts_gym.cloning.generators import CloneGenerators
from mcts_gym.cloning.profile import MutationProfile
from mcts_gym.cloning.simulators import SimulatorPool
from mcts_gym.cloning.snapshots.cells import UntrackedChangeError
from mcts_gym.cloning.snapshots.working_copy import EnvSnapshot, KeyNames, WorkingCopy
from mcts_gym.gym_tools.wrappers import Layers

Result = TypeVar("Result")

# Checks of the constants are spaced out, to cost about this many comparisons per snapshot.
_COMPARISONS_PER_SNAPSHOT, _COMPARISONS_AT_FIRST = 4, 10_000
_ALLOCATIONS_PER_COLLECTION = 20_000


class Clone:
    """An environment's clone: a fresh copy for each search, and one profile for them all.

    A search uses `run_optimistic`, a caller who samples the model directly uses `run_checked`, and
    the trials use `run_forward`.

    Attributes:
        sources: The real wrappers and environment, outermost first.
        is_running: Whether it is inside `run_optimistic` or `run_checked`.
        checks_always: Check constants at every snapshot, unless they are very many.
    """

    working: WorkingCopy

    def __init__(self, sources: Layers, setup: CloneSetup, parent: "Clone | None" = None) -> None:
        self.sources, self.setup = sources, setup
        self.name = type(sources[-1]).__name__
        self.profile: MutationProfile = parent.profile if parent else MutationProfile()
        self.generators: CloneGenerators = parent.generators if parent else CloneGenerators()
        self.containment: Containment = (
            parent.containment if parent else Containment(self.profile, setup.hooks is not None)
        )
        self.copier = Copier(setup, self.profile, SimulatorPool(self.generators))
        if parent:
            self.copier.global_state = parent.copier.global_state
        self.is_running = self.is_optimistic = self.checks_always = False
        self._names, self._is_entered = KeyNames(), False
        self._snapshots = self._next_check = 0

    def fork(self, sources: Layers) -> "Clone":
        """Return a clone with simulators of its own, which shares this profile and generators."""
        return Clone(sources, self.setup, parent=self)

    def run_optimistic(self, seed: int, work: Callable[[], Result]) -> Result:
        """Run work on copies that omit what seems unread, and check constants only at times.

        The work leaves no mark outside the clone. It starts again whenever the profile grows.
        """
        profile = self.profile
        while True:
            before = profile.version
            self.is_running = self.is_optimistic = True
            self._snapshots = self._next_check = 0
            with self.containment.applied(seed), _rare_collections():
                try:
                    result = work()
                except (Interruption, UntrackedChangeError):
                    self._record_changes()
                    if profile.version == before and not profile.refusal:
                        problem = f"{self.name} changes in a way that a snapshot cannot follow"
                        raise NoProgressError.because(problem) from None
                except Exception as error:
                    self._record_changes()
                    if profile.version == before and not (profile.refusal or self.retry_for(error)):
                        raise
                else:
                    if self._is_entered and self.working.layout.has_changed():
                        self._record_changes()
                finally:
                    self.is_running = self.is_optimistic = False
                    self.leave()
            profile.raise_refusal()
            if profile.version == before:
                return result

    def run_checked(self, work: Callable[[], Result]) -> Result:
        """Run work of at most one step, for a caller who cannot start its search again.

        Copies omit no counter or log, and their constants are checked at every snapshot.
        """
        while True:
            before, self.is_running = self.profile.version, True
            with self.containment.applied(None):
                try:
                    return work()
                except Interruption:
                    self.profile.raise_refusal()
                except Exception as error:
                    if not self.retry_for(error):
                        raise
                finally:
                    self.is_running = False
                    self.leave()
            self.working.is_outdated = True
            if self.profile.version == before:
                raise RuntimeError(
                    "This state's clone left out something that a step has now needed. It is "
                    "copied from now on: take agent.state afresh, or plan again."
                )

    def run_forward(self, work: Callable[[], Result]) -> Result:
        """Run work on a fresh copy that is only played forwards, and never restored."""
        while True:
            with self.containment.applied(0):
                try:
                    self.enter(self.copy())
                    result = work()
                except Interruption:
                    self.profile.raise_refusal()
                    continue
                finally:
                    self.leave()
            self.profile.raise_refusal()
            return result

    def capture(self) -> EnvSnapshot:
        """Copy the sources as they are now, and return a snapshot of the copy."""
        self.enter(self.copy())
        return self.working.snapshot()

    def copy(self) -> WorkingCopy:
        self.leave()
        try:
            return WorkingCopy(self.sources, self.copier, self._names, self.is_optimistic)
        except RefusalError:
            raise
        except Exception as error:
            problem = f"{self.name} could not be copied ({error!r})"
            raise CannotCloneError.because(problem) from error

    def snapshot(self) -> EnvSnapshot:
        self._snapshots += 1
        try:
            if self._snapshots >= self._next_check or not self.is_optimistic:
                self._check_constants()
            return self.working.snapshot()
        except UntrackedChangeError:
            if self.is_optimistic:
                raise
        self._record_changes()
        return self._copy_again()

    def restore(self, snapshot: EnvSnapshot) -> EnvSnapshot:
        """Go back to a snapshot, and return it, or its equal in a copy that is up to date."""
        if snapshot.working is not self.working or not self._is_entered:
            if self._is_entered and self.is_optimistic:
                self._check_constants()
            self.enter(snapshot.working)
        self.generators.drop_cached_normal()
        self.working.restore(snapshot)
        return self._copy_again() if self.working.is_outdated else snapshot

    def enter(self, working: WorkingCopy) -> None:
        self.leave()
        self.working = working
        working.enter()
        self._is_entered = True

    def leave(self) -> None:
        if self._is_entered:
            self._is_entered = False
            self.working.leave()

    def retry_for(self, error: Exception) -> bool:
        """Give up the assumptions that may have caused an error, and return whether any had."""
        profile, before = self.profile, self.profile.version
        is_write = "read-only" in str(error) or "readonly" in str(error)
        if is_write and self.copier.shared_sizes:  # NumPy does not say which: try the smallest.
            profile.min_shared_bytes = min(self.copier.shared_sizes) + 1
            profile.version, self.copier.shared_sizes = before + 1, []
        elif self._is_entered:  # Native code rejects a placeholder without using it.
            profile.record(profile.read, *self.working.copy.hidden_roles)
        return profile.version > before

    def restart_if_any_unread(self) -> None:
        """Start again with the real counters and logs, if any were omitted."""
        if hidden := self.working.copy.hidden_roles - self.profile.read:
            self.profile.record(self.profile.read, *hidden)
            self.profile.restart()

    def _check_constants(self) -> None:
        layout = self.working.layout
        # Early checks come more often, so that a restart loses little work.
        growth = 0 if self.checks_always else 7 * self._snapshots
        early = layout.check_cost // _COMPARISONS_AT_FIRST + growth
        interval = min(layout.check_cost // _COMPARISONS_PER_SNAPSHOT, early)
        self._next_check = self._snapshots + interval
        if layout.has_changed():
            raise UntrackedChangeError

    def _record_changes(self) -> None:
        if self._is_entered:
            before = self.profile.version
            with contextlib.suppress(Interruption):
                self.working.layout.record_changes()
            self.working.is_outdated |= self.profile.version > before

    def _copy_again(self) -> EnvSnapshot:
        """Go on from a copy of the working copy, laid out by the present profile."""
        self.working.is_outdated = True
        working = WorkingCopy(self.working.layers, self.copier, self._names, hides_unread=False)
        for hooked, earlier in zip(working.copy.hooked, self.working.copy.hooked, strict=False):
            hooked.source = earlier.source
        self.enter(working)
        return working.snapshot()


@contextlib.contextmanager
def _rare_collections() -> Iterator[None]:
    """Collect garbage less often: scanning snapshots' tuples takes a tenth of a search."""
    first, *older = gc.get_threshold()
    gc.set_threshold(first and max(first, _ALLOCATIONS_PER_COLLECTION), *older)
    try:
        yield
    finally:
        gc.set_threshold(first, *older)
