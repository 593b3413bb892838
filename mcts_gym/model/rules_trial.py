"""Checks of users' compiled rules, which cannot be watched once they are machine code."""

import functools
import weakref

import numpy as np
from gymnasium.spaces import Box

from mcts_gym.model.checker import changes_itself
from mcts_gym.model.dependencies import Dependencies
from mcts_gym.model.description import ModelDescription
from mcts_gym.model.layout import leaves, writable_copy
from mcts_gym.model.protocol import Action, Model, State
from mcts_gym.model.rules import Rules, is_trusted

_TRIAL_STEPS = 200
_LONGEST_TRIAL_EPISODE = 50
_passed: weakref.WeakValueDictionary[int, Model] = weakref.WeakValueDictionary()


@functools.cache
def has_hidden_randomness(rules_class: type) -> bool:
    """Return whether rules use `np.random` or `random`, which Numba replaces with its own."""
    return Dependencies([rules_class], ("step",)).uses_global_generator


def check_rules_are_constant(description: ModelDescription, root: State) -> None:
    """Refuse rules whose answers change as they write to their own arrays.

    A copy is played in Python. If its arrays change, the same moves are played again and compared,
    since an array may be harmless working space or a count of calls.
    """
    model, rules = description.model, description.rules
    if rules is None or is_trusted(rules) or _passed.get(id(model)) is model:
        return
    arrays = {name: part for name, part in rules._asdict().items() if _is_writable(part)}
    if not arrays:
        return
    trial = rules._replace(**{name: array.copy() for name, array in arrays.items()})
    answers = _play(description, trial, root)
    changed = [name for name, array in arrays.items() if not _equal(getattr(trial, name), array)]
    kind: type = type(rules)
    if changed and not has_hidden_randomness(kind) and _play(description, trial, root) != answers:
        raise changes_itself(kind.__name__, changed)
    _passed[id(model)] = model


def _play(description: ModelDescription, rules: Rules, root: State) -> str:
    """Play at random from a fixed seed, and return all that the rules answered, as text."""
    rng = np.random.default_rng(0)
    state, length = root, 0
    answers = list[object]()
    try:
        with np.errstate(all="ignore"):
            for _ in range(_TRIAL_STEPS):
                state = writable_copy(state)
                count, action = _random_action(description, rules, state, rng)
                answers.append(count)
                if count > 0:
                    state, reward, terminated = rules.step(state, action, rng)
                    answers += [np.asarray(leaf).tolist() for leaf in leaves(state)]
                    answers += [np.asarray(reward).tolist(), terminated]
                length += 1
                if count <= 0 or terminated or length == _LONGEST_TRIAL_EPISODE:
                    state, length = root, 0
    except Exception as error:  # The search will meet it too, if it is not Python's alone.
        answers.append(type(error))
    return repr(answers)


def _random_action(
    description: ModelDescription, rules: Rules, state: State, rng: np.random.Generator
) -> tuple[int, Action]:
    """Return how many actions there are, and one of them."""
    if isinstance(box := description.action_space, Box):
        return 1, np.reshape(description.random_action(state, rng), box.shape)
    count = rules.action_count(state)
    if count <= 0:
        return count, None
    index = int(rng.integers(count))
    return count, int(rules.action_at(state, index)) if hasattr(rules, "action_at") else index


def _is_writable(part: object) -> bool:
    return isinstance(part, np.ndarray) and part.flags.writeable


def _equal(left: np.ndarray, right: np.ndarray) -> bool:
    return bool(np.array_equal(left, right, equal_nan=left.dtype.kind == "f"))
