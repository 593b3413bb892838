"""The compiled model of a classic-control environment (a *classic*), and its check."""

import math
import sys
import warnings
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from mcts_gym.adapters.classic_control import equations
from mcts_gym.gym_tools.actions import ActionSet
from mcts_gym.introspect.objects import Snapshot
from mcts_gym.model.compiled import CompiledModel
from mcts_gym.model.protocol import Outcome, State

_ROUNDING = 1e-5  # Parts of Gymnasium's steps are in single precision.
_TRIAL_STEPS = 64


class Classic(NamedTuple):
    """The classes of one classic's rules and states, and how to check them."""

    rules: Any
    state: Any
    trial_range: tuple[float, ...]  # How far each number of a trial's states may be from 0.
    methods: tuple[str, ...] = ("step",)  # The environment's methods that the rules replace.
    extremes: tuple[float, ...] = ()  # Where each number is clipped, if beyond `trial_range`.


_CLASSICS = {
    "cartpole.CartPoleEnv": Classic(equations.CartPoleRules, equations.Cart, (2.6, 2, 0.25, 2)),
    "mountain_car.MountainCarEnv": Classic(equations.MountainCarRules, equations.Car, (1.2, 0.07)),
    "continuous_mountain_car.Continuous_MountainCarEnv": Classic(
        equations.ContinuousCarRules, equations.Car, (1.2, 0.07)
    ),
    "pendulum.PendulumEnv": Classic(
        equations.PendulumRules, equations.Rod, (7, 8), ("step", "_get_obs")
    ),
    "acrobot.AcrobotEnv": Classic(
        equations.AcrobotRules,
        equations.Arm,
        trial_range=(3, 3, 4, 8),
        methods=("step", "_dsdt", "_terminal", "_get_ob"),
        extremes=(3, 3, 13, 29),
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


def agrees(predicted: Outcome, observation: np.ndarray, reward: float, terminated: bool) -> bool:
    """Return whether a real step gave what the model's `sample` did, up to rounding."""
    state, our_reward, ends = predicted
    ours, theirs = [*state.observation.tolist(), our_reward], [*observation.tolist(), reward]
    are_close = (abs(a - b) <= _ROUNDING * (1 + abs(b)) for a, b in zip(ours, theirs, strict=False))
    return bool(ends == terminated and len(ours) == len(theirs) and all(are_close))


def model_of(base: Any, known: ClassicModel | None = None) -> ClassicModel | None:
    """Return the model with the environment's present parameters, or None if it is not exact.

    `known` is a model that it returned earlier, and returns again unless something has changed.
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
    except Exception:  # A parameter is not a number, or this release's `step` needs something more.
        return None


def _classic_of(base: gym.Env) -> Classic | None:
    """Return a classic's entry, unless it is subclassed, patched or masked."""
    kind = type(base)
    name = f"{kind.__module__}.{kind.__qualname__}".removeprefix("gymnasium.envs.classic_control.")
    classic = _CLASSICS.get(name)
    if classic is None or hasattr(base, "action_masks"):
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
    """Compare the model with this release's own `step`, on a shallow copy of the environment."""
    probe = object.__new__(type(base))
    vars(probe).update(vars(base).items(), render_mode=None)
    shared = Snapshot(probe)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            return _steps_agree(model, classic, probe)
    finally:
        shared.restore()  # A step may have changed a list or an array that the real one holds too.


def _steps_agree(model: ClassicModel, classic: Classic, probe: Any) -> bool:
    """Play one copy throughout, so that any state that the equations lack has time to show."""
    choices, rng, probe.np_random = (np.random.default_rng(seed) for seed in (0, 1, 1))
    actions, size = ActionSet(probe.action_space), len(classic.trial_range)
    states = choices.uniform(-1, 1, (_TRIAL_STEPS, size)) * classic.trial_range
    for at, state in enumerate(states[::2]):  # Walls and speed limits act only at the extremes.
        extreme = (classic.extremes or classic.trial_range)[at % size]
        state[at % size] = math.copysign(extreme, state[at % size])
    has_ended = getattr(probe, "steps_beyond_terminated", None)
    for state in states:
        action = actions.draw(choices)
        probe.state, probe.steps_beyond_terminated = state.copy(), has_ended
        predicted = model.sample(state, action, rng)
        observation, reward, terminated, truncated, _ = probe.step(actions.to_env(action))
        seen = observation, model.observe(probe.state)
        if truncated or not all(agrees(predicted, each, reward, terminated) for each in seen):
            return False
    # A rare random event may not have happened, but it has drawn its numbers.
    return bool(rng.bit_generator.state == probe.np_random.bit_generator.state)
