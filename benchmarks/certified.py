"""The time that empirical LIL takes for a tree, and for a sample as the tree grows."""

import dataclasses
import statistics
import time

from mcts_gym.envs import BernoulliTreeModel
from mcts_gym.planners import LIL

PLANNER = LIL(epsilon=0.01, delta=0.1)


def seconds(planner, model):
    started = time.perf_counter()
    samples = planner.plan(model, model.initial_state(), seed=0).simulations
    return time.perf_counter() - started, samples


def nanoseconds_a_sample(depth):
    """From the difference of two budgets, which leaves out the listing of the tree."""
    model, leaves = BernoulliTreeModel(10, depth), 10**depth
    planner = dataclasses.replace(PLANNER, epsilon=1e-4)
    short, long = (
        min(
            seconds(dataclasses.replace(planner, simulations=leaves * count), model)
            for _ in range(3)
        )
        for count in (2, 5 + 400_000 // leaves)
    )
    return 1e9 * (long[0] - short[0]) / (long[1] - short[1])


if __name__ == "__main__":
    seconds(PLANNER, BernoulliTreeModel(2, 2))
    times = [seconds(PLANNER, BernoulliTreeModel(tree_seed=seed))[0] for seed in range(200)]
    print(f"200 trees: {statistics.mean(times):.2f} s on average, {max(times):.2f} s at most")
    for depth in (3, 4, 5, 6):
        cost = nanoseconds_a_sample(depth)
        print(
            f"{10**depth:>9,} leaves: {cost:.0f} ns a sample, "
            f"{cost / (10 * depth):.1f} ns for each branch and level"
        )
