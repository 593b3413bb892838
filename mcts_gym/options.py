"""The options of an `Agent`, declared once for it, for comparisons and for the command line."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from mcts_gym.arguments import check_bool, check_int

# Each of these is given the unwrapped environment, whose class is the user's own.
GetState = Callable[[Any], object]
SetState = Callable[[Any, Any], None]
Resample = Callable[[Any, np.random.Generator], None]
Likelihood = Callable[[Any, Any, Any, Any], float]
Sampler = Callable[[Any, Sequence[Any], np.random.Generator], None]
LegalActions = Callable[[Any], Iterable[object]]

DEFAULT_MAX_BYTES, MAX_WORKERS = 2**30, 256
FUNCTION_OPTIONS = ("get_state", "set_state", "resample", "legal_actions", "likelihood", "sampler")


class Hooks(NamedTuple):
    """Functions that save and restore an unwrapped environment, in place of a snapshot."""

    get_state: GetState
    set_state: SetState


@dataclass(frozen=True, kw_only=True)
class AgentOptions:
    """The keyword arguments of `Agent`, other than its seed, checked. `Agent` explains each."""

    reuse: bool | None = None
    get_state: GetState | None = None
    set_state: SetState | None = None
    resample: Resample | None = None
    skip_wrappers: Iterable[type] = ()  # Kept as a tuple.
    legal_actions: LegalActions | None = None
    ignore: Iterable[str] = ()  # Kept as a sorted tuple.
    max_bytes: int = DEFAULT_MAX_BYTES
    clone: bool = False
    full_state: bool = True
    likelihood: Likelihood | None = None
    sampler: Sampler | None = None
    workers: int = 1

    def __post_init__(self) -> None:
        if (self.get_state is None) != (self.set_state is None):
            raise ValueError("get_state and set_state go together: pass both, or neither.")
        for name in FUNCTION_OPTIONS:
            if (function := getattr(self, name)) is not None and not callable(function):
                raise TypeError(f"{name} must be a function of the environment, not {function!r}.")
        vars(self).update(
            reuse=None if self.reuse is None else check_bool("reuse", self.reuse),
            skip_wrappers=tuple(self.skip_wrappers),
            ignore=_attribute_names(self.ignore),
            max_bytes=check_int("max_bytes", self.max_bytes, 1),
            clone=check_bool("clone", self.clone),
            full_state=check_bool("full_state", self.full_state),
            workers=check_int("workers", self.workers, 1, MAX_WORKERS),
        )
        if self.full_state and (self.likelihood or self.sampler):
            raise ValueError("likelihood and sampler shape a belief: pass full_state=False too.")
        if self.likelihood and self.sampler:
            raise ValueError(
                "A sampler makes the whole belief, so it takes no likelihood: drop one."
            )

    @property
    def hooks(self) -> Hooks | None:
        return Hooks(self.get_state, self.set_state) if self.get_state and self.set_state else None

    @property
    def functions(self) -> tuple[Callable[..., object], ...]:
        """The user's functions, all of which are called on a clone."""
        return tuple(filter(None, (getattr(self, name) for name in FUNCTION_OPTIONS)))

    @property
    def needs_clone(self) -> bool:
        """Whether a search must run on a clone, even where there is a compiled model."""
        return self.clone or any((self.get_state, self.resample, self.legal_actions))


def _attribute_names(ignore: Iterable[str]) -> tuple[str, ...]:
    is_list = isinstance(ignore, Iterable) and not isinstance(ignore, str)
    names: list[Any] = list(ignore) if is_list else [ignore]
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"ignore must be a list of attribute names, not {ignore!r}.")
    return tuple(sorted(names))


DEFAULT_OPTIONS = AgentOptions()
AGENT_OPTIONS = asdict(DEFAULT_OPTIONS)  # Each one's default, by name.
