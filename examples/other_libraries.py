"""Plan in an OpenSpiel game and in a PettingZoo game, and look at the search. Needs both."""

from pettingzoo.classic import tictactoe_v3

from mcts_gym import Agent
from mcts_gym.adapters import OpenSpielModel
from mcts_gym.planners import UCT

model = OpenSpielModel("connect_four")
tree = UCT(simulations=5_000).search(model, model.initial_state(), seed=0)
print(tree.text(depth=2, width=2))
print("Principal line:", tree.principal_line())

env = tictactoe_v3.env()
agent = Agent(env, UCT(simulations=1_000), seed=0)
env.reset(seed=0)
for name in env.agent_iter():
    observation, reward, terminated, truncated, info = env.last()
    if terminated:
        print(name, "scores", reward)
    env.step(None if terminated else agent.act(observation))
