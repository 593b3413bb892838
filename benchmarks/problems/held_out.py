"""Six problems that no planner's design or settings may be changed to suit.

Once one has prompted a change, it belongs in `development`, and a new one takes its place.
"""

import math
from typing import NamedTuple

import numpy as np
from gymnasium.spaces import Box, Discrete


class Reservoir(NamedTuple):
    """A dam meets a fixed demand from a seasonal river. Shortages and spills cost their squares."""

    capacity: float = 12.0
    action_space, length = Box(0, 3, (1,), np.float32), 72

    def first_state(self, rng):
        return 6, 0  # The water and the month.

    def step(self, state, action, rng):
        released = min(action[0], state[0])
        season = 1 + 0.9 * math.sin(state[1] * math.pi / 12)
        water = state[0] - released + season * math.exp(rng.normal(-0.08, 0.4))
        state[0], state[1] = min(water, self.capacity), (state[1] + 1) % 24
        return state, -4 * max(1 - released, 0.0) ** 2 - (water - state[0]) ** 2, False

    def rule(self, seen):
        """Meet the demand, but ration when the dam is low and make room when it is high."""
        return np.float32([min(0.6 + 0.15 * seen[0], 1) + min(max(seen[0] - 9.5, 0), 2)])


class HouseSale(NamedTuple):
    """One offer comes each week. Accepting it ends the episode, and waiting costs 1."""

    weeks: int = 40
    action_space, length = Discrete(2), 40

    def first_state(self, rng):
        return rng.exponential(20), 0  # The offer and the week.

    def action_count(self, state):
        return 2

    def step(self, state, action, rng):
        if action == 1:
            return state, state[0], True
        state[0], state[1] = rng.exponential(20.0), state[1] + 1
        return state, -1.0, state[1] == self.weeks

    def rule(self, seen):
        """Accept above a reserve, which falls as time runs out."""
        return int(seen[0] > min(55, 20 * math.log(self.weeks - seen[1])))


class BallAndBeam(NamedTuple):
    """A beam is turned to keep a jostled ball near its middle. The episode ends if it rolls off."""

    seconds: float = 0.1
    action_space, length = Box(-1, 1, (1,), np.float32), 100

    def first_state(self, rng):
        return rng.uniform(-0.6, 0.6), 0, 0  # The ball, its speed and the beam's angle.

    def step(self, state, action, rng):
        state[2] = min(max(state[2] + self.seconds * action[0], -0.5), 0.5)
        state[1] += rng.normal(0.0, 0.03) - 7 * math.sin(state[2]) * self.seconds
        state[0] += self.seconds * state[1]
        return state, 1 - abs(state[0]), abs(state[0]) > 1

    def rule(self, seen):
        """Apply linear feedback."""
        return np.float32([np.clip(2.5 * seen[0] + 2.5 * seen[1] - 7 * seen[2], -1, 1)])


class Motorway(NamedTuple):
    """A car changes between three lanes to pass others. Each step pays 1 until it hits one."""

    sight: float = 8.0
    action_space, length = Discrete(3), 80

    def first_state(self, rng):
        return 1, *rng.permutation([3, 5.5, 8])  # Its lane, and the gap ahead in each.

    def action_count(self, state):
        return 3

    def step(self, state, action, rng):
        state[0], crashes = min(max(state[0] + action - 1, 0), 2), False
        for lane in range(3):
            state[1 + lane] -= rng.uniform(0.6, 1.4)
            if state[1 + lane] < 0:
                crashes |= lane == state[0]
                state[1 + lane] = self.sight + rng.exponential(4.0)
        return state, 1.0 - crashes, crashes

    def rule(self, seen):
        """Take whichever lane within reach has the longest gap."""
        return max(range(3), key=lambda action: seen[1 + int(np.clip(seen[0] + action - 1, 0, 2))])


class Epidemic(NamedTuple):
    """Restrictions slow an epidemic, at a price. Cases beyond the hospitals' capacity cost more."""

    beds: float = 0.05
    action_space, length = Discrete(3), 60

    def first_state(self, rng):
        return 0.99, 0.01  # The susceptible and the infected.

    def action_count(self, state):
        return 3

    def step(self, state, action, rng):
        contact = (0.6, 0.33, 0.12)[action] * math.exp(rng.normal(0.0, 0.15))
        cases = min(contact * state[1], 1.0) * state[0]
        state[0], state[1] = state[0] - cases, 0.75 * state[1] + cases
        return state, -(0.0, 1.0, 4.0)[action] - 200 * max(state[1] - self.beds, 0.0), False

    def rule(self, seen):
        """Impose the least that is expected to keep the cases within capacity."""
        expected = seen[1] * (0.75 + np.array([0.6, 0.33]) * seen[0])
        return int((expected > self.beds).sum())


class Pig(NamedTuple):
    """A die is rolled for points, which pay once they are banked. A one loses those not banked."""

    action_space, length = Discrete(2), 80

    def first_state(self, rng):
        return (0,)

    def action_count(self, points):
        return 2

    def step(self, points, action, rng):
        pips, banked = rng.integers(1, 7), points[0] * action
        points[0] = 0 if action == 1 or pips == 1 else points[0] + pips
        return points, banked, False

    def rule(self, points):
        """Bank at 10."""
        return int(points[0] >= 10)


HELD_OUT = (Reservoir, HouseSale, BallAndBeam, Motorway, Epidemic, Pig)
