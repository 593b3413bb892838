"""Plan in an environment of your own. It needs nothing beyond Gymnasium's interface."""

import gymnasium as gym

from mcts_gym import Agent
from mcts_gym.planners import UCT


class Shop(gym.Env):
    """Order stock at 1 a unit and sell it at 3. What is left costs 0.2 a unit to keep."""

    observation_space = gym.spaces.Discrete(11)
    action_space = gym.spaces.Discrete(6)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.stock = 0
        return self.stock, {}

    def step(self, action):
        self.stock = min(self.stock + int(action), 10)
        sold = min(self.stock, int(self.np_random.poisson(3)))
        self.stock -= sold
        return self.stock, 3.0 * sold - action - 0.2 * self.stock, False, False, {}


env = gym.wrappers.TimeLimit(Shop(), max_episode_steps=7)
agent = Agent(env, UCT(simulations=1_000), seed=0)
print(agent)

stock, info = env.reset(seed=0)
truncated = False
while not truncated:
    order = agent.act(stock)
    stock, profit, terminated, truncated, info = env.step(order)
    print(f"order {order}, profit {profit:5.1f}, left {stock}")
