"""Running work on a private copy of an environment, and again if the copy proves incomplete."""

import contextlib
from collections.abc import Callable
from typing import cast

from mcts_gym.cloning.containment import sandbox
from mcts_gym.cloning.containment.patches import Result, run_then
from mcts_gym.cloning.containment.scope import Containment
from mcts_gym.cloning.copying.copier import Copier
from mcts_gym.cloning.copying.editor import CloneSetup
from mcts_gym.cloning.errors import CannotCloneError, Interruption, NoProgressError, RefusalError
from mcts_gym.cloning.generators import CloneGenerators
from mcts_gym.cloning.profile import MutationProfile
from mcts_gym.cloning.simulators import SimulatorPool
from mcts_gym.cloning.snapshots.cells import UntrackedChangeError
from mcts_gym.cloning.snapshots.working_copy import EnvSnapshot, KeyNames, WorkingCopy
from mcts_gym.gym_tools.wrappers import Layers

# Checks of the constants are spaced out, to cost about this many comparisons per snapshot.
_COMPARISONS_PER_SNAPSHOT, _COMPARISONS_AT_FIRST = 2, 10_000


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
    _generators_class: Callable[[], CloneGenerators] = CloneGenerators

    def __init__(self, sources: Layers, setup: CloneSetup, parent: "Clone | None" = None) -> None:
        self.sources, self.setup = sources, setup
        self.name = type(sources[-1]).__name__
        self.profile: MutationProfile = parent.profile if parent else MutationProfile()
        self.generators: CloneGenerators = parent.generators if parent else self._generators_class()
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

        def attempt() -> Result | None:
            self.is_running = self.is_optimistic = True
            self._snapshots = self._next_check = 0
            try:
                result = work()
            except (Interruption, UntrackedChangeError):
                self._record_changes()
                if profile.version == before and not profile.refusal:
                    problem = f"{self.name} changes in a way that a snapshot cannot follow"
                    raise NoProgressError.because(problem) from None
                return None
            except Exception as error:
                self._record_changes()
                if profile.version == before and not (profile.refusal or self.retry_for(error)):
                    raise
                return None
            if self._is_entered and self.working.layout.has_changed():
                self._record_changes()
            return result

        while True:
            before = profile.version
            result = self._contained(seed, attempt)
            profile.raise_refusal()
            if profile.version == before:
                return cast(Result, result)

    def run_checked(self, work: Callable[[], Result]) -> Result:
        """Run work of at most one step, for a caller who cannot start its search again.

        Copies omit no counter or log, and their constants are checked at every snapshot.
        """

        def attempt() -> tuple[Result] | None:
            self.is_running = True
            try:
                return (work(),)
            except Interruption:
                return None
            except Exception as error:
                if not (self.profile.refusal or self.retry_for(error)):
                    raise
                return None

        while True:
            before = self.profile.version
            result = self._contained(None, attempt)
            self.profile.raise_refusal()
            if result:
                return result[0]
            self.working.is_outdated = True
            if self.profile.version == before:
                raise RuntimeError(
                    "This state's clone left out something that a step has now needed. It is "
                    "copied from now on: take agent.state afresh, or plan again."
                )

    def run_forward(self, work: Callable[[], Result]) -> Result:
        """Run work on a fresh copy that is only played forwards, and never restored."""

        def attempt() -> Result:
            self.enter(self.copy())
            return work()

        while True:
            try:
                result = self._contained(0, attempt)
            except Interruption:
                self.profile.raise_refusal()
                continue
            self.profile.raise_refusal()
            return result

    def native_writer(self) -> str | None:
        """Return the name of native code that steps may write files through, if any is known."""
        native = self.copier.global_state.native_code()
        # Under hooks, an unknown library is usually the simulator, which may need its files.
        return native.writer or (None if self.setup.hooks else native.unknown)

    def capture(self) -> EnvSnapshot:
        """Copy the sources as they are now, and return a snapshot of the copy."""
        self.enter(self.copy())
        return self.working.snapshot()

    def copy(self) -> WorkingCopy:
        self.leave()
        try:
            working = WorkingCopy(self.sources, self.copier, self._names, self._hides_unread)
        except RefusalError:
            raise
        except Exception as error:
            problem = f"{self.name} could not be copied ({error!r})"
            raise CannotCloneError.because(problem) from error
        if new := self.copier.global_state.aliasing_modules - self.profile.aliasing_modules:
            self.profile.record(self.profile.aliasing_modules, *new)
            self.profile.restart()
        # Another program or native code could read a step's files without our knowing.
        has_simulator = working.copy.borrowed or self.copier.global_state.native_code().unknown
        self.profile.hooks_cover_files |= bool(self.setup.hooks and has_simulator)
        can_restrict = sandbox.is_available() and not self.profile.needs_own_thread
        self.containment.needs_sandbox = can_restrict and bool(self.native_writer())
        return working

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
        if not self._is_entered:
            self.enter(snapshot.working)
        elif snapshot.working is not self.working:
            self._change_copies_for(snapshot)
        self.generators.drop_cached_normal()
        self.working.restore(snapshot)
        return self._copy_again() if self.working.is_outdated else snapshot

    def enter(self, working: WorkingCopy) -> None:
        self.leave()
        self.working = working
        self._is_entered = True
        working.enter()

    def leave(self) -> None:
        if self._is_entered:
            self.working.leave()
            self._is_entered = False

    def retry_for(self, error: Exception) -> bool:
        """Give up the assumptions that may have caused an error, and return whether any had."""
        profile, before = self.profile, self.profile.version
        is_write = "read-only" in str(error) or "readonly" in str(error)
        if is_write and self.copier.shared_sizes:  # NumPy does not say which: try the smallest.
            profile.min_shared_bytes = min(self.copier.shared_sizes) + 1
            profile.version, self.copier.shared_sizes = before + 1, []
        elif self._is_entered:  # Native code rejects a placeholder without using it.
            profile.record(profile.read, *self.working.copy.hidden_roles)
        # A `threading.local` lacks its values on another thread, and signals need the main one.
        is_thread_bound = isinstance(error, AttributeError) or "main thread" in str(error)
        if profile.version == before and self.containment.needs_sandbox and is_thread_bound:
            profile.needs_own_thread, profile.version = True, before + 1
        return profile.version > before

    def restart_if_any_unread(self) -> None:
        """Start again with the real counters and logs, if any were omitted."""
        if hidden := self.working.copy.hidden_roles - self.profile.read:
            self.profile.record(self.profile.read, *hidden)
            self.profile.restart()

    @property
    def _hides_unread(self) -> bool:
        return self.is_optimistic

    def _contained(self, seed: int | None, work: Callable[[], Result]) -> Result:
        """Run work, and then put back all that it has changed outside the clone."""

        def finish() -> None:
            self.is_running = self.is_optimistic = self.containment.is_stepping = False
            self.leave()

        return self.containment.run(seed, lambda: run_then(work, finish))

    def _change_copies_for(self, snapshot: EnvSnapshot) -> None:
        if self.is_optimistic:
            if self.working.can_restore(snapshot):
                return
            self._check_constants()
        self.enter(snapshot.working)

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
