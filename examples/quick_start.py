"""Sail across a lake, planning each leg with UCT."""

import gymnasium as gym

from mcts_gym import Agent
from mcts_gym.planners import UCT

env = gym.make("mcts_gym/Sailing-v0", size=6, render_mode="ansi")
agent = Agent(env, UCT(simulations=5_000), seed=0)

observation, info = env.reset(seed=0)
print(agent.plan())

terminated = truncated = False
while not (terminated or truncated):
    observation, reward, terminated, truncated, info = env.step(agent.act(observation))
print(env.render())
