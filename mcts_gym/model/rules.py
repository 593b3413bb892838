"""What can be seen to be wrong with compiled rules without running them."""

import inspect
import reprlib
import weakref
from numbers import Real
from typing import Any

import numpy as np

from mcts_gym.introspect.libraries import is_built_in
from mcts_gym.model.checker import changes_itself
from mcts_gym.model.dependencies import Dependencies
from mcts_gym.model.layout import described, leaves, writable_copy
from mcts_gym.model.protocol import State, draws_actions
from mcts_gym.model.tracebacks import failure

_COMPILABLE = (int, float, complex, str, tuple, np.ndarray, np.generic, type(None))
_PARAMETERS = {
    "step": ("state", "action", "rng"),
    "action_count": ("state",),
    "action_at": ("state", "index"),
    "player": ("state",),
}


def check_rules(rules: Any, is_continuous: bool) -> None:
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


def check_fields(rules: Any) -> None:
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


_TRIAL_STEPS = 200
_LONGEST_TRIAL_EPISODE = 50

_hides_chance: dict[type, bool] = {}
_passed: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


def has_hidden_randomness(rules: Any) -> bool:
    """Compiled, `np.random` and `random` draw from generators of Numba's, which nobody sees."""
    kind = type(rules)
    if kind not in _hides_chance:
        _hides_chance[kind] = Dependencies([kind], ("step",)).uses_global_generator
    return _hides_chance[kind]


def check_rules_are_constant(model: Any, root: State) -> None:
    """Play a copy in Python; if its arrays change, play the same again and compare.

    An array may be a scratch pad or a count of calls, so long as the answers stay the same.
    """
    rules = model.rules
    if is_built_in(type(rules)) or _passed.get(id(model)) is model:
        return
    arrays = {name: part for name, part in rules._asdict().items() if _is_writable(part)}
    if not arrays:
        return
    trial = rules._replace(**{name: array.copy() for name, array in arrays.items()})
    answers = _play(model, trial, root)
    changed = [name for name, array in arrays.items() if not _equal(getattr(trial, name), array)]
    if changed and not has_hidden_randomness(rules) and _play(model, trial, root) != answers:
        raise changes_itself(type(rules).__name__, changed)
    _passed[id(model)] = model


def _play(model: Any, rules: Any, root: State) -> str:
    rng, state, length, answers = np.random.default_rng(0), root, 0, list[Any]()
    try:
        with np.errstate(all="ignore"):
            for _ in range(_TRIAL_STEPS):
                state = writable_copy(state)
                count, action = _random_action(model, rules, state, rng)
                answers.append(count)
                if count > 0:
                    state, reward, terminated = rules.step(state, action, rng)
                    answers += [np.asarray(leaf).tolist() for leaf in leaves(state)]
                    answers += [reward, terminated]
                length += 1
                if count <= 0 or terminated or length == _LONGEST_TRIAL_EPISODE:
                    state, length = root, 0
    except Exception as error:  # The search will meet it too, if it is not Python's alone.
        answers.append(type(error))
    return repr(answers)


def _random_action(model: Any, rules: Any, state: State, rng: Any) -> tuple[int, Any]:
    """How many there are, and one of them."""
    if draws_actions(model):
        return 1, np.reshape(model.sample_action(state, rng), model.action_space.shape)
    count = rules.action_count(state)
    if count <= 0:
        return count, None
    index = int(rng.integers(count))
    return count, int(rules.action_at(state, index)) if hasattr(rules, "action_at") else index


def _is_writable(part: Any) -> bool:
    return isinstance(part, np.ndarray) and part.flags.writeable


def _equal(left: np.ndarray, right: np.ndarray) -> bool:
    return bool(np.array_equal(left, right, equal_nan=left.dtype.kind == "f"))
