"""Ordinary problems for one player, each with the rule that a practitioner would write.

Each is a class of compiled rules whose state is a vector of floats, all of it observed. The class
also has `first_state(rng)`, `rule(observation)`, an `action_space` and an episode's `length`.
Problems and rules are model-written.
"""

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import TimeLimit, TransformReward

from mcts_gym import CompiledModel, make_env

from .development import DEVELOPMENT
from .held_out import HELD_OUT
from .reference import REFERENCE

GROUPS = {"reference": REFERENCE, "development": DEVELOPMENT, "held-out": HELD_OUT}


def environment(problem, cloned=False):
    """Make a problem's environment. With `cloned`, a wrapper makes an agent plan in a clone."""
    rules = problem()
    model = CompiledModel(
        rules,
        initial_state=lambda rng: np.array(rules.first_state(rng), np.float64),
        action_space=problem.action_space,
    )
    env = make_env(model, max_episode_steps=problem.length)
    return TransformReward(env, float) if cloned else env


class PlainEnv(gym.Env):
    """A problem as its user would write it, with nothing of this package in its `step`."""

    def __init__(self, problem):
        self.rules, self.action_space = problem(), problem.action_space
        size = len(self.rules.first_state(self.np_random))
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (size,), np.float32)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = np.array(self.rules.first_state(self.np_random), np.float64)
        return np.array(self.state, np.float32), {}

    def step(self, action):
        self.state, reward, has_ended = self.rules.step(self.state, action, self.np_random)
        return np.array(self.state, np.float32), float(reward), bool(has_ended), False, {}


def plain_environment(problem):
    return TimeLimit(PlainEnv(problem), problem.length)
