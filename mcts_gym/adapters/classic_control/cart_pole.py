"""A pole hinged on a cart, without friction. Its angle is 0 when upright."""

import math
from typing import Any, NamedTuple

import numpy as np

from mcts_gym.adapters.classic_control import floats
from mcts_gym.model.protocol import Outcome
from mcts_gym.model.rules import trusted


class Cart(NamedTuple):
    """CartPole's state. `spin` is the pole's angular velocity."""

    x: float
    speed: float
    angle: float
    spin: float

    @property
    def observation(self) -> np.ndarray:
        return np.array(self, np.float32)


@trusted
class CartPoleRules(NamedTuple):
    """CartPole's equations, with an environment's parameters."""

    gravity: float
    pole_mass: float
    total_mass: float
    half_length: float
    pole_moment: float  # Its mass times half its length.
    force: float
    seconds: float
    x_limit: float
    angle_limit: float
    is_semi_implicit: bool
    reward: float
    last_reward: float
    actions: int

    @classmethod
    def of(cls, env: Any) -> "CartPoleRules":
        physics = ("gravity", "masspole", "total_mass", "length", "polemass_length", "force_mag")
        has_fallen = env.steps_beyond_terminated is not None
        rewards = (0.0, -1.0) if env._sutton_barto_reward else (1.0, float(not has_fallen))
        numbers = floats(env, *physics, "tau", "x_threshold", "theta_threshold_radians")
        is_semi_implicit = bool(env.kinematics_integrator != "euler")
        return cls._make([*numbers, is_semi_implicit, *rewards, int(env.action_space.n)])

    def action_count(self, state: Cart) -> int:
        return self.actions

    def step(self, state: Cart, action: int, rng: np.random.Generator) -> Outcome:
        sine, cosine = math.sin(state.angle), math.cos(state.angle)
        force = self.force * (2 * (action == 1) - 1)
        specific_force = (force + self.pole_moment * state.spin**2 * sine) / self.total_mass
        effective_length = self.half_length * (4 / 3 - self.pole_mass * cosine**2 / self.total_mass)
        spin_rate = (self.gravity * sine - cosine * specific_force) / effective_length
        acceleration = specific_force - self.pole_moment * spin_rate * cosine / self.total_mass
        speed = state.speed + self.seconds * acceleration
        spin = state.spin + self.seconds * spin_rate
        x = state.x + self.seconds * (speed if self.is_semi_implicit else state.speed)
        angle = state.angle + self.seconds * (spin if self.is_semi_implicit else state.spin)
        falls = abs(x) > self.x_limit or abs(angle) > self.angle_limit
        return Cart(x, speed, angle, spin), self.last_reward if falls else self.reward, falls
