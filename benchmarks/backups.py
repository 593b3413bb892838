"""UCT's backups on several problems: the mean loss of the first move, against the exact solution.

`python backups.py budgets` shows instead how default UCT's loss falls with its budget.
"""

import functools
import multiprocessing
import sys

import gymnasium as gym
import numpy as np

from mcts_gym import Table, solve
from mcts_gym.adapters import ToyTextModel
from mcts_gym.envs import BernoulliTreeModel, PGameModel, SailingModel
from mcts_gym.experiments.statistics import mean_interval
from mcts_gym.planners import UCT

JOBS = 2
STATES_A_TRIAL = 10
SEED = 100  # The defaults were chosen on others.


@functools.cache
def solved(kind, *arguments, horizon=None):
    model = kind(*arguments)
    solution = solve(model, horizon=horizon)
    return model, solution, Table.of(model, solution.value).rows


def frozen_lake():
    return ToyTextModel(gym.make("FrozenLake-v1"))


def sailing(rng, size=10, evaluator=None):
    model, solution, values = solved(SailingModel, size)
    settings = {}
    if evaluator == "noisy":
        settings["evaluator"] = values * rng.uniform(0.9, 1.1, len(values))
    elif evaluator == "distance":
        x, y = np.divmod(np.arange(len(values)) // 24, size)
        settings["evaluator"] = -3 * np.hypot(size - 1 - x, size - 1 - y)
    states = map(model.state_at, rng.integers(24 * (size**2 - 1), size=STATES_A_TRIAL))
    return [(model, solution, state, settings) for state in states]


def slippery_lake(rng):
    model, solution, _ = solved(frozen_lake, horizon=30)
    states = rng.choice([0, 1, 2, 3, 4, 6, 8, 9, 10, 13, 14], STATES_A_TRIAL)
    return [(model, solution, state, {"horizon": 30}) for state in states]


def trees(rng, kind, shape, noise=None):
    for seed in rng.integers(2**31, size=STATES_A_TRIAL):
        model, settings = kind(*shape, tree_seed=seed), {}
        solution = solve(model)
        if noise is not None:
            values = Table.of(model, solution.value).rows
            settings["evaluator"] = values + rng.normal(0, noise, len(values))
        yield model, solution, model.initial_state(), settings


partial = functools.partial
PROBLEMS = {
    "Sailing, noisy evaluator": (partial(sailing, evaluator="noisy"), 4_000, 100_000),
    "Sailing, distance as evaluator": (partial(sailing, evaluator="distance"), 4_000, 100_000),
    "Bernoulli tree, noisy evaluator": (
        partial(trees, kind=BernoulliTreeModel, shape=(3, 5), noise=0.2),
        300,
        3_000,
    ),
    "Sailing, rollouts": (sailing, 100_000, 1_000_000),
    "FrozenLake, rollouts": (slippery_lake, 10_000, 300_000),
    "P-game, rollouts": (partial(trees, kind=PGameModel, shape=(4, 8)), 2_000, 20_000),
    "Bernoulli tree, rollouts": (
        partial(trees, kind=BernoulliTreeModel, shape=(10, 3)),
        10_000,
        100_000,
    ),
}


def losses(problem, trial, choices):
    rng = np.random.default_rng([SEED, trial])
    found = [
        [
            solution.regret(state, UCT(**settings, **choice).plan(model, state, seed=rng).action)
            for choice in choices
        ]
        for model, solution, state, settings in problem(rng)
    ]
    return np.mean(found, axis=0)


def show(title, problem, choices, states):
    trials = range(states // STATES_A_TRIAL)
    with multiprocessing.Pool(JOBS) as pool:
        found = pool.starmap(losses, [(problem, trial, choices) for trial in trials])
    cells = (
        f"{m:.3f} ± {margin or 0:.3f}" for m, margin in map(mean_interval, np.transpose(found))
    )
    print(f"{title:48}", *cells, sep="  ", flush=True)


if __name__ == "__main__":
    if "budgets" in sys.argv:
        budgets = [1_000, 4_000, 16_000, 64_000, 250_000, 500_000]
        print(f"{'calls':48}", *(f"{calls:<13,}" for calls in budgets), sep="  ")
        for size in (5, 7, 10, 20, 40):
            problem = partial(sailing, size=size, evaluator="noisy")
            show(f"Sailing {size}", problem, [{"steps": calls} for calls in budgets], 300)
    else:
        backups = ["mean", "power", "max"]
        print(f"{'':48}", *(f"{name:13}" for name in backups), sep="  ")
        for name, (problem, *budgets) in PROBLEMS.items():
            for calls in budgets:
                choices = [{"steps": calls, "backup": backup} for backup in backups]
                show(f"{name}, {calls:,} calls", problem, choices, 400)
