"""Let search train a network, then play with it alone and inside a search. Needs the sb3 extra."""

import gymnasium as gym

from mcts_gym.experiments import compare, guided, train
from mcts_gym.planners import UCT, Gumbel

lake = {"size": 5}
policy = train("Sailing-v0", "alphazero", steps=2_000, env_options=lake)

env = gym.make("mcts_gym/Sailing-v0", **lake)
agents = {
    "UCT": UCT(simulations=50),
    "network": policy,
    "Gumbel + network": guided(Gumbel(simulations=50), policy, env),
    "optimal": "optimal",
}
print(compare("Sailing-v0", agents, env_options=lake))
