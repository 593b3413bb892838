"""A uniform rod, to be swung up and held by a weak motor. Its angle is 0 when upright."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mcts_gym.adapters.classic_control import clipped, floats, wrapped
from mcts_gym.jit import jitable
from mcts_gym.model.protocol import Outcome
from mcts_gym.model.rules import trusted

_SPIN_COST, _TORQUE_COST = 0.1, 0.001


class Rod(NamedTuple):
    """Pendulum's state. `spin` is the angular velocity."""

    angle: float
    spin: float

    @property
    def observation(self) -> np.ndarray:
        return np.array(observed(self), np.float32)


@jitable
def observed(rod: Rod) -> tuple[float, ...]:
    return math.cos(rod.angle), math.sin(rod.angle), rod.spin


@trusted
class PendulumRules(NamedTuple):
    """Pendulum's equations, with an environment's parameters."""

    gravity_gain: float  # The angular acceleration when level,
    torque_gain: float  # and for each unit of torque.
    seconds: float
    top_spin: float
    top_torque: float

    @classmethod
    def of(cls, env: Any) -> "PendulumRules":
        gravity, mass, length = floats(env, "g", "m", "l")
        limits = floats(env, "dt", "max_speed", "max_torque")
        return cls(3 * gravity / (2 * length), 3 / (mass * length**2), *limits)

    def observe(self, state: Rod) -> tuple[float, ...]:
        return observed(state)

    def step(self, state: Rod, action: Sequence[float], rng: np.random.Generator) -> Outcome:
        torque = clipped(action[0], -self.top_torque, self.top_torque)
        cost = wrapped(state.angle) ** 2 + _SPIN_COST * state.spin**2 + _TORQUE_COST * torque**2
        spin_rate = self.gravity_gain * math.sin(state.angle) + self.torque_gain * torque
        spin = clipped(state.spin + spin_rate * self.seconds, -self.top_spin, self.top_spin)
        return Rod(state.angle + spin * self.seconds, spin), -cost, False
