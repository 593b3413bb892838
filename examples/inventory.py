"""A shop with random demand: the rules are written once, for PPO and for UCT.

Needs the sb3 extra.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from gymnasium.spaces import Discrete

from mcts_gym import CompiledModel, make_env
from mcts_gym.experiments import compare
from mcts_gym.planners import UCT

LARGEST_ORDER = 8


class Stock(NamedTuple):
    shelf: np.ndarray  # The units that have 1, 2, 3, ... days left before they spoil.
    ordered: np.ndarray  # The units that will arrive in 1, 2, ... days.


class Shop(NamedTuple):
    """Each day an order is placed, customers buy the oldest units, and a delivery comes in."""

    mean_demand: float = 4.0
    price: float = 5.0
    cost: float = 2.0
    holding_cost: float = 0.2

    def action_count(self, state):
        return LARGEST_ORDER + 1

    def step(self, state, order, rng):
        shelf, ordered = state
        demand, sold = rng.poisson(self.mean_demand), 0
        for age in range(len(shelf)):
            taken = min(shelf[age], demand - sold)
            shelf[age] -= taken
            sold += taken
        profit = self.price * sold - self.cost * order - self.holding_cost * shelf.sum()
        after = Stock(np.append(shelf[1:], ordered[0]), np.append(ordered[1:], order))
        return after, profit, False

    def observe(self, state):
        return np.concatenate(state) / LARGEST_ORDER


def opening_stock(rng):
    return Stock(shelf=rng.integers(0, 4, size=3), ordered=np.array([4, 4]))


model = CompiledModel(Shop(), initial_state=opening_stock, action_space=Discrete(LARGEST_ORDER + 1))
shop = partial(make_env, model, max_episode_steps=30)

if __name__ == "__main__":
    agents = {"UCT": UCT(simulations=2_000, horizon=8), "PPO": "ppo:steps=8192", "random": "random"}
    print(compare(shop, agents, episodes=20))
