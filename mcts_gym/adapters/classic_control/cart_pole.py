"""A pole hinged on a cart, without friction. Its angle is 0 when upright."""

import math
from typing import Any, NamedTuple

import numpy as np

from mcts_gym.adapters.classic_control import as_observation, floats
from mcts_gym.model.rules import trusted


class Cart(NamedTuple):
    x: float
    speed: float
    angle: float
    spin: float

    @property
    def observation(self) -> np.ndarray:
        return as_observation(self)


@trusted
class CartPoleRules(NamedTuple):
    gravity: float
    pole_mass: float
    total_mass: float
    half_length: float
    pole_moment: float  # Its mass times half its length.
    force: float
    seconds: float
    widest_x: float
    widest_angle: float
    moves_at_new_speed: bool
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

    def step(self, state: Cart, action: int, rng: Any) -> tuple[Cart, float, bool]:
        sine, cosine = math.sin(state.angle), math.cos(state.angle)
        force = self.force * (2 * (action == 1) - 1)
        push = (force + self.pole_moment * state.spin**2 * sine) / self.total_mass
        reach = self.half_length * (4 / 3 - self.pole_mass * cosine**2 / self.total_mass)
        turning = (self.gravity * sine - cosine * push) / reach
        speeding = push - self.pole_moment * turning * cosine / self.total_mass
        speed, spin = state.speed + self.seconds * speeding, state.spin + self.seconds * turning
        x = state.x + self.seconds * (speed if self.moves_at_new_speed else state.speed)
        angle = state.angle + self.seconds * (spin if self.moves_at_new_speed else state.spin)
        falls = abs(x) > self.widest_x or abs(angle) > self.widest_angle
        return Cart(x, speed, angle, spin), self.last_reward if falls else self.reward, falls
