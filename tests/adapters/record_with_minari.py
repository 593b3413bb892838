"""Records an agent's episodes with Minari, and checks that the dataset has only the real steps.

It is run in a process of its own, since Minari imports JAX, which changes how clones are tried.
"""

import warnings

import gymnasium as gym
import minari
import numpy as np

from mcts_gym import Agent
from mcts_gym.planners import UCT, Auto


def doubled(env):
    return gym.wrappers.TransformReward(env, lambda reward: 2 * reward)


CASES = {
    "compiled": ("CartPole-v1", UCT, {}, None),
    "clone": ("CartPole-v1", UCT, {"clone": True}, None),
    "wrapped": ("Pendulum-v1", Auto, {}, doubled),
    "workers": ("CartPole-v1", UCT, {"clone": True, "workers": 2}, None),
    "belief": ("Blackjack-v1", UCT, {"full_state": False}, None),
    "masks": ("mcts_gym/Sailing-v0", Auto, {"clone": True}, None),
}


def record(name, env_id, planner, options, wrapper):
    collector = minari.DataCollector(gym.make(env_id, max_episode_steps=4))
    env = wrapper(collector) if wrapper else collector
    agent, played = Agent(env, planner(steps=200), seed=0, **options), []
    for seed in range(3):
        observation, is_over = env.reset(seed=seed)[0], False
        played.append([])
        while not is_over:
            played[-1].append(agent.act(observation))
            str(agent.tree)  # That samples the model outside a search.
            observation, _, terminated, truncated, _ = env.step(played[-1][-1])
            is_over = terminated or truncated
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of the metadata that is not given.
        dataset = collector.create_dataset(f"{name}/planned-v0")
    assert agent.is_exact
    for episode, actions in zip(dataset.iterate_episodes(), played, strict=True):
        assert np.array_equal(episode.actions, actions)
    print(name, agent.model_kind)


if __name__ == "__main__":
    warnings.simplefilter("error", UserWarning)
    for name, case in CASES.items():
        record(name, *case)
