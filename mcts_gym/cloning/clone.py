"""An environment's double: a fresh copy for each search, and what has been learnt from them all."""

import contextlib
import gc
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from mcts_gym.cloning.containment import Containment
from mcts_gym.cloning.copying.copier import Copier
from mcts_gym.cloning.copying.editor import CloneSetup
from mcts_gym.cloning.errors import (
    CannotCloneError,
    Interruption,
    NoProgressError,
    RefusalError,
)
from mcts_gym.cloning.generators import CloneGenerators
from mcts_gym.cloning.profile import MutationProfile
from mcts_gym.cloning.simulators import SimulatorPool
from mcts_gym.cloning.snapshots.cells import UntrackedChangeError
from mcts_gym.cloning.snapshots.working_copy import EnvSnapshot, KeyNames, WorkingCopy

Result = TypeVar("Result")

# Constants are looked at so seldom that each snapshot pays for about this many comparisons.
_COMPARISONS_A_SNAPSHOT, _COMPARISONS_AT_FIRST = 4, 10_000
_ALLOCATIONS_A_COLLECTION = 20_000


class Clone:
    """Within `simulating` it presumes, and starts again when it was wrong. Within `run_checked` it
    cannot start again, so it leaves nothing unknown and checks its constants at every snapshot.

    Attributes:
        sources: The real layers, outermost first.
        world: The copy in use.
        is_at_work: Whether it is within either; `is_optimistic`, within `simulating`.
        checks_always: Look at the constants at every snapshot even so, unless they are very many.
    """

    working: WorkingCopy

    def __init__(self, sources: list[Any], setup: CloneSetup, like: "Clone | None" = None) -> None:
        self.sources, self.setup = sources, setup
        self.profile: MutationProfile = like.profile if like else MutationProfile()
        self.generators: CloneGenerators = like.generators if like else CloneGenerators()
        self.containment: Containment = (
            like.containment if like else Containment(self.profile, setup.hooks is not None)
        )
        self.copier = Copier(setup, self.profile, SimulatorPool(self.generators))
        if like:
            self.copier.global_state = like.copier.global_state
        self.is_running = self.is_optimistic = self.checks_always = False
        self._names, self._is_entered = KeyNames(), False
        self._snapshots = self._next_check = 0

    def fork(self, sources: list[Any]) -> "Clone":
        """Another clone, with simulators of its own, that learns and draws together with this."""
        return Clone(sources, self.setup, like=self)

    def run_optimistic(self, seed: int, work: Callable[[], Result]) -> Result:
        """Do work on the clone, leaving no mark outside it; again, for as long as it learns."""
        profile = self.profile
        while True:
            known = profile.version
            self.is_running = self.is_optimistic = True
            self._snapshots = self._next_check = 0
            with self.containment.applied(seed), _rare_collections():
                try:
                    result = work()
                except (Interruption, UntrackedChangeError):
                    self._learn()
                    if profile.version == known and not profile.refusal:
                        raise self._no_progress_error() from None
                except Exception as error:
                    self._learn()
                    if profile.version == known and not (profile.refusal or self.retry_for(error)):
                        raise
                else:
                    if self._is_entered and self.working.layout.has_changed():
                        self._learn()
                finally:
                    self.is_running = self.is_optimistic = False
                    self.leave()
            profile.raise_refusal()
            if profile.version == known:
                return result

    def run_checked(self, work: Callable[[], Result]) -> Result:
        """Do work that takes at most one step, on behalf of a caller who cannot start again."""
        while True:
            known, self.is_running = self.profile.version, True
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
            if self.profile.version == known:
                raise RuntimeError(
                    "This state's clone left out something that a step has now needed. It is "
                    "copied from now on: take agent.state afresh, or plan again."
                )

    def run_forward(self, work: Callable[[], Result]) -> Result:
        """Do work on a fresh copy that is only played forwards, and never restored."""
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
        """Copy the source as it is now. The clone is left in that state."""
        self.enter(self.copy())
        return self.working.snapshot()

    def copy(self) -> WorkingCopy:
        self.leave()
        try:
            return WorkingCopy(
                self.sources, self.copier, self._names, hides_unread=self.is_optimistic
            )
        except RefusalError:
            raise
        except Exception as error:
            name = type(self.sources[-1]).__name__
            raise CannotCloneError.because(f"{name} could not be copied ({error!r})") from error

    def snapshot(self) -> EnvSnapshot:
        self._snapshots += 1
        try:
            if self._snapshots >= self._next_check or not self.is_optimistic:
                self._check()
            return self.working.snapshot()
        except UntrackedChangeError:
            if self.is_optimistic:
                raise
        self._learn()
        return self._copy_again()

    def restore(self, snapshot: EnvSnapshot) -> EnvSnapshot:
        """Returns the same state, in a world that is up to date."""
        if snapshot.working is not self.working or not self._is_entered:
            if self._is_entered and self.is_optimistic:
                self._check()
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
        """Whether something that the clone presumed may be the cause, and is given up."""
        profile, known = self.profile, self.profile.version
        is_write = "read-only" in str(error) or "readonly" in str(error)
        if is_write and self.copier.shared_sizes:  # NumPy does not say which: try the smallest.
            profile.min_shared_bytes = min(self.copier.shared_sizes) + 1
            profile.version, self.copier.shared_sizes = known + 1, []
        elif self._is_entered:  # Native code rejects an unknown without touching it.
            profile.record(profile.read, *self.working.copy.hidden_roles)
        return profile.version > known

    def restart_if_any_unread(self) -> None:
        """Start again with nothing unknown, if anything was."""
        if hidden := self.working.copy.hidden_roles - self.profile.read:
            self.profile.record(self.profile.read, *hidden)
            self.profile.restart()

    def _check(self) -> None:
        layout = self.working.layout
        # At first more often, so that little work is lost.
        at_first = layout.check_cost // _COMPARISONS_AT_FIRST + (
            0 if self.checks_always else 7 * self._snapshots
        )
        self._next_check = self._snapshots + min(
            layout.check_cost // _COMPARISONS_A_SNAPSHOT, at_first
        )
        if layout.has_changed():
            raise UntrackedChangeError

    def _learn(self) -> None:
        if self._is_entered:
            known = self.profile.version
            with contextlib.suppress(Interruption):
                self.working.layout.learn_from_changes()
            self.working.is_outdated |= self.profile.version > known

    def _copy_again(self) -> EnvSnapshot:
        """Go on from a copy of this world, laid out by what has been learnt."""
        self.working.is_outdated = True
        working = WorkingCopy(self.working.layers, self.copier, self._names, hides_unread=False)
        for hooked, earlier in zip(working.copy.hooked, self.working.copy.hooked, strict=False):
            hooked.source = earlier.source
        self.enter(working)
        return working.snapshot()

    def _no_progress_error(self) -> CannotCloneError:
        name = type(self.sources[-1]).__name__
        return NoProgressError.because(f"{name} changes in a way that a snapshot cannot follow")


@contextlib.contextmanager
def _rare_collections() -> Iterator[None]:
    """Looking for cycles among the many small tuples of snapshots takes a tenth of a search."""
    first, *older = gc.get_threshold()
    gc.set_threshold(first and max(first, _ALLOCATIONS_A_COLLECTION), *older)
    try:
        yield
    finally:
        gc.set_threshold(first, *older)
