"""The check that a clone continues as its original does.

The real environment may not be stepped, so a first copy stands in for it and plays freely. At a few
points along the way, clones of that copy must play as it does, and repeat themselves on restoring.
"""

import copy
import functools
import math
from collections.abc import Callable

import numpy as np
from gymnasium.utils.env_checker import data_equivalence

from mcts_gym.adapters.actions import ActionSet
from mcts_gym.adapters.cloning.clone import Clone
from mcts_gym.adapters.cloning.env_model import EnvModel
from mcts_gym.adapters.cloning.errors import CannotCloneError
from mcts_gym.adapters.cloning.model import ClonedState, simulating
from mcts_gym.core.global_generators import seed_generators
from mcts_gym.core.model import not_finite, random_action

_ROUNDS, _STEPS = 3, 8

Step = tuple[ClonedState, float, bool]


class _BadRewardError(ValueError):
    pass


def check_fidelity(clone: Clone, actions: ActionSet) -> bool:
    """Raises unless clones are faithful. Returns whether masks come only with step's results."""
    name = type(clone.sources[-1]).__name__
    clone.copy_attributes()
    try:
        masks_in_passing, faithful = simulating(clone, 0, functools.partial(_trial, clone, actions))
    except (CannotCloneError, _BadRewardError):
        raise
    except Exception as error:
        raise CannotCloneError(f"A copy of {name} failed when played ({error!r})") from error
    if not faithful and clone.hooks:
        raise ValueError(
            f"After set_state, {name} does not continue as it did after get_state. Make them "
            "cover all that step changes, and draw chance from the environment's np_random."
        )
    if not faithful:
        raise CannotCloneError(
            f"A copy of {name} does not continue as the original does: it keeps state outside its "
            "attributes, or draws chance from a source that cannot be seeded"
        )
    return bool(masks_in_passing)


def _trial(stand_in: Clone, actions: ActionSet) -> tuple[bool, bool]:
    stand_in.copy_attributes()
    try:
        observation, info = stand_in.layers[0].reset(seed=0)
    except Exception as error:  # It may need options. Then go on from where the source is.
        stand_in.arrays.blame(error)
        stand_in.capture()
        observation, info = None, {}
    original = EnvModel(stand_in, actions)
    twin = EnvModel(Clone(stand_in.layers, stand_in.hooks), actions)
    seer = EnvModel(Clone(stand_in.layers, stand_in.hooks, copies_generators=True), actions)
    masks_in_passing = original.reports_masks_only_in_passing(observation, info)
    state = original.describe(observation, info)
    for seed in range(_ROUNDS):
        repeats = simulating(twin.clone, 0, functools.partial(_repeats, twin, state, seed))
        _seed(stand_in.rng, seed)  # Before the seer copies it.
        foreseen = simulating(seer.clone, 0, functools.partial(_foresee, seer, state, seed))
        played = _episode(original, state, seed, lambda _, action: original.play(action))
        if not (repeats and _alike(foreseen, played)):
            return masks_in_passing, False
        stand_in.unhooked = twin.clone.unhooked
        if not played or played[-1][2]:
            break
        state = played[-1][0]
    return masks_in_passing, True


def _repeats(twin: EnvModel, state: ClonedState, seed: int) -> bool:
    start, rng = copy.copy(state).keep(twin.capture()), np.random.default_rng()

    def run() -> list[Step]:
        _seed(rng, seed)
        return _episode(twin, start, seed, functools.partial(twin.sample, rng=rng))

    before = twin.clone.plain_attributes()
    repeats = _alike(run(), run())
    if twin.clone.hooks:  # A counter that they leave out may matter only after many steps.
        played = twin.clone.plain_attributes()
        twin.clone.restore(start.snapshot)
        restored = twin.clone.plain_attributes()
        twin.clone.unhooked += [
            name
            for name, value in played.items()
            if before.get(name) != value == restored.get(name)
        ]
    return repeats


def _foresee(seer: EnvModel, state: ClonedState, seed: int) -> list[Step]:
    seer.clone.restore(seer.capture())
    _seed(seer.clone.rng, seed)
    return _episode(seer, state, seed, lambda _, action: seer.play(action))


def _episode(
    model: EnvModel, state: ClonedState, seed: int, step: Callable[..., Step]
) -> list[Step]:
    seed_generators(seed)
    choices, steps = np.random.default_rng(seed), list[Step]()
    while len(steps) < _STEPS and (state.actions is None or state.actions):
        action = random_action(model, state, choices)
        before, (state, reward, ended) = state, step(state, action)
        if not math.isfinite(reward):
            raise _BadRewardError(*not_finite("reward", reward, before, action).args)
        state.observation = copy.deepcopy(state.observation)
        steps.append((state, reward, ended))
    return steps


def _alike(first: list[Step], second: list[Step]) -> bool:
    seen = [[(state.observation, *rest) for state, *rest in steps] for steps in (first, second)]
    return bool(data_equivalence(seen[0], seen[1], exact=True))


def _seed(rng: np.random.Generator, seed: int) -> None:
    rng.bit_generator.state = np.random.default_rng(seed).bit_generator.state
