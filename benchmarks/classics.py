"""UCT on Gymnasium's classics against a bare loop, and how closely their models follow `step`."""

import gymnasium as gym
import numpy as np
from timing import rates, report

from mcts_gym import Agent
from mcts_gym.planners import UCT

NAMES = ["CartPole-v1", "Acrobot-v1", "MountainCar-v0", "MountainCarContinuous-v0", "Pendulum-v1"]
SIMULATIONS, MOVES, BARE_STEPS, COMPARED_STEPS = 2_000, 5, 10_000, 100_000


def random_actions(env, seed, count):
    env.action_space.seed(seed)
    drawn = [env.action_space.sample() for _ in range(count)]
    return drawn if env.action_space.shape else list(map(int, drawn))


def speed(name):
    env, plain = gym.make(name), gym.make(name)
    agent = Agent(env, UCT(simulations=SIMULATIONS), seed=0)
    actions = random_actions(plain, 0, BARE_STEPS)

    def planned(seed):
        observation, steps = env.reset(seed=seed)[0], 0
        for _ in range(MOVES):
            observation = env.step(agent.act(observation))[0]
            steps += agent.decision.steps
        return steps

    def bare(seed):
        plain.reset(seed=seed)
        for action in actions:
            _, _, terminated, truncated, _ = plain.step(action)
            if terminated or truncated:
                plain.reset()
        return len(actions)

    found = rates({"planned": planned, "bare": bare}, rounds=15)
    report(f"{name}, against a bare env.step loop", *found.values(), "steps")


def agreement(name):
    env = gym.make(name)
    model, worst, disputes = Agent(env, UCT()).model, 0.0, 0
    env.reset(seed=0)
    for action in random_actions(env, 1, COMPARED_STEPS):
        state, reward, ends = model.sample(env.unwrapped.state, action, None)
        observation, paid, terminated, truncated, _ = env.step(action)
        gaps = np.append(state.observation, reward) - np.append(observation, paid)
        worst, disputes = max(worst, np.abs(gaps).max()), disputes + (ends != terminated)
        if terminated or truncated:
            env.reset()
    print(f"  in {COMPARED_STEPS:,} steps: largest error {worst:.1e}, endings disputed {disputes}")


if __name__ == "__main__":
    for name in NAMES:
        speed(name)
        agreement(name)
