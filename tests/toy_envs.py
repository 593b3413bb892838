"""Small environments, written as a user would write them."""

import random
import sys
from unittest import mock

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces

from mcts_gym.cloning.checks import validation
from mcts_gym.guidance.heuristics import Heuristics

NO_WARNINGS = pytest.mark.filterwarnings(
    "error::mcts_gym.CloneWarning", "error::mcts_gym.ForesightWarning"
)
MODULE_RNG = np.random.default_rng(0)


def uncompiled():
    """Run searches as Python, where a test is of the binding and compiling would add no check."""
    return mock.patch.object(Heuristics, "run_compiled_in", lambda *_: False)  # noqa: PT008


def without_fork():
    """Check clones in this process, as on Windows. Forking a large process is slow."""
    return mock.patch.object(validation, "run_in_subprocess", lambda work: None)  # noqa: PT008


class Coin(gym.Env):
    """Guess the next toss. `source` is where its random numbers come from."""

    observation_space, action_space = spaces.Discrete(1), spaces.Discrete(2)

    def __init__(self, source="np_random"):
        self.source, self.action_space = source, spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.own = {"generator": np.random.default_rng(seed), "python": random.Random(seed)}
        self.legacy = np.random.RandomState(seed)
        self.action_space.seed(seed)
        if self.source == "torch":
            self.torch_rng = sys.modules["torch"].Generator().manual_seed(seed or 0)
        return 0, {}

    def step(self, action):
        sources = {"np_random": self.np_random, "legacy": self.legacy, **self.own}
        sources |= {"global": np.random, "global python": random, "module": MODULE_RNG}
        if self.source == "space":
            toss = self.action_space.sample()
        elif "torch" in self.source:
            toss = sys.modules["torch"].rand(1, generator=vars(self).get("torch_rng")).item() < 0.5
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


class Scripted(gym.Env):
    """`begin(env)` sets it up at each reset, and `act(env, action)` returns each step's reward."""

    observation_space, action_space = spaces.Discrete(1), spaces.Discrete(2)

    def __init__(self, act, begin=None, length=2, show=None, **attributes):
        vars(self).update(attributes, act=act, begin=begin, length=length, show=show, turn=0)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.turn = 0
        if self.begin:
            self.begin(self)
        return self.show(self) if self.show else 0, {}

    def step(self, action):
        reward = self.act(self, action)
        self.turn += 1
        return self.show(self) if self.show else 0, reward, self.turn == self.length, False, {}


def digger(dig, found, **attributes):
    """Resting pays 0.5. Digging pays 5 at the next step, if `found` sees what `dig` did."""

    def act(env, action):
        reward = 0.5 * (action == 0) + 5 * bool(found(env))
        if action == 1:
            dig(env)
        return reward

    return Scripted(act, **attributes)


class Target(gym.Env):
    """One step, which costs the distance from the best action."""

    observation_space = spaces.Discrete(1)

    def __init__(self, space, best):
        self.action_space, self.best = space, best

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        pairs = zip(action, self.best, strict=True)
        return 0, -sum(np.abs(np.subtract(*pair)).sum() for pair in pairs), True, False, {}


def run_episode(env, agent, seed=0):
    observation, _ = env.reset(seed=seed)
    total, ended = 0.0, False
    while not ended:
        observation, reward, terminated, truncated, _ = env.step(agent.act(observation))
        total, ended = total + reward, terminated or truncated
    return total


class Pennies:
    """A PettingZoo game: the second player wins by matching the first one's coin."""

    metadata, possible_agents = {"name": "pennies"}, ("hider", "guesser")

    def __init__(self, shows, start=0, masked=False):
        self.unwrapped, self.shows, self.start, self.masked = self, shows, start, masked

    def agent_iter(self):
        while not self.terminations["hider"]:
            yield self.agent_selection

    def action_space(self, agent):
        return spaces.Discrete(3 if self.masked else 2, start=self.start)

    def observe(self, agent):
        return self.coin if self.shows else None

    def reset(self, seed=None, options=None):
        self.agents, self.agent_selection, self.coin = list(self.possible_agents), "hider", None
        self.rewards = dict.fromkeys(self.agents, 0)
        self.terminations, self.truncations = (dict.fromkeys(self.agents, False) for _ in range(2))
        self.infos = {
            each: {"action_mask": [1, 1, 0]} if self.masked else {} for each in self.agents
        }

    def step(self, action):
        assert action - self.start in (0, 1)
        if self.coin is None:
            self.coin, self.agent_selection = action, "guesser"
        else:
            won = 1 if action == self.coin else -1
            self.rewards = {"hider": -won, "guesser": won}
            self.terminations = dict.fromkeys(self.agents, True)
