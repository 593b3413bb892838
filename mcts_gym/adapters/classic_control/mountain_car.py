"""The two mountain cars, on a road whose height is sin(3x)."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mcts_gym.adapters.classic_control import clipped, floats
from mcts_gym.jit import jitable
from mcts_gym.model.protocol import Outcome
from mcts_gym.model.rules import trusted

_ROAD = ("min_position", "max_position", "max_speed", "goal_position", "goal_velocity")
_CONTINUOUS_GRAVITY, _GOAL_REWARD, _FUEL_COST = 0.0025, 100.0, 0.1


class Car(NamedTuple):
    """A mountain car's state."""

    position: float
    velocity: float

    @property
    def observation(self) -> np.ndarray:
        return np.array(self, np.float32)


@jitable
class Road(NamedTuple):
    """The dynamics that both cars share."""

    left: float
    right: float
    top_speed: float
    goal: float
    goal_velocity: float
    gravity: float

    def drive(self, car: Car, thrust: float) -> tuple[Car, bool]:
        """Return the car after a step, and whether it has arrived."""
        gain = thrust - self.gravity * math.cos(3 * car.position)
        velocity = clipped(car.velocity + gain, -self.top_speed, self.top_speed)
        position = clipped(car.position + velocity, self.left, self.right)
        if position == self.left:
            velocity = max(velocity, 0.0)
        return Car(position, velocity), position >= self.goal and velocity >= self.goal_velocity


@trusted
class MountainCarRules(NamedTuple):
    """The car with three actions, which pays for each step."""

    road: Road
    force: float
    actions: int

    @classmethod
    def of(cls, env: Any) -> "MountainCarRules":
        road = Road(*floats(env, *_ROAD, "gravity"))
        return cls(road, float(env.force), int(env.action_space.n))

    def action_count(self, state: Car) -> int:
        return self.actions

    def step(self, state: Car, action: int, rng: np.random.Generator) -> Outcome:
        after, has_arrived = self.road.drive(state, (action - 1) * self.force)
        return after, -1.0, has_arrived


@trusted
class ContinuousCarRules(NamedTuple):
    """The car with a throttle, which pays for its fuel."""

    road: Road
    power: float
    least_throttle: float
    most_throttle: float

    @classmethod
    def of(cls, env: Any) -> "ContinuousCarRules":
        road = Road._make([*floats(env, *_ROAD), _CONTINUOUS_GRAVITY])
        return cls(road, *floats(env, "power", "min_action", "max_action"))

    def step(self, state: Car, action: Sequence[float], rng: np.random.Generator) -> Outcome:
        throttle = clipped(action[0], self.least_throttle, self.most_throttle)
        (position, velocity), has_arrived = self.road.drive(state, throttle * self.power)
        # This environment keeps its state in single precision.
        after = Car(np.float64(np.float32(position)), np.float64(np.float32(velocity)))
        return after, _GOAL_REWARD * has_arrived - _FUEL_COST * action[0] ** 2, has_arrived
