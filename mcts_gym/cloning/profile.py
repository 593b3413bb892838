"""What playing its clones has shown about an environment."""

from dataclasses import dataclass, field
from typing import NoReturn

from mcts_gym.cloning.errors import Interruption, RefusalError


@dataclass
class MutationProfile:
    """What steps have been seen to change and to read.

    A clone assumes that steps change nothing and read no counter, and checks that. Each assumption
    that fails is recorded here by role (see `ObjectNode`), so it holds for later copies too.
    """

    # By class: the attributes that steps assign to.
    rebound: dict[str, set[str]] = field(default_factory=dict)
    # Containers and arrays that steps change in place, and objects that change their class.
    mutated: set[str] = field(default_factory=set)
    unpacked: set[str] = field(default_factory=set)  # Large plain data that steps change.
    rewritten: set[str] = field(default_factory=set)  # Long lists that change before their end.
    saved_whole: set[str] = field(default_factory=set)  # Long containers that no diff can restore.
    read: set[str] = field(default_factory=set)  # Counters, logs and wrappers that something reads.
    # Objects that may own native state, but that a trial in a subprocess found safe to use.
    shareable: set[str] = field(default_factory=set)
    hooked: set[str] = field(default_factory=set)  # Inner environments that need their own hooks.
    # By class: the plain attributes that steps change, and that the hooks leave out.
    unhooked: dict[str, set[str]] = field(default_factory=dict)
    # Modules that hold a function which changes files, under a name of their own.
    aliasing_modules: set[str] = field(default_factory=set)
    # By id, the paths of global queues that other threads may use. Steps must leave them alone.
    shared_queues: dict[int, str] = field(default_factory=dict)
    hooks_cover_files: bool = False  # What steps write may be read again, so it cannot be dropped.
    hooks_cover_appends: bool = False  # The same, of what they append.
    uses_cache_folder: bool = False  # Steps read back what they put in a folder named `.cache`.
    needs_own_thread: bool = False  # Steps fail on another, so no sandbox can hold them.
    is_zero_sum: bool = True  # Of a game for two, until a move pays them otherwise.
    min_shared_bytes: int = 8 * 2**20  # Arrays this large are shared read-only, and not copied.
    packs: bool = True  # Large plain data is read in one piece, until steps change it.
    version: int = 0  # It grows with each new fact. Work during which it grew must be done again.
    refusal: RefusalError | None = None  # Why the work under way must not be done at all.
    is_in_subprocess: bool = False  # This process will be thrown away, so a guess can do no harm.

    def may_pack(self, role: str) -> bool:
        return self.packs and role not in self.unpacked and role not in self.mutated

    def record(self, facts: set[str], *new: str) -> None:
        """Add roles or names to one of the sets above."""
        self.version += not facts.issuperset(new)
        facts.update(new)

    def record_rebound(self, owner: str, *names: str) -> None:
        self.record(self.rebound.setdefault(owner, set()), *names)

    def restart_with(self, facts: set[str], new: str) -> NoReturn:
        self.record(facts, new)
        raise Interruption

    def restart(self) -> NoReturn:
        raise Interruption

    def refuse(self, refusal: RefusalError) -> NoReturn:
        """Abandon the present step. Whoever runs the clone then calls `raise_refusal`."""
        self.refusal = self.refusal or refusal
        raise Interruption

    def raise_refusal(self) -> None:
        refusal, self.refusal = self.refusal, None
        if refusal:
            raise refusal from None
