"""A clone plays whole sequences in one call, which must come to the same as step by step."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete, MultiDiscrete

from mcts_gym import Agent
from mcts_gym.cloning.model import EnvModel
from mcts_gym.planners import ICEM, UCT, MonteCarlo


class Walk(gym.Env):
    """It pays a noisy position, and ends past 4. From `masked_from` on, only action 1 is legal."""

    observation_space = Box(-np.inf, np.inf, (1,), np.float64)

    def __init__(self, action_space, masked_from=None):
        self.action_space, self.masked_from = action_space, masked_from

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place, self.day = 0.0, 0
        return np.zeros(1), {}

    def step(self, action):
        assert self.action_space.contains(action)
        is_masked = self.masked_from is not None and self.day >= self.masked_from
        assert not is_masked or action == 1
        self.place += float(np.sum(action)) - 0.4 + self.np_random.normal(0, 0.1)
        self.day += 1
        will_mask = self.masked_from is not None and self.day >= self.masked_from
        info = {"action_mask": np.array([0, 1], np.int8)} if will_mask else {}
        ends = self.place > 4 and self.masked_from is None
        return np.array([self.place]), np.float32(self.place), ends, False, info


def decision_in(env, planner):
    agent = Agent(env, planner, seed=0)
    env.reset(seed=0)
    return agent.plan()


@pytest.mark.parametrize(
    "space", [Discrete(3, start=-1), MultiDiscrete([2, 3]), Box(-1, 1, (2, 2)), Box(0, 1, (20,))]
)
def test_sequences_earn_the_same_either_way(monkeypatch, space):
    planner = ICEM(steps=707, horizon=9, discount=0.9)
    quick = decision_in(Walk(space), planner)
    monkeypatch.setattr(EnvModel, "play_steps", None)
    assert quick == decision_in(Walk(space), planner)


def test_rollouts_longer_than_one_call_earn_the_same_on_average():
    decision = decision_in(Walk(Discrete(1)), MonteCarlo(steps=20_000, horizon=100, discount=0.99))
    days = np.arange(1, 101)
    assert decision.value == pytest.approx(-0.4 * days @ 0.99 ** (days - 1), rel=0.01)
    assert decision.simulations == 200


@pytest.mark.parametrize("kind", [ICEM, UCT])
def test_a_mask_that_no_trial_has_seen_is_obeyed(kind):
    assert decision_in(Walk(Discrete(2), masked_from=70), kind(steps=900, horizon=80)).steps == 900
