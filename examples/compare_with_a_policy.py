"""Train a policy, then compare it with UCT and with UCT guided by it. Needs the sb3 extra."""

from mcts_gym.experiments import compare, train

lake = {"size": 5}
policy = train("Sailing-v0", "maskable-ppo", steps=40_000, env_options=lake)

agents = {
    "UCT": "uct",
    "PPO": policy,
    "UCT + PPO": "uct:evaluator=PPO,prior=PPO",
    "optimal": "optimal",
}
print(compare("Sailing-v0", agents, env_options=lake, budgets=[300, 3_000], unit="steps"))
