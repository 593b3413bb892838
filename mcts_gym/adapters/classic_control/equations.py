"""The equations of CartPole, the two mountain cars, Pendulum and Acrobot, as compiled rules."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mcts_gym.jit import jitable
from mcts_gym.model.protocol import Outcome
from mcts_gym.model.rules import trusted

_ROAD = ("min_position", "max_position", "max_speed", "goal_position", "goal_velocity")
_CONTINUOUS_GRAVITY, _GOAL_REWARD, _FUEL_COST = 0.0025, 100.0, 0.1  # The continuous car's.
_SPIN_COST, _TORQUE_COST = 0.1, 0.001  # Pendulum's.
_ACROBOT_GRAVITY = 9.8


@jitable
def clipped(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


def floats(env: object, *names: str) -> list[float]:
    return [float(getattr(env, name)) for name in names]


@jitable
def wrapped(angle: float) -> float:
    """Return the same angle, from -pi to pi."""
    return angle - math.tau * np.rint(angle / math.tau)


class Cart(NamedTuple):
    """CartPole's state. The pole's angle is 0 when upright, and `spin` is its angular velocity."""

    x: float
    speed: float
    angle: float
    spin: float

    @property
    def observation(self) -> np.ndarray:
        return np.array(self, np.float32)


@trusted
class CartPoleRules(NamedTuple):
    """CartPole's equations: a pole hinged on a cart, without friction."""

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


class Car(NamedTuple):
    position: float
    velocity: float

    @property
    def observation(self) -> np.ndarray:
        return np.array(self, np.float32)


@jitable
class Road(NamedTuple):
    """The dynamics that both cars share, on a road whose height is sin(3x)."""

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


class Rod(NamedTuple):
    """Pendulum's state. The angle is 0 when upright, and `spin` is the angular velocity."""

    angle: float
    spin: float

    @property
    def observation(self) -> np.ndarray:
        return np.array(observe_rod(self), np.float32)


@jitable
def observe_rod(rod: Rod) -> tuple[float, ...]:
    return math.cos(rod.angle), math.sin(rod.angle), rod.spin


@trusted
class PendulumRules(NamedTuple):
    """Pendulum's equations: a uniform rod, to be swung up and held by a weak motor."""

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
        return observe_rod(state)

    def step(self, state: Rod, action: Sequence[float], rng: np.random.Generator) -> Outcome:
        torque = clipped(action[0], -self.top_torque, self.top_torque)
        cost = wrapped(state.angle) ** 2 + _SPIN_COST * state.spin**2 + _TORQUE_COST * torque**2
        spin_rate = self.gravity_gain * math.sin(state.angle) + self.torque_gain * torque
        spin = clipped(state.spin + spin_rate * self.seconds, -self.top_spin, self.top_spin)
        return Rod(state.angle + spin * self.seconds, spin), -cost, False


class Arm(NamedTuple):
    """The links' angles and speeds, or their rates of change. The shoulder's 0 is down."""

    shoulder: float
    elbow: float
    shoulder_spin: float
    elbow_spin: float

    @property
    def observation(self) -> np.ndarray:
        return np.array(observe_arm(self), np.float32)


@jitable
def observe_arm(arm: Arm) -> tuple[float, ...]:
    shoulder = math.cos(arm.shoulder), math.sin(arm.shoulder)
    return (*shoulder, math.cos(arm.elbow), math.sin(arm.elbow), arm.shoulder_spin, arm.elbow_spin)


@jitable
def advanced(arm: Arm, rates: Arm, seconds: float) -> Arm:
    return Arm(
        arm.shoulder + seconds * rates.shoulder,
        arm.elbow + seconds * rates.elbow,
        arm.shoulder_spin + seconds * rates.shoulder_spin,
        arm.elbow_spin + seconds * rates.elbow_spin,
    )


