"""Planning in FrozenLake, against another package. Needs `pip install gymcts`."""

import gymnasium as gym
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


if __name__ == "__main__":
    frozen_lake()
