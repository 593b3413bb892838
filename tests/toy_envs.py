"""Small environments, written as a user would write them."""

import random

import gymnasium as gym
import numpy as np
from gymnasium import spaces


class Coin(gym.Env):
    """Guess the next toss. `source` is where its chance comes from."""

    observation_space, action_space = spaces.Discrete(1), spaces.Discrete(2)

    def __init__(self, source="np_random"):
        self.source, self.action_space = source, spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.own = {"generator": np.random.default_rng(seed), "python": random.Random(seed)}
        self.legacy = np.random.RandomState(seed)
        self.action_space.seed(seed)
        return 0, {}

    def step(self, action):
        sources = {"np_random": self.np_random, "legacy": self.legacy, **self.own}
        sources |= {"global": np.random, "global python": random}
        if self.source == "space":
            toss = self.action_space.sample()
        else:
            toss = sources[self.source].random() < 0.5
        return 0, float(action == toss), False, False, {}


class Corridor(gym.Env):
    """Going right for long enough pays 10; stopping pays 1."""

    STOP, RIGHT = 0, 1
    action_space = spaces.Discrete(2)

    def __init__(self, length=4):
        self.length, self.position = length, 0
        self.observation_space = spaces.Discrete(length + 1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.position = 0
        return 0, {}

    def step(self, action):
        if action == self.STOP:
            return self.position, 1.0, True, False, {}
        self.position += 1
        arrived = self.position == self.length
        return self.position, 10.0 * arrived, arrived, False, {}


class Menu(gym.Env):
    """Three steps, each paying the sum of the action's parts; a masked action raises."""

    observation_space = spaces.Dict(
        turn=spaces.Discrete(4), pair=spaces.Tuple([spaces.Discrete(4)] * 2)
    )

    def __init__(self, space, mask=None):
        self.action_space, self.mask, self.turn = space, mask, 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.turn = 0
        return self.observation(), self.info()

    def step(self, action):
        assert self.action_space.contains(action)
        assert self.mask is None or self.mask[action]
        self.turn += 1
        return self.observation(), float(np.sum(action)), self.turn == 3, False, self.info()

    def observation(self):
        return {"turn": self.turn, "pair": (self.turn, 0)}

    def info(self):
        return {} if self.mask is None else {"action_mask": np.array(self.mask, np.int8)}


def run_episode(env, agent, seed=0):
    observation, _ = env.reset(seed=seed)
    total, ended = 0.0, False
    while not ended:
        observation, reward, terminated, truncated, _ = env.step(agent.act(observation))
        total, ended = total + reward, terminated or truncated
    return total
