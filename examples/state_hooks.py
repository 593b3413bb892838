"""Plan in an environment that cannot be copied, by saying how to save and restore it."""

import sqlite3

import gymnasium as gym

from mcts_gym import Agent
from mcts_gym.planners import UCT


class Savings(gym.Env):
    """Each month, leave the balance to double or spend it. The balance lives in a database."""

    observation_space = gym.spaces.Discrete(1_000)
    action_space = gym.spaces.Discrete(2)

    def __init__(self):
        self.ledger = sqlite3.connect(":memory:")
        self.ledger.execute("CREATE TABLE account AS SELECT 1 AS balance")

    def get_state(self):
        return self.ledger.execute("SELECT balance FROM account").fetchone()[0]

    def set_state(self, balance):
        self.ledger.execute("UPDATE account SET balance = ?", (balance,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.set_state(1)
        return 1, {}

    def step(self, spend):
        balance = self.get_state()
        self.set_state(1 if spend else 2 * balance)
        return self.get_state(), float(balance * spend), False, False, {}


env = gym.wrappers.TimeLimit(Savings(), max_episode_steps=5)
agent = Agent(env, UCT(simulations=500), seed=0)
env.reset(seed=0)
agent.plan()
print(agent, "plans", agent.tree.principal_line())
