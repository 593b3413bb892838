"""GraphSearch's time to solve its graph, against its time to sample it."""

import statistics
import time

import numpy as np

from mcts_gym import Table, solve
from mcts_gym.envs import SailingModel
from mcts_gym.planners import GraphSearch

ROUNDS = 15


class Timed(GraphSearch):
    solving = []  # noqa: RUF012 (shared on purpose)

    def _conclude(self, *arguments):
        started = time.perf_counter()
        super()._conclude(*arguments)
        self.solving.append(time.perf_counter() - started)


def measure(title, planner, lake):
    planner.plan(lake, (0, 0, 0, 0))  # Compiles.
    sampling = []
    for seed in range(ROUNDS):
        started = time.perf_counter()
        planner.plan(lake, (0, 0, seed % 8, 0), seed=seed)
        sampling.append(time.perf_counter() - started - planner.solving[-1])
    solving, sampling = map(statistics.median, (planner.solving[-ROUNDS:], sampling))
    print(
        f"{title}, {planner.steps:,} calls: solving takes {solving / sampling:.2f}x the time of "
        f"sampling ({solving * 1e3:.2f} against {sampling * 1e3:.2f} ms)"
    )


if __name__ == "__main__":
    lake = SailingModel()
    exact = Table.of(lake, solve(lake).value).rows
    noisy = exact * np.random.default_rng(0).uniform(0.9, 1.1, len(exact))
    for title, evaluator in (("No evaluator", None), ("A noisy evaluator", noisy)):
        for steps in (1_000, 10_000, 30_000, 100_000):
            measure(title, Timed(steps=steps, evaluator=evaluator), lake)
