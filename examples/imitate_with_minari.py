"""Record a planner's episodes as a Minari dataset, and train a fast policy to imitate them.

It needs the extras sb3 and minari.
"""

import os
import tempfile
import warnings

import gymnasium as gym
import minari
import numpy as np
import torch
from stable_baselines3 import PPO

from mcts_gym import Agent
from mcts_gym.experiments import compare
from mcts_gym.planners import Auto

ENV, PLANNER = "Acrobot-v1", Auto(steps=5_000)


def record(episodes):
    env = minari.DataCollector(gym.make(ENV))
    agent = Agent(env, PLANNER, seed=0)  # Its simulated steps are not recorded.
    for seed in range(episodes):
        observation, _ = env.reset(seed=seed)
        terminated = truncated = False
        while not (terminated or truncated):
            observation, _, terminated, truncated, _ = env.step(agent.act(observation))
    return env.create_dataset("acrobot/planned-v0", algorithm_name=repr(PLANNER))


def imitate(dataset):
    """Make the planner's actions likely: behavioural cloning."""
    episodes = list(dataset.iterate_episodes())
    observations = torch.tensor(np.concatenate([each.observations[:-1] for each in episodes]))
    actions = torch.tensor(np.concatenate([each.actions for each in episodes]))
    model = PPO("MlpPolicy", ENV, learning_rate=3e-3, seed=0, device="cpu")
    for _ in range(300):
        _, log_likelihoods, _ = model.policy.evaluate_actions(observations, actions)
        model.policy.optimizer.zero_grad()
        (-log_likelihoods.mean()).backward()
        model.policy.optimizer.step()
    return model  # An ordinary PPO: save it, or go on with model.learn.


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "`.*` is set to None")  # Minari asks for an author.
    with tempfile.TemporaryDirectory() as folder:
        os.environ["MINARI_DATASETS_PATH"] = folder  # Leave this out to keep the dataset.
        policy = imitate(record(episodes=20))
    print(compare(ENV, {"planner": PLANNER, "imitation": policy}, episodes=10))
