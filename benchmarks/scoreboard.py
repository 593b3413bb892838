"""`Auto` on standard tasks, with only its budget set. Needs the dev extra.

It takes about four hours of processor time, and resumes if it is stopped.
"""

import argparse
import functools
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

import mcts_gym
from mcts_gym.envs import AmazonsModel, BernoulliTreeModel, ClobberModel, PGameModel
from mcts_gym.experiments import compare
from mcts_gym.planners import UCT, Auto

SEED = 2026  # The settings were found on other episodes.
EPISODES_ON_CLONES, TIMED_MOVES = 3, 9


class Task(NamedTuple):
    env: Any
    calls: int
    episodes: int = 20
    is_cheap: bool = False  # Enough to run at ten times the calls too.


def sysadmin():
    import pyRDDLGym

    return pyRDDLGym.make("SysAdmin_MDP_ippc2011", "1")


CLASSICS = {
    "CartPole": Task("CartPole-v1", 2_000, is_cheap=True),
    "Acrobot": Task("Acrobot-v1", 20_000, is_cheap=True),
    "MountainCar": Task("MountainCar-v0", 20_000, is_cheap=True),
    "MountainCarContinuous": Task("MountainCarContinuous-v0", 2_000, is_cheap=True),
    "Pendulum": Task("Pendulum-v1", 2_000, 100, is_cheap=True),
}
TASKS = CLASSICS | {
    "Taxi": Task("Taxi-v4", 10_000, 100, is_cheap=True),
    "FrozenLake": Task("FrozenLake-v1", 10_000, 200, is_cheap=True),
    "Sailing": Task("mcts_gym/Sailing-v0", 20_000, 100, is_cheap=True),
    "SysAdmin": Task(sysadmin, 1_000, 40),
    "DoorKey": Task("minigrid:MiniGrid-DoorKey-8x8-v0", 5_000),
    "LunarLander": Task("LunarLander-v3", 3_000),
    "LunarLanderContinuous": Task("LunarLanderContinuous-v3", 3_000),
    "HalfCheetah": Task("HalfCheetah-v5", 3_000, 1),
    "Hopper": Task("Hopper-v5", 5_000, 1),
    "Swimmer": Task("Swimmer-v5", 5_000, 1),
    "InvertedDoublePendulum": Task("InvertedDoublePendulum-v5", 1_500, 3),
}
SOLVED = {"Taxi", "FrozenLake", "Sailing"}


def disguised(name):
    """A wrapper that might change the problem, so that the agent has to clone it."""
    return gym.wrappers.TransformReward(gym.make(name), float)


def run(title, env, agents, episodes, options):
    folder = options.out / mcts_gym.__version__ / title
    results = compare(env, agents, episodes=episodes, seed=SEED, out=folder, jobs=options.jobs)
    print(f"{title}: {results}\n", flush=True)


def scores(name, options):
    task = TASKS[name]
    budgets = [task.calls, 10 * task.calls] if task.is_cheap and options.ten_times else [task.calls]
    agents = [Auto(steps=calls) for calls in budgets] + ["optimal"] * (name in SOLVED)
    run(name, task.env, agents, min(task.episodes, options.episodes), options)


def clones(options):
    for name, task in CLASSICS.items():
        env = functools.partial(disguised, task.env)
        run(f"{name} cloned", env, [Auto(steps=task.calls)], EPISODES_ON_CLONES, options)


def pace(options):
    """On one core, over the first moves of an episode, since the tables time two jobs at once."""
    for name, task in TASKS.items():
        env = task.env() if callable(task.env) else gym.make(task.env)
        agent, times = mcts_gym.Agent(env, Auto(steps=task.calls), seed=0), []
        env.reset(seed=0)
        for _ in range(TIMED_MOVES):
            started = time.perf_counter()
            action = agent.act()
            times.append(time.perf_counter() - started)
            if any(env.step(action)[2:4]):
                break
        print(f"{name}: {np.median(times):.2g} s a move, by {agent.decision.planner}", flush=True)


def games(options):
    """`Auto` should make default UCT's very moves."""
    for model in (PGameModel(), BernoulliTreeModel(), ClobberModel(), AmazonsModel()):
        same = [
            Auto(steps=20_000).plan(model, model.initial_state(), seed=seed).values
            == UCT(steps=20_000).plan(model, model.initial_state(), seed=seed).values
            for seed in range(50)
        ]
        print(f"{type(model).__name__}: {np.mean(same):.0%} of 50 searches equal UCT's")


if __name__ == "__main__":
    sections = {name: functools.partial(scores, name) for name in TASKS}
    sections |= {"pace": pace, "clones": clones, "games": games}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"Only these, of: {', '.join(sections)}.")
    parser.add_argument("--out", type=Path, default=Path("results/scoreboard"))
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--episodes", type=int, default=200, help="The most for any row.")
    parser.add_argument("--ten-times", action="store_true", help="Also give cheap rows more calls.")
    given = parser.parse_args()
    if unknown := set(given.names) - set(sections):
        parser.error(f"There is no {', '.join(unknown)}. Choose from {', '.join(sections)}.")
    warnings.simplefilter("ignore", mcts_gym.ForesightWarning)
    warnings.simplefilter("ignore", mcts_gym.CloneWarning)
    for section in given.names or sections:
        sections[section](given)
