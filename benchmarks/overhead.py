"""How much of a search's time is spent in the environment's own `step`, and how that scales.

A planner's share is its calls a second over whole moves, as a fraction of the steps a second of a
bare loop of random actions. The two take turns, and each figure is the median of the rounds.
"""

import argparse
import functools
import statistics
import time

import gymnasium as gym
from problems import GROUPS, plain_environment
from timing import rates, ratio

from mcts_gym import Agent
from mcts_gym.planners import ICEM, UCT, ArchiveSearch, Auto, GraphSearch

PLANNERS = {
    "Auto": Auto,
    "UCT": functools.partial(UCT, horizon=20),
    "ICEM": ICEM,
    "GraphSearch": GraphSearch,
    "ArchiveSearch": ArchiveSearch,
}
MOVES = 4  # In a round.
ENVIRONMENTS = {
    each.__name__: functools.partial(plain_environment, each) for each in GROUPS["reference"]
}


def bare_loop(env, steps=6_000):
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(steps)]
    if env.action_space.shape == ():
        actions = list(map(int, actions))

    def run(seed):
        env.reset(seed=seed)
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()
        return steps

    return run


def planned_moves(env, planner, moves=MOVES, **options):
    """Return a function that plays on for a few moves, and counts their calls."""
    agent = Agent(env, planner, seed=0, **options)
    env.reset(seed=0)

    def run(seed):
        calls = 0
        for _ in range(moves):
            _, _, terminated, truncated, _ = env.step(agent.act())
            calls += agent.decision.steps
            if terminated or truncated:
                env.reset()
        return calls

    return run


def can_plan(name, make):
    return name != "GraphSearch" or make().action_space.shape == ()


def shares(environments, names, calls=3_000, rounds=5):
    for name in names:
        found = {}
        for title, make in environments.items():
            if can_plan(name, make):
                runs = {"planned": planned_moves(make(), PLANNERS[name](steps=calls))}
                runs["bare"] = bare_loop(make())
                found[title] = ratio(*rates(runs, rounds, time.process_time).values())
        each = ", ".join(f"{title} {share:.0%}" for title, share in found.items())
        print(f"{name}: median {statistics.median(found.values()):.0%} ({each})", flush=True)


def cart_pole(*_):
    planned = planned_moves(gym.make("CartPole-v1"), UCT(simulations=200), moves=5, clone=True)
    runs = {"planned": planned, "bare": bare_loop(gym.make("CartPole-v1"), 25_000)}
    print(f"A clone of CartPole: {ratio(*rates(runs, 21, time.process_time).values()):.0%}")


def scaling(environments, names, calls=3_000, rounds=3):
    """Report the time a move at ten times the calls."""
    for name in names:
        found = {}
        for title, make in environments.items():
            if can_plan(name, make):
                planners = {n: PLANNERS[name](steps=n) for n in (calls, 10 * calls)}
                runs = {n: planned_moves(make(), each, moves=2) for n, each in planners.items()}
                found[title] = 10 * ratio(*rates(runs, rounds, time.process_time).values())
        each = ", ".join(f"{title} {times:.1f}" for title, times in found.items())
        print(f"{name}: median {statistics.median(found.values()):.1f}x ({each})", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measure", choices=["shares", "cart_pole", "scaling"])
    parser.add_argument("planners", nargs="*", default=list(PLANNERS))
    given = parser.parse_args()
    globals()[given.measure](ENVIRONMENTS, given.planners)
