"""The environments that `other_packages.py` measures, and how each is made."""

import functools
import importlib
from collections.abc import Callable
from typing import NamedTuple

import gymnasium as gym
import numpy as np


class Case(NamedTuple):
    """
    Attributes:
        steps: Model calls a move when speed is measured: more where steps are cheap.
        legal_actions: For the real player's random actions. Only `options` reach the agent.
        policy: Plays in place of random actions while predictions are checked.
        middle: The step of the second episode at which the late agent is made.
        skipped: Steps played before speed is measured.
    """

    make: Callable
    steps: int = 2_000
    options: dict = {}  # noqa: RUF012
    legal_actions: Callable | None = None
    depends_on_state: bool = False
    policy: Callable | None = None
    predicted_steps: int | None = None
    middle: int = 3
    skipped: int = 0


def registered(name, **options):
    return functools.partial(gym.make, name, **options)


def built(module, name, *arguments, **options):
    return lambda: getattr(importlib.import_module(module), name)(*arguments, **options)


def rddl(name, **settings):
    def single_changes(env):
        default = {fluent: int(value) for fluent, value in env._noop_actions.items()}
        return [default, *(default | {fluent: 1 - value} for fluent, value in default.items())]

    return Case(built("pyRDDLGym", "make", name, "1"), legal_actions=single_changes, **settings)


def open_spiel(name):
    return built("shimmy.openspiel_compatibility", "OpenSpielCompatibilityV0", game_name=name)


def trading():
    import pandas as pd

    changes = np.random.default_rng(0).normal(0, 0.002, 5_000)
    table = {"close": 100 * np.exp(np.cumsum(changes)), "feature_change": changes}
    prices = pd.DataFrame(table, pd.date_range("2020", periods=len(changes), freq="h"))
    return gym.make("gym_trading_env:TradingEnv", df=prices, positions=[-1, 0, 1], verbose=0)


def treasure():
    import mo_gymnasium as mo

    return mo.wrappers.LinearReward(mo.make("deep-sea-treasure-v0"), weight=np.array([0.8, 0.2]))


def job_shop():
    import matplotlib.pyplot as plt

    plt.cm.get_cmap = plt.get_cmap  # It was written for an older Matplotlib.
    from graph_jsp_env.disjunctive_graph_jsp_env import DisjunctiveGraphJspEnv

    rng = np.random.default_rng(0)
    machines, times = [rng.permutation(6) for _ in range(6)], rng.integers(1, 9, (6, 6))
    return DisjunctiveGraphJspEnv(jps_instance=np.array([machines, times]))


def open_jobs(env):
    return np.flatnonzero(env.valid_action_mask()).tolist()


def knapsack():
    env = gym.make("or_gymnasium:Knapsack-v0")
    env.unwrapped.randomize_params_on_reset = True  # Or no seed would fix its items.
    return env


def fitting_items(env):
    """Its own mask can allow nothing while the episode goes on."""
    return np.flatnonzero(env.item_weights + env.current_weight <= env.max_weight).tolist() or [0]


def lander_pilot(player):
    from gymnasium.envs.box2d.lunar_lander import heuristic

    return heuristic(player.env, player.observation)


stocks = registered("gym_anytrading:stocks-v0")
CASES = {
    "CartPole": Case(registered("CartPole-v1"), steps=4_000),
    "HalfCheetah": Case(registered("HalfCheetah-v5")),
    "Atari Breakout": Case(
        registered("ale_py:ALE/Breakout-v5", repeat_action_probability=0.0), 600
    ),
    "LunarLander": Case(registered("LunarLander-v3"), policy=lander_pilot, predicted_steps=1_000),
    "BipedalWalker": Case(registered("BipedalWalker-v3"), predicted_steps=400),
    "PandaReach": Case(registered("panda_gym:PandaReach-v3"), 400),
    "PandaPush": Case(registered("panda_gym:PandaPush-v3"), 400),
    "HopperBullet": Case(registered("pybullet_envs_gymnasium:HopperBulletEnv-v0"), 1_000),
    "AdroitHandDoor": Case(registered("gymnasium_robotics:AdroitHandDoor-v1"), 1_000),
    "PointMaze": Case(registered("gymnasium_robotics:PointMaze_UMaze-v3")),
    "FetchReach": Case(registered("gymnasium_robotics:FetchReach-v4"), 400),
    "RDDL SysAdmin": rddl("SysAdmin_MDP_ippc2011"),
    "RDDL Wildfire": rddl("Wildfire_MDP_ippc2014", steps=1_000),
    "RDDL Elevators": rddl("Elevators_MDP_ippc2011", steps=1_000),
    "Tetris": Case(registered("tetris_gymnasium.envs:tetris_gymnasium/Tetris")),
    "HigherLower": Case(built("popgym.envs", "HigherLower")),
    "MineSweeper": Case(built("popgym.envs", "MineSweeper"), middle=0),
    "stocks": Case(stocks, 4_000),
    "stocks, 1,500 steps in": Case(stocks, 4_000, skipped=1_500),
    "TradingEnv": Case(trading),
    "TradingEnv, 1,500 steps in": Case(trading, skipped=1_500),
    "PMSM motor": Case(built("gym_electric_motor", "make", "Finite-CC-PMSM-v0"), 1_000),
    "rock-paper-scissors": Case(open_spiel("matrix_rps"), 500, middle=1),
    "Leduc poker": Case(open_spiel("leduc_poker"), 500, middle=1),
    "MiniGrid DoorKey": Case(registered("minigrid:MiniGrid-DoorKey-8x8-v0")),
    "MinAtar Breakout": Case(built("minatar.gym", "BaseEnv", "breakout"), 4_000),
    "DeepSeaTreasure": Case(treasure, middle=0),
    "DeepSeaTreasure, vector reward": Case(built("mo_gymnasium", "make", "deep-sea-treasure-v0")),
    "jss-v1": Case(registered("JSSEnv:jss-v1")),
    "job shop": Case(job_shop, 1_000, {"legal_actions": open_jobs}, open_jobs, True),
    "highway": Case(registered("highway_env:highway-fast-v0"), 60, predicted_steps=40, middle=1),
    "2048": Case(registered("gymnasium_2048:gymnasium_2048/TwentyFortyEight-v0")),
    "inventory": Case(registered("or_gymnasium:InvManagement-v0")),
    "knapsack": Case(knapsack, 2_000, {"legal_actions": fitting_items}, middle=1),
    "FlappyBird": Case(registered("flappy_bird_gymnasium:FlappyBird-v0", use_lidar=False)),
}
