"""GraphSearch's time to solve its graph, against its time to sample it."""

import time

import numpy as np

from mcts_gym import Table, solve
from mcts_gym.envs import SailingModel
from mcts_gym.planners import GraphSearch
from mcts_gym.planners.graph import rounds
from mcts_gym.planners.graph.trajectories import TrajectorySampler

ROUNDS = 15


solves = []  # The times of one search's, the final one last.


def timed(function):
    def timed_function(*arguments):
        started = time.perf_counter()
        result = function(*arguments)
        solves.append(time.perf_counter() - started)
        return result

    return timed_function


def measure(title, planner, lake):
    planner.plan(lake, (0, 0, 0, 0))  # Compiles.
    times = []
    for seed in range(ROUNDS):
        solves.clear()
        started = time.perf_counter()
        planner.plan(lake, (0, 0, seed % 8, 0), seed=seed)
        times.append((time.perf_counter() - started - sum(solves), solves[-1], sum(solves[:-1])))
    sampling, final, earlier = 1e3 * np.median(times, axis=0)
    print(
        f"{title}, {planner.steps:,} calls: the final solve takes {final / sampling:.2f}x the time "
        f"of sampling ({final:.1f} against {sampling:.1f} ms), and earlier ones {earlier:.1f} ms"
    )


if __name__ == "__main__":
    rounds.solve = timed(rounds.solve)
    TrajectorySampler.value_root = timed(TrajectorySampler.value_root)
    lake = SailingModel()
    exact = Table.of(lake, solve(lake).value).rows
    noisy = exact * np.random.default_rng(0).uniform(0.9, 1.1, len(exact))
    for title, evaluator in (("No evaluator", None), ("A noisy evaluator", noisy)):
        for steps in (1_000, 10_000, 30_000, 100_000):
            measure(title, GraphSearch(steps=steps, evaluator=evaluator), lake)