@trusted
class AcrobotRules(NamedTuple):
    """Acrobot's equations: two links that hang from a pivot, with a motor at the elbow alone.

    Lagrange's equations are integrated by one step of the classical Runge-Kutta method.
    """

    upper_inertia: float  # About the shoulder, with the lower link's mass at the elbow.
    lower_inertia: float  # About the elbow.
    coupling: float
    upper_weight: float  # Gravity's torque on each link when it is level.
    lower_weight: float
    elbow_coupling: float  # Gymnasium's "nips" variant leaves this term out.
    seconds: float
    top_shoulder_spin: float
    top_elbow_spin: float
    noise: float
    torques: tuple[float, ...]

    @classmethod
    def of(cls, env: Any) -> "AcrobotRules":
        upper, lower = floats(env, "LINK_MASS_1", "LINK_MASS_2")
        upper_centre, lower_centre = floats(env, "LINK_COM_POS_1", "LINK_COM_POS_2")
        length, own_inertia = floats(env, "LINK_LENGTH_1", "LINK_MOI")
        coupling = lower * length * lower_centre
        return cls(
            upper_inertia=upper * upper_centre**2 + lower * length**2 + own_inertia,
            lower_inertia=lower * lower_centre**2 + own_inertia,
            coupling=coupling,
            upper_weight=_ACROBOT_GRAVITY * (upper * upper_centre + lower * length),
            lower_weight=_ACROBOT_GRAVITY * lower * lower_centre,
            elbow_coupling=0.0 if env.book_or_nips == "nips" else coupling,
            seconds=float(env.dt),
            top_shoulder_spin=float(env.MAX_VEL_1),
            top_elbow_spin=float(env.MAX_VEL_2),
            noise=float(env.torque_noise_max),
            torques=tuple(float(env.AVAIL_TORQUE[at]) for at in range(env.action_space.n)),
        )

    def action_count(self, state: Arm) -> int:
        return len(self.torques)

    def rates(self, arm: Arm, torque: float) -> Arm:
        coupled_inertia, sine = self.coupling * math.cos(arm.elbow), math.sin(arm.elbow)
        total_inertia = self.upper_inertia + self.lower_inertia + 2 * coupled_inertia
        cross_inertia = self.lower_inertia + coupled_inertia
        gravity_torque = self.lower_weight * math.sin(arm.shoulder + arm.elbow)
        coriolis = self.coupling * sine * arm.elbow_spin * (arm.elbow_spin + 2 * arm.shoulder_spin)
        on_shoulder = coriolis - gravity_torque - self.upper_weight * math.sin(arm.shoulder)
        on_elbow = torque - gravity_torque - self.elbow_coupling * sine * arm.shoulder_spin**2
        determinant = total_inertia * self.lower_inertia - cross_inertia**2
        return Arm(
            arm.shoulder_spin,
            arm.elbow_spin,
            (self.lower_inertia * on_shoulder - cross_inertia * on_elbow) / determinant,
            (total_inertia * on_elbow - cross_inertia * on_shoulder) / determinant,
        )

    def observe(self, state: Arm) -> tuple[float, ...]:
        return observe_arm(state)

    def step(self, state: Arm, action: int, rng: np.random.Generator) -> Outcome:
        torque = self.torques[action]
        if self.noise > 0:
            torque += self.noise * (2 * rng.random() - 1)
        arm = stage = state
        for ahead, weight in ((1 / 2, 1 / 6), (1 / 2, 1 / 3), (1.0, 1 / 3), (0.0, 1 / 6)):
            rates = self.rates(stage, torque)
            stage = advanced(state, rates, ahead * self.seconds)
            arm = advanced(arm, rates, weight * self.seconds)
        after = Arm(
            wrapped(arm.shoulder),
            wrapped(arm.elbow),
            clipped(arm.shoulder_spin, -self.top_shoulder_spin, self.top_shoulder_spin),
            clipped(arm.elbow_spin, -self.top_elbow_spin, self.top_elbow_spin),
        )
        is_up = math.cos(after.shoulder) + math.cos(after.shoulder + after.elbow) < -1
        return after, is_up - 1.0, is_up
