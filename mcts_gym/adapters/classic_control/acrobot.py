"""Two links that hang from a pivot, with a motor at the elbow alone.

Lagrange's equations for them are integrated by one step of the classical Runge-Kutta method.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mcts_gym.adapters.classic_control import clipped, floats, wrapped
from mcts_gym.jit import jitable
from mcts_gym.model.protocol import Outcome
from mcts_gym.model.rules import trusted

_GRAVITY = 9.8


class Arm(NamedTuple):
    """The links' angles and speeds, or their rates of change. The shoulder's 0 is down."""

    shoulder: float
    elbow: float
    shoulder_spin: float
    elbow_spin: float

    @property
    def observation(self) -> np.ndarray:
        return np.array(observed(self), np.float32)


@jitable
def observed(arm: Arm) -> tuple[float, ...]:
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
    """Acrobot's equations, with the constants that they need worked out once."""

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
            upper_weight=_GRAVITY * (upper * upper_centre + lower * length),
            lower_weight=_GRAVITY * lower * lower_centre,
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
        return observed(state)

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
