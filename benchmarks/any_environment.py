"""Planning in Gymnasium's own environments. Needs `pip install gymcts`."""

import gymnasium as gym
import numpy as np
from gymcts.gymcts_agent import GymctsAgent
from gymcts.gymcts_deepcopy_wrapper import DeepCopyMCTSGymEnvWrapper
from timing import rates, report

from mcts_gym import Agent
from mcts_gym.planners import UCT

SIMULATIONS = 1_000


def frozen_lake():
    env = gym.make("FrozenLake-v1")
    agent = Agent(env, UCT(simulations=SIMULATIONS), seed=0)

    def ours(seed):
        env.reset(seed=seed)
        return sum(agent.plan().simulations for _ in range(20))

    def theirs(seed):
        copied = DeepCopyMCTSGymEnvWrapper(gym.make("FrozenLake-v1"))
        copied.reset(seed=seed)
        searcher = GymctsAgent(copied, number_of_simulations_per_step=SIMULATIONS)
        searcher.vanilla_mcts_search(searcher.search_root_node, num_simulations=SIMULATIONS)
        return SIMULATIONS

    report(
        "FrozenLake, against gymcts",
        *rates({"ours": ours, "theirs": theirs}).values(),
        "simulations",
    )


def cart_pole():
    env, plain = gym.make("CartPole-v1"), gym.make("CartPole-v1")
    agent = Agent(env, UCT(simulations=200), seed=0, clone=True)

    def planned(seed):
        observation, steps = env.reset(seed=seed)[0], 0
        for _ in range(5):
            observation = env.step(agent.act(observation))[0]
            steps += agent.decision.steps
        return steps

    def bare(seed):
        plain.reset(seed=seed)
        actions = np.random.default_rng(seed).integers(2, size=25_000).tolist()
        for action in actions:
            if plain.step(action)[2]:
                plain.reset()
        return len(actions)

    found = rates({"planned": planned, "bare": bare}, rounds=21)
    report("A clone of CartPole, against a bare env.step loop", *found.values(), "steps")


if __name__ == "__main__":
    frozen_lake()
    cart_pole()
