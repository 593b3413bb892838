"""A classic's compiled model, and the check that it is exact for an environment."""

import copy
import sys
import warnings
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from mcts_gym.adapters.classic_control.acrobot import AcrobotRules, Arm
from mcts_gym.adapters.classic_control.cart_pole import Cart, CartPoleRules
from mcts_gym.adapters.classic_control.mountain_car import Car, ContinuousCarRules, MountainCarRules
from mcts_gym.adapters.classic_control.pendulum import PendulumRules, Rod
from mcts_gym.gym_tools.actions import ActionSet
from mcts_gym.gym_tools.recorder import StepResult
from mcts_gym.model.compiled import CompiledModel
from mcts_gym.model.protocol import State

# The releases of Gymnasium that the equations have been held against.
CHECKED_RELEASES = {"1.1", "1.2", "1.3", "1.4"}
_ROUNDING = 1e-5  # Parts of Gymnasium's steps are in single precision.
_TRIAL_STEPS = 24


class Classic(NamedTuple):
    """The classes of one classic's rules and states, and how to check them."""

    rules: Any
    state: Any
    trial_range: tuple[float, ...]  # How far each number of a trial's states may be from 0.
    methods: tuple[str, ...] = ("step",)  # The environment's methods that the rules replace.


_CLASSICS = {
    "cartpole.CartPoleEnv": Classic(CartPoleRules, Cart, (2.6, 2, 0.25, 2)),
    "mountain_car.MountainCarEnv": Classic(MountainCarRules, Car, (1.2, 0.07)),
    "continuous_mountain_car.Continuous_MountainCarEnv": Classic(
        ContinuousCarRules, Car, (1.2, 0.07)
    ),
    "pendulum.PendulumEnv": Classic(PendulumRules, Rod, (7, 8), ("step", "_get_obs")),
    "acrobot.AcrobotEnv": Classic(
        AcrobotRules, Arm, (3, 3, 4, 8), ("step", "_dsdt", "_terminal", "_get_ob")
    ),
}


class ClassicModel(CompiledModel):
    """A classic's equations. A state is the environment's `state`, with an `observation`."""

    def __init__(self, classic: Classic, rules: Any, space: Any) -> None:
        super().__init__(rules, action_space=space, max_actions=getattr(space, "n", None))
        self._state_class = classic.state

    def check_state(self, state: Any) -> State:
        try:
            return self._state_class._make(map(float, state))
        except (TypeError, ValueError):
            names = ", ".join(self._state_class._fields)
            raise ValueError(f"A state is the numbers ({names}), not {state!r}.") from None

    def observe(self, state: State) -> np.ndarray:
        return self.check_state(state).observation

    def agrees_with(self, predicted: tuple[State, float, bool], result: StepResult) -> bool:
        """Return whether the environment's `step` returned what `sample` did."""
        (state, reward, ends), (observation, real_reward, terminated, *_) = predicted, result
        ours, theirs = np.append(state.observation, reward), np.append(observation, real_reward)
        is_close = np.abs(ours - theirs) <= _ROUNDING * (1 + np.abs(theirs))
        return bool(ends == terminated and is_close.all())


def model_of(base: Any, known: ClassicModel | None = None) -> ClassicModel | None:
    """Return the model with the environment's present parameters, or None if it is not exact.

    `known` is an earlier answer, which is given again unless something has changed.
    """
    classic = _classic_of(base)
    if classic is None:
        return None
    try:
        rules, space = classic.rules.of(base), base.action_space
        if known and known.rules == rules and _is_same_space(known.action_space, space):
            return known
        model = ClassicModel(classic, rules, space)
        is_plain = space.shape == (1,) or (space.shape == () and space.start == 0)
        return model if is_plain and _passes_trial(model, classic, base) else None
    except (ArithmeticError, AssertionError, AttributeError, LookupError, TypeError, ValueError):
        return None  # A parameter is not the number that the equations take.


def _classic_of(base: gym.Env) -> Classic | None:
    """Return a classic's entry, unless it is subclassed, patched or masked."""
    kind, release = type(base), ".".join(gym.__version__.split(".")[:2])
    name = f"{kind.__module__}.{kind.__qualname__}".removeprefix("gymnasium.envs.classic_control.")
    classic = _CLASSICS.get(name)
    if classic is None or release not in CHECKED_RELEASES or hasattr(base, "action_masks"):
        return None
    module = vars(sys.modules[kind.__module__])
    is_as_shipped = all(
        method not in vars(base) and getattr(getattr(kind, method), "__globals__", None) is module
        for method in classic.methods
    )
    return classic if is_as_shipped else None


def _is_same_space(known: Any, space: Any) -> bool:
    if isinstance(known, gym.spaces.Box):  # Its own comparison takes as long as a short search.
        return bool(known.low == space.low and known.high == space.high)
    return bool(known == space)


def _passes_trial(model: ClassicModel, classic: Classic, base: gym.Env) -> bool:
    """Compare the model with Gymnasium's `step`, which runs on shallow copies."""
    rng, actions = np.random.default_rng(0), ActionSet(base.action_space)
    for _ in range(_TRIAL_STEPS):
        state = rng.uniform(np.negative(classic.trial_range), classic.trial_range)
        action = actions.draw(rng)
        probe = object.__new__(type(base))
        vars(probe).update(vars(base).items(), state=state.copy(), render_mode=None)
        probe.np_random = copy.deepcopy(rng)
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            result = probe.step(actions.to_env(action))
            if not model.agrees_with(model.sample(state, action, rng), result):
                return False
    return True
