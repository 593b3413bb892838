"""Checks of users' arguments, each with a message that says what would be accepted."""

import difflib
import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import TypeGuard

import numpy as np
from numpy.random import Generator  # By this name, a belief does not record its draws.

Seed = int | np.random.Generator | np.random.SeedSequence | None


def is_int(value: object) -> TypeGuard[int]:
    return isinstance(value, Integral) and not isinstance(value, bool)


def check_int(name: str, value: object, least: int, most: int | None = None) -> int:
    if not is_int(value) or value < least or (most is not None and value > most):
        span = f"of at least {least:,}" if most is None else f"from {least:,} to {most:,}"
        raise ValueError(f"{name} must be a whole number {span}, not {value!r}.")
    return int(value)


def check_optional_int(name: str, value: object, least: int, most: int | None = None) -> int | None:
    return None if value is None else check_int(name, value, least, most)


def check_float(
    name: str,
    value: object,
    *,
    above: float | None = None,
    least: float | None = None,
    below: float | None = None,
    most: float | None = None,
) -> float:
    if not (
        isinstance(value, Real)
        and not isinstance(value, bool)
        and math.isfinite(value)
        and (above is None or float(value) > above)
        and (least is None or float(value) >= least)
        and (below is None or float(value) < below)
        and (most is None or float(value) <= most)
    ):
        limits = {"above": above, "at least": least, "below": below, "at most": most}
        span = " and ".join(f"{word} {at:g}" for word, at in limits.items() if at is not None)
        raise ValueError(f"{name} must be a finite number {span}".rstrip() + f", not {value!r}.")
    return float(value)


def check_bool(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Refuse a value that is not among the choices, suggesting the nearest."""
    if value not in list(choices):
        known = [str(choice) for choice in choices]
        nearest = difflib.get_close_matches(str(value), known, n=1)
        hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
        offer = f"Choose from: {', '.join(known)}." if known else "There are none to choose from."
        raise ValueError(f"Unknown {name} {value!r}.{hint} {offer}")


def as_generator(seed: Seed) -> np.random.Generator:
    if isinstance(seed, Generator):
        return seed
    if seed is not None and not isinstance(seed, np.random.SeedSequence):
        check_int("seed", seed, 0)
    return Generator(np.random.PCG64(seed))
