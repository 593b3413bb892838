"""The contract of users' compiled rules, which cannot be watched once they are machine code."""

import weakref
from typing import Any

import numpy as np

from mcts_gym.core.contract.breaches import changes_itself
from mcts_gym.core.contract.reach import Reach
from mcts_gym.core.model import State, draws_actions
from mcts_gym.core.packed.layout import leaves, thawed
from mcts_gym.core.sources import is_built_in

_TRIAL_STEPS = 200
_LONGEST_TRIAL_EPISODE = 50

_hides_chance: dict[type, bool] = {}
_passed: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


def may_hide_chance(rules: Any) -> bool:
    """Compiled, `np.random` and `random` draw from generators of Numba's, which nobody sees."""
    kind = type(rules)
    if kind not in _hides_chance:
        _hides_chance[kind] = Reach([kind], ("step",)).uses_global_generator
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
    if changed and not may_hide_chance(rules) and _play(model, trial, root) != answers:
        raise changes_itself(type(rules).__name__, changed)
    _passed[id(model)] = model


def _play(model: Any, rules: Any, root: State) -> str:
    rng, state, length, answers = np.random.default_rng(0), root, 0, list[Any]()
    try:
        with np.errstate(all="ignore"):
            for _ in range(_TRIAL_STEPS):
                state = thawed(state)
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
