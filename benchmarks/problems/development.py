"""Six problems of other kinds, which may be looked at while a planner is being designed."""

import math
from typing import NamedTuple

import numpy as np
from gymnasium.spaces import Box, Discrete


class Thermostat(NamedTuple):
    """A slow radiator is off, low or high. Fuel costs money, and so does a room far from 20 °C."""

    fuel: float = 0.3
    action_space, length = Discrete(3), 72

    def first_state(self, rng):
        return rng.uniform(15, 22), 0, rng.uniform(0, 10)  # The room, the radiator, and outside.

    def action_count(self, state):
        return 3

    def step(self, state, action, rng):
        state[0] += 0.06 * (state[2] - state[0]) + state[1]
        state[1] += 0.3 * (action - state[1])
        state[2] += 0.05 * (5 - state[2]) + rng.normal(0.0, 0.8)
        return state, -self.fuel * action - 0.3 * (state[0] - 20) ** 2, False

    def rule(self, seen):
        """Heat by how cold the room is going to be."""
        loss = 0.06 * (seen[0] - seen[2])
        return int(np.clip(round(loss + 0.7 * (20 - seen[0] - 2 * (seen[1] - loss))), 0, 2))


class Replacement(NamedTuple):
    """Three parts wear at random. Replacing one costs 3, and its failure costs 25."""

    wear: tuple = (0.03, 0.05, 0.08)
    action_space, length = Discrete(4), 80

    def first_state(self, rng):
        return rng.uniform(0, 0.6, 3)

    def action_count(self, parts):
        return 4

    def step(self, parts, action, rng):
        cost = 0.0
        if action < 3:
            parts[action], cost = 0.0, 3.0
        for part in range(3):
            parts[part] += rng.exponential(self.wear[part])
            if parts[part] > 1:
                parts[part], cost = 0.0, cost + 25
        return parts, -cost, False

    def rule(self, parts):
        """Replace a part that is within four steps' mean wear of failing."""
        steps_left = (1 - parts) / self.wear
        return int(steps_left.argmin()) if steps_left.min() < 4 else 3


class Junction(NamedTuple):
    """Lights serve one of two roads, and a change stops both for two steps. Cars cost 1 a step."""

    arrivals: tuple = (0.7, 0.4)
    action_space, length = Discrete(2), 80

    def first_state(self, rng):
        return 3, 3, 0, 0  # The two queues, the road that has green, and the steps until it flows.

    def action_count(self, state):
        return 2

    def step(self, state, action, rng):
        if action != state[2]:
            state[2], state[3] = action, 2
        if state[3] > 0:
            state[3] -= 1
        else:
            state[action] = max(state[action] - 2, 0)
        for road in range(2):
            state[road] += rng.poisson(self.arrivals[road])
        return state, -state[0] - state[1], False

    def rule(self, seen):
        """Change once the green road is nearly clear and the other has a longer queue."""
        green = int(seen[2])
        return 1 - green if seen[green] <= 1 and seen[1 - green] > 2 and not seen[3] else green


class Liquidation(NamedTuple):
    """A holding is sold within 40 steps, up to a fifth at a time. Large sales get a worse price."""

    impact: float = 4.0
    action_space, length = Box(0, 0.2, (1,), np.float32), 40

    def first_state(self, rng):
        return 1, 1, 40  # The holding, the price and the steps left.

    def step(self, state, action, rng):
        sold = min(action[0], state[0])
        takings = sold * (state[1] - self.impact * sold)
        state[0], state[2] = state[0] - sold, state[2] - 1
        state[1] += 0.1 * (1 - state[1]) + rng.normal(0.0, 0.02)
        return state, takings, state[2] == 0

    def rule(self, seen):
        """Sell at an even pace."""
        return np.float32([min(seen[0] / seen[2], 0.2)])


class Chasm(NamedTuple):
    """A robot that slips must go round a pit to its goal. A step costs 1, and a fall 100."""

    slip: float = 0.02
    action_space, length = Discrete(4), 60

    def first_state(self, rng):
        return 0.1, rng.uniform(0.1, 0.3)

    def action_count(self, place):
        return 4

    def step(self, place, action, rng):
        place[action % 2] += 0.07 if action < 2 else -0.07
        for axis in range(2):
            place[axis] = min(max(place[axis] + rng.normal(0.0, self.slip), 0.0), 1.0)
        if 0.35 < place[0] < 0.65 and place[1] < 0.5:
            return place, -100.0, True
        return place, -1.0, place[0] > 0.8 and place[1] < 0.35

    def rule(self, place):
        """Go up, across and down, with room to spare."""
        if place[0] > 0.82:
            return 3
        return 1 if place[0] < 0.7 and place[1] < 0.6 else 0


class Paddle(NamedTuple):
    """A paddle with momentum catches balls that fall for 12 steps. Each catch pays 1."""

    reach: float = 0.08
    action_space, length = Discrete(3), 96

    def first_state(self, rng):
        return 0.5, 0, rng.random(), 12  # The paddle, its speed, the ball and the steps to fall.

    def action_count(self, state):
        return 3

    def step(self, state, action, rng):
        state[1] = 0.6 * state[1] + 0.04 * (action - 1)
        state[0], state[3] = min(max(state[0] + state[1], 0.0), 1.0), state[3] - 1
        if state[3] > 0:
            return state, 0.0, False
        is_caught = math.fabs(state[0] - state[2]) < self.reach
        state[2], state[3] = rng.random(), 12
        return state, 1.0 * is_caught, False

    def rule(self, seen):
        """Push until the paddle would coast to the ball."""
        gap = seen[2] - seen[0] - 1.5 * seen[1]
        return 1 if abs(gap) < 0.05 else 2 * int(gap > 0)


DEVELOPMENT = (Thermostat, Replacement, Junction, Liquidation, Chasm, Paddle)
