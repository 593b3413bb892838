"""Checks `decision.errors`: the spread of a value over seeds, as a multiple of its error.

Each figure is the median and the greatest over the root's actions. A right error gives 1.
"""

import gymnasium as gym
import numpy as np

from mcts_gym import Agent
from mcts_gym.envs import BernoulliTreeModel, PGameModel, SailingModel
from mcts_gym.planners import UCT, Auto, Gumbel, MonteCarlo

SEEDS, LEAST_DECISIONS = 100, 20
PLANNERS = [
    *(kind(horizon=50) for kind in (MonteCarlo, UCT, Gumbel)),
    UCT(simulations=20_000, horizon=50),
    Auto(steps=10_000),
]


def problems():
    bandit, tree = BernoulliTreeModel(4, depth=1), BernoulliTreeModel(4, depth=3)
    lake = Agent(gym.make("FrozenLake-v1")).model
    deep = [(tree, tree.initial_state()), (PGameModel(), (0, 0)), (SailingModel(5), (0, 0, 2, 0))]
    return {"one step": [(bandit, bandit.initial_state())], "deep": [*deep, (lake, 9)]}


def multiples(planner, model, state):
    decisions = [planner.plan(model, state, seed=seed) for seed in range(SEEDS)]
    for action in {action for each in decisions for action in each.values}:
        known = [each for each in decisions if each.errors.get(action, np.nan) >= 0]
        variance = np.mean([each.errors[action] ** 2 for each in known] or 0)
        if len(known) > LEAST_DECISIONS and variance > 0:
            yield np.std([each.values[action] for each in known], ddof=1) / np.sqrt(variance)


if __name__ == "__main__":
    for kind, cases in problems().items():
        for planner in PLANNERS:
            found = [each for case in cases for each in multiples(planner, *case)]
            print(f"{kind}, {planner}: {np.median(found):.1f}, at most {max(found):.1f}")
