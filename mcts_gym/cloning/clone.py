"""An environment's double: a fresh copy for each search, and what has been learnt from them all."""

import contextlib
import gc
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from mcts_gym.cloning.containment import Containment
from mcts_gym.cloning.copying.copier import Copier
from mcts_gym.cloning.copying.editor import Setup
from mcts_gym.cloning.errors import (
    CannotCloneError,
    Interruption,
    NoProgressError,
    RefusalError,
)
from mcts_gym.cloning.generators import Chance
from mcts_gym.cloning.profile import Lessons
from mcts_gym.cloning.simulators import Workshop
from mcts_gym.cloning.snapshots.cells import UnforeseenChangeError
from mcts_gym.cloning.snapshots.working_copy import Names, Snapshot, World

Result = TypeVar("Result")

# Constants are looked at so seldom that each snapshot pays for about this many comparisons.
_COMPARISONS_A_SNAPSHOT, _COMPARISONS_AT_FIRST = 4, 10_000
_ALLOCATIONS_A_COLLECTION = 20_000


class Clone:
    """Within `simulating` it presumes, and starts again when it was wrong. Within `carefully` it
    cannot start again, so it leaves nothing unknown and checks its constants at every snapshot.

    Attributes:
        sources: The real layers, outermost first.
        world: The copy in use.
        is_at_work: Whether it is within either; `is_presuming`, within `simulating`.
        checks_always: Look at the constants at every snapshot even so, unless they are very many.
    """

    world: World

    def __init__(self, sources: list[Any], setup: Setup, like: "Clone | None" = None) -> None:
        self.sources, self.setup = sources, setup
        self.lessons: Lessons = like.lessons if like else Lessons()
        self.chance: Chance = like.chance if like else Chance()
        self.containment: Containment = (
            like.containment if like else Containment(self.lessons, setup.hooks is not None)
        )
        self.copier = Copier(setup, self.lessons, Workshop(self.chance))
        if like:
            self.copier.ambient = like.copier.ambient
        self.is_at_work = self.is_presuming = self.checks_always = False
        self._names, self._is_inside = Names(), False
        self._snapshots = self._next_check = 0

    def double(self, sources: list[Any]) -> "Clone":
        """Another clone, with simulators of its own, that learns and draws together with this."""
        return Clone(sources, self.setup, like=self)

    def simulating(self, seed: int, work: Callable[[], Result]) -> Result:
        """Do work on the clone, leaving no mark outside it; again, for as long as it learns."""
        lessons = self.lessons
        while True:
            known = lessons.count
            self.is_at_work = self.is_presuming = True
            self._snapshots = self._next_check = 0
            with self.containment.applied(seed), _rare_collections():
                try:
                    result = work()
                except (Interruption, UnforeseenChangeError):
                    self._learn()
                    if lessons.count == known and not lessons.refusal:
                        raise self._unsteady() from None
                except Exception as error:
                    self._learn()
                    if lessons.count == known and not (lessons.refusal or self.blame(error)):
                        raise
                else:
                    if self._is_inside and self.world.layout.has_changed():
                        self._learn()
                finally:
                    self.is_at_work = self.is_presuming = False
                    self.leave()
            lessons.raise_refusal()
            if lessons.count == known:
                return result

    def carefully(self, work: Callable[[], Result]) -> Result:
        """Do work that takes at most one step, on behalf of a caller who cannot start again."""
        while True:
            known, self.is_at_work = self.lessons.count, True
            with self.containment.applied(None):
                try:
                    return work()
                except Interruption:
                    self.lessons.raise_refusal()
                except Exception as error:
                    if not self.blame(error):
                        raise
                finally:
                    self.is_at_work = False
                    self.leave()
            self.world.is_outdated = True
            if self.lessons.count == known:
                raise RuntimeError(
                    "This state's clone left out something that a step has now needed. It is "
                    "copied from now on: take agent.state afresh, or plan again."
                )

    def playing(self, work: Callable[[], Result]) -> Result:
        """Do work on a fresh copy that is only played forwards, and never restored."""
        while True:
            with self.containment.applied(0):
                try:
                    self.enter(self.copy())
                    result = work()
                except Interruption:
                    self.lessons.raise_refusal()
                    continue
                finally:
                    self.leave()
            self.lessons.raise_refusal()
            return result

    def capture(self) -> Snapshot:
        """Copy the source as it is now. The clone is left in that state."""
        self.enter(self.copy())
        return self.world.freeze()

    def copy(self) -> World:
        self.leave()
        try:
            return World(self.sources, self.copier, self._names, hides_unread=self.is_presuming)
        except RefusalError:
            raise
        except Exception as error:
            name = type(self.sources[-1]).__name__
            raise CannotCloneError.because(f"{name} could not be copied ({error!r})") from error

    def freeze(self) -> Snapshot:
        self._snapshots += 1
        try:
            if self._snapshots >= self._next_check or not self.is_presuming:
                self._check()
            return self.world.freeze()
        except UnforeseenChangeError:
            if self.is_presuming:
                raise
        self._learn()
        return self._copy_again()

    def restore(self, snapshot: Snapshot) -> Snapshot:
        """Returns the same state, in a world that is up to date."""
        if snapshot.world is not self.world or not self._is_inside:
            if self._is_inside and self.is_presuming:
                self._check()
            self.enter(snapshot.world)
        self.chance.forget_spare()
        self.world.restore(snapshot)
        return self._copy_again() if self.world.is_outdated else snapshot

    def enter(self, world: World) -> None:
        self.leave()
        self.world = world
        world.enter()
        self._is_inside = True

    def leave(self) -> None:
        if self._is_inside:
            self._is_inside = False
            self.world.leave()

    def blame(self, error: Exception) -> bool:
        """Whether something that the clone presumed may be the cause, and is given up."""
        lessons, known = self.lessons, self.lessons.count
        is_write = "read-only" in str(error) or "readonly" in str(error)
        if is_write and self.copier.shared_sizes:  # NumPy does not say which: try the smallest.
            lessons.least_shared_bytes = min(self.copier.shared_sizes) + 1
            lessons.count, self.copier.shared_sizes = known + 1, []
        elif self._is_inside:  # Native code rejects an unknown without touching it.
            lessons.learn(lessons.read, *self.world.copy.hidden_roles)
        return lessons.count > known

    def need_all(self) -> None:
        """Start again with nothing unknown, if anything was."""
        if hidden := self.world.copy.hidden_roles - self.lessons.read:
            self.lessons.learn(self.lessons.read, *hidden)
            self.lessons.start_again()

    def _check(self) -> None:
        layout = self.world.layout
        # At first more often, so that little work is lost.
        at_first = layout.check_cost // _COMPARISONS_AT_FIRST + (
            0 if self.checks_always else 7 * self._snapshots
        )
        self._next_check = self._snapshots + min(
            layout.check_cost // _COMPARISONS_A_SNAPSHOT, at_first
        )
        if layout.has_changed():
            raise UnforeseenChangeError

    def _learn(self) -> None:
        if self._is_inside:
            known = self.lessons.count
            with contextlib.suppress(Interruption):
                self.world.layout.learn_from_changes()
            self.world.is_outdated |= self.lessons.count > known

    def _copy_again(self) -> Snapshot:
        """Go on from a copy of this world, laid out by what has been learnt."""
        self.world.is_outdated = True
        world = World(self.world.layers, self.copier, self._names, hides_unread=False)
        for hooked, earlier in zip(world.copy.hooked, self.world.copy.hooked, strict=False):
            hooked.source = earlier.source
        self.enter(world)
        return world.freeze()

    def _unsteady(self) -> CannotCloneError:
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
