"""What compiled rules must look like, as far as that can be seen without searching them."""

import inspect
import linecache
import os
import reprlib
import traceback
from numbers import Real
from typing import Any, TypeVar

import numpy as np

from mcts_gym.introspect.libraries import is_users
from mcts_gym.model.layout import described

_COMPILABLE = (int, float, complex, str, tuple, np.ndarray, np.generic, type(None))
_PARAMETERS = {
    "step": ("state", "action", "rng"),
    "action_count": ("state",),
    "action_at": ("state", "index"),
    "player": ("state",),
    "determinize": ("state", "rng"),
}
RESULTS = {
    "step": ("next_state", "reward", "terminated"),
    "outcome": ("probability", "next_state", "reward", "terminated"),
    "determinize": ("next_state",),
}

# An instance of a NamedTuple class with the methods that `CompiledModel` lists. Most are optional.
Rules = Any
RulesClass = TypeVar("RulesClass", bound=type)

_trusted: set[type] = set()


def trusted(rules_class: RulesClass) -> RulesClass:
    """Mark a class of the package's own rules, which are compiled without checks.

    They allocate nothing, keep their indices in bounds, and return states of the right form. A
    subclass is not trusted.
    """
    _trusted.add(rules_class)
    return rules_class


def is_trusted(rules: Rules) -> bool:
    return type(rules) in _trusted


def check_rules(rules: Rules, is_continuous: bool) -> None:
    """Refuse rules that lack a method, or whose methods take the wrong arguments."""
    if not (isinstance(rules, tuple) and hasattr(rules, "_fields")):
        raise TypeError(f"rules must be an instance of a NamedTuple class, not {rules!r}.")
    name = type(rules).__name__
    for method in ("step",) if is_continuous else ("action_count", "step"):
        if not callable(getattr(rules, method, None)):
            hint = " For continuous actions, give action_space=Box(...)." * (method != "step")
            raise TypeError(f"{name} needs a method named {method}.{hint}")
    for method in ("action_count", "action_at") if is_continuous else ():
        if hasattr(rules, method):
            raise TypeError(
                f"Actions in a Box are drawn, not listed: remove {name}.{method}, and end an "
                "episode by returning terminated from step."
            )
    for method, parameters in _PARAMETERS.items():
        if inspect.ismethod(getattr(rules, method, None)):
            try:
                inspect.signature(getattr(rules, method)).bind(*parameters)
            except TypeError:
                reason = f"It must take (self, {', '.join(parameters)})."
                raise TypeError(failure(rules, method, reason)) from None


def check_fields(rules: Rules) -> None:
    """Raise if a field explains why rules did not compile. Numba's own types are fine."""
    for name, value in rules._asdict().items():
        is_objects = isinstance(value, np.ndarray) and value.dtype == object
        is_numbas = type(value).__module__.startswith("numba.")
        if is_objects or not (is_numbas or isinstance(value, _COMPILABLE)):
            raise TypeError(
                f"{type(rules).__name__}.{name} is {reprlib.repr(value)}, which cannot be "
                "compiled. Make it a number, a tuple, or a NumPy array of numbers."
            ) from None


def check_result(tag: object, method: str, result: object) -> None:
    """Raise unless `step` or `outcome` returned the right things. `jit.packing` compiles this."""
    names = RESULTS[method]
    if not (isinstance(result, tuple | list) and len(result) == len(names)) or not all(
        name == "next_state" or isinstance(part, Real | np.bool_)
        for name, part in zip(names, result, strict=True)
    ):
        raise TypeError(wrong_result(method, described(result)))


def wrong_result(method: str, found: str) -> str:
    names = ", ".join(RESULTS[method])
    return f"It must return ({names}), with a number for all but the state, not {found}."


def quoted_line(file: str, line: int) -> str:
    """Quote a line of a file as a traceback does, so that editors link to it."""
    file = os.path.abspath(file) if os.path.exists(file) else file
    text = linecache.getline(file, line).strip()
    return f'  File "{file}", line {line}' + (f"\n    {text}" if text else "")


def failure(rules: Rules, method: str, reason: str, raised: Exception | None = None) -> str:
    """Report a mistake at the user's last line on the way to it, or else at the method's first."""
    frames = traceback.extract_tb(raised.__traceback__) if raised else []
    if own := [frame for frame in frames if is_users(frame.filename)]:
        method, place = own[-1].name, quoted_line(own[-1].filename, own[-1].lineno or 0)
    else:
        function = getattr(rules, method, None) or getattr(rules, "action_count", rules.step)
        code = function.__code__
        method, place = code.co_name, quoted_line(code.co_filename, code.co_firstlineno)
    return f"A mistake in {method}, of {type(rules).__name__}:\n{place}\n{reason.rstrip('.')}."
