"""What can be seen to be wrong with compiled rules without running them."""

import inspect
import reprlib
from numbers import Real
from typing import Any, TypeVar

import numpy as np

from mcts_gym.model.layout import described
from mcts_gym.model.tracebacks import failure

_COMPILABLE = (int, float, complex, str, tuple, np.ndarray, np.generic, type(None))
_PARAMETERS = {
    "step": ("state", "action", "rng"),
    "action_count": ("state",),
    "action_at": ("state", "index"),
    "player": ("state",),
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
    """For rules that did not compile. Any that Numba takes are welcome."""
    for name, value in rules._asdict().items():
        is_objects = isinstance(value, np.ndarray) and value.dtype == object
        is_numbas = type(value).__module__.startswith("numba.")
        if is_objects or not (is_numbas or isinstance(value, _COMPILABLE)):
            raise TypeError(
                f"{type(rules).__name__}.{name} is {reprlib.repr(value)}, which cannot be "
                "compiled. Make it a number, a tuple, or a NumPy array of numbers."
            ) from None


RESULTS = {
    "step": ("next_state", "reward", "terminated"),
    "outcome": ("probability", "next_state", "reward", "terminated"),
}


def check_result(tag: Any, method: str, result: Any) -> None:
    names = RESULTS[method]
    if not (isinstance(result, tuple | list) and len(result) == len(names)) or not all(
        name == "next_state" or isinstance(part, Real | np.bool_)
        for name, part in zip(names, result, strict=True)
    ):
        raise TypeError(wrong_result(method, described(result)))


def wrong_result(method: str, found: str) -> str:
    names = ", ".join(RESULTS[method])
    return f"It must return ({names}), with a number for all but the state, not {found}."
