"""Compiled problems that several test files share, since each new kind of rules compiles anew."""

from typing import NamedTuple

import gymnasium as gym
import numpy as np

from mcts_gym import Agent, solve
from mcts_gym.envs import SailingModel

LAKE, START = SailingModel(), (0, 0, 0, 0)
END = -1


class RandomRules(NamedTuple):
    """Any small MDP or game in which each action has at most two outcomes."""

    counts: np.ndarray
    players: np.ndarray
    probabilities: np.ndarray  # This and the next two are by state, action and outcome.
    successors: np.ndarray
    rewards: np.ndarray

    def action_count(self, state):
        return 0 if state == END else self.counts[state]

    def player(self, state):
        return self.players[state]

    def outcome_count(self, state, action):
        return 2

    def outcome(self, state, action, index):
        at = state, action, index
        return (
            self.probabilities[at],
            self.successors[at],
            self.rewards[at],
            self.successors[at] == END,
        )

    def step(self, state, action, rng):
        probability = self.probabilities[state, action, 1]
        index = 1 if probability > 0 and rng.random() < probability else 0
        _, after, reward, terminated = self.outcome(state, action, index)
        return after, reward, terminated

    def state_index(self, state):
        return max(state, 0)


def frozen_lake():
    return Agent(gym.make("FrozenLake-v1")).model


def cost_ratio(planner_for, episodes):
    """Return the expected cost on the lake (the optimum plus all regrets) over the optimum."""
    solution, regret, optimum = solve(LAKE), 0, 0
    for episode in range(episodes):
        rng, state, ended = np.random.default_rng(episode), (0, 0, episode % 8, 0), False
        planner, optimum = planner_for(rng), optimum - solution.value(state)
        while not ended:
            action = planner.plan(LAKE, state, seed=rng).action
            regret += solution.regret(state, action)
            state, _, ended = LAKE.sample(state, action, rng)
    return 1 + regret / optimum
