"""What playing clones has shown of an environment."""

from dataclasses import dataclass, field
from typing import NoReturn

from mcts_gym.cloning.errors import Interruption, RefusalError

_MIN_SHARED_BYTES = 8 * 2**20


@dataclass
class MutationProfile:
    """A clone presumes that little matters, and checks. Each presumption that fails is kept here.

    They speak of roles (see `ObjectNode`), not of objects, so they hold for later clones and episodes.

    Attributes:
        rebound: By class, the attributes that steps assign to.
        mutated: Containers and arrays that steps change in place; objects that change class.
        unpacked: Large plain data that does change, and so cannot be taken in one piece.
        rewritten: Long lists that steps change before their end.
        saved_whole: Long containers that cannot be saved as a difference.
        read: Counters, logs and wrappers that something reads, so that the clone must have them.
        trusted: Objects that may hold more than a copy does, but that a rehearsal found safe.
        hooked: The classes of inner environments that need their own hooks.
        unhooked: By class, plain attributes that steps change and that the hooks leave out.
        least_shared_bytes: Arrays of this size are shared read-only; smaller ones were written to.
        count: Grows with each lesson. Work during which it grew must be done again.
        refusal: Why the work under way must not be done at all.
        is_rehearsal: This process is about to be thrown away, so a guess can do no harm.
    """

    rebound: dict[str, set[str]] = field(default_factory=dict)
    mutated: set[str] = field(default_factory=set)
    unpacked: set[str] = field(default_factory=set)
    rewritten: set[str] = field(default_factory=set)
    saved_whole: set[str] = field(default_factory=set)
    read: set[str] = field(default_factory=set)
    shareable: set[str] = field(default_factory=set)
    hooked: set[str] = field(default_factory=set)
    unhooked: dict[str, set[str]] = field(default_factory=dict)
    min_shared_bytes: int = _MIN_SHARED_BYTES
    version: int = 0
    refusal: RefusalError | None = None
    is_in_subprocess: bool = False

    def may_pack(self, role: str) -> bool:
        return role not in self.unpacked and role not in self.mutated

    def record(self, facts: set[str], *new: str) -> None:
        self.version += not facts.issuperset(new)
        facts.update(new)

    def record_and_restart(self, facts: set[str], new: str) -> NoReturn:
        self.record(facts, new)
        raise Interruption

    def restart(self) -> NoReturn:
        raise Interruption

    def refuse(self, refusal: RefusalError) -> NoReturn:
        self.refusal = self.refusal or refusal
        raise Interruption

    def raise_refusal(self) -> None:
        refusal, self.refusal = self.refusal, None
        if refusal:
            raise refusal from None
