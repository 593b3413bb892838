"""RockSample(7, 8): compiled rules with hidden state, searched by POMCP.

A rover may sample eight rocks, each good or bad, before it leaves the map to the east. Its sensor
tells them apart, less well from afar. Random rollouts would be aimless, so the rules offer only the
actions that make sense, given what the rover has seen.
"""

import math
from typing import NamedTuple

from gymnasium.spaces import Discrete

from mcts_gym import Agent, CompiledModel, make_env
from mcts_gym.planners import UCT

SIZE, DISCOUNT = 7, 0.95
ROCKS = (2, 0), (0, 1), (3, 1), (6, 3), (2, 4), (3, 4), (5, 5), (1, 6)
ALL_ROCKS = 2 ** len(ROCKS) - 1
NORTH, SOUTH, EAST, WEST, SAMPLE, CHECK = range(6)  # CHECK + i checks rock i.
NOTHING, BAD, GOOD = range(3)


class Rover(NamedTuple):
    x: int
    y: int
    good: int  # A bit for each rock. Only this is hidden.
    wanted: int  # The rocks that are neither sampled nor last read as bad,
    read: int  # those that have been read,
    settled: int  # and those that are sampled, or have read the same twice running.
    reading: int


class RockSample(NamedTuple):
    rocks: tuple

    def rock_under(self, rover):
        """Return the bit of the rock at the rover's place, or 0."""
        for rock in range(len(self.rocks)):
            if self.rocks[rock] == (rover.x, rover.y):
                return 1 << rock
        return 0

    def legal(self, rover):
        """Return a bit for each action: check, sample what read as good, or head for a rock."""
        legal = 1 << EAST | (~rover.settled & ALL_ROCKS) << CHECK
        for rock in range(len(self.rocks)):
            if rover.wanted >> rock & 1:
                x, y = self.rocks[rock]
                legal |= (y > rover.y) << NORTH | (y < rover.y) << SOUTH | (x < rover.x) << WEST
        return legal | (self.rock_under(rover) & rover.wanted & rover.read > 0) << SAMPLE

    def action_count(self, rover):
        legal, count = self.legal(rover), 0
        while legal:
            legal, count = legal & legal - 1, count + 1
        return count

    def action_at(self, rover, index):
        legal, action = self.legal(rover), 0
        while index > 0 or not legal >> action & 1:
            index, action = index - (legal >> action & 1), action + 1
        return action

    def step(self, rover, action, rng):
        x, y, good, wanted, read, settled, _ = rover
        reward, reading = 0.0, NOTHING
        if action >= CHECK:
            (east, north), rock = self.rocks[action - CHECK], 1 << action - CHECK
            is_right = rng.random() < (1 + 2 ** (-math.hypot(east - x, north - y) / 20)) / 2
            reading = GOOD if (good & rock > 0) == is_right else BAD
            later = wanted | rock if reading == GOOD else wanted & ~rock
            wanted, read, settled = later, read | rock, settled | read & rock * (later == wanted)
        elif action == SAMPLE:
            rock = self.rock_under(rover)
            reward = 10.0 if good & rock else -10.0
            good, wanted, settled = good & ~rock, wanted & ~rock, settled | rock
        else:
            x += (action == EAST) - (action == WEST)
            y += (action == NORTH) - (action == SOUTH)
            reward = 10.0 * (x == SIZE)
        return Rover(x, y, good, wanted, read, settled, reading), reward, x == SIZE

    def observe(self, rover):
        return rover.x, rover.y, rover.wanted, rover.reading


def first_state(rng):
    """Draw each rock by itself, so that a belief can change its mind about one at a time."""
    good = sum(1 << rock for rock in range(len(ROCKS)) if rng.random() < 0.5)
    return Rover(0, 3, good, ALL_ROCKS, 0, 0, NOTHING)


def rock_sample():
    actions = Discrete(CHECK + len(ROCKS))
    model = CompiledModel(RockSample(ROCKS), initial_state=first_state, action_space=actions)
    return make_env(model, max_episode_steps=100)


def play(env, agent, seed):
    """Return an episode's discounted return."""
    (observation, _), total, weight, is_over = env.reset(seed=seed), 0.0, 1.0, False
    while not is_over:
        observation, reward, terminated, truncated, _ = env.step(agent.act(observation))
        total, weight, is_over = total + weight * reward, weight * DISCOUNT, terminated or truncated
    return total


if __name__ == "__main__":
    env = rock_sample()
    agent = Agent(env, UCT(seconds=0.1, discount=DISCOUNT), seed=0, full_state=False)
    print(agent)
    print(f"Discounted return: {play(env, agent, seed=0):.1f}. Leaving at once earns 7.4.")
