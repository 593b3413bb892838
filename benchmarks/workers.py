"""Two workers against one: the calls a second side by side, and play at equal calls.

Virtual cores may share a real one. So each gain comes with the machine's own in the same rounds:
that of two searches which have nothing to do with each other.
"""

import argparse
import contextlib
import functools
import multiprocessing
import statistics
import time

import gymnasium as gym
import numpy as np
from overhead import ENVIRONMENTS, PLANNERS, planned_moves
from scipy import stats
from timing import rates, ratio

from mcts_gym import Agent
from mcts_gym.planners import MonteCarlo

KINDS = {name: PLANNERS[name] for name in ("Auto", "UCT", "ICEM")}
KINDS["MonteCarlo"] = functools.partial(MonteCarlo, horizon=20)


class Slow(gym.Wrapper):
    """Makes each step take 200 microseconds of the processor."""

    def step(self, action):
        end, result = time.perf_counter() + 200e-6, self.env.step(action)
        while time.perf_counter() < end:
            pass
        return result


def slowed(make):
    env = make()
    return gym.wrappers.TimeLimit(Slow(env.unwrapped), 60)


@contextlib.contextmanager
def beside_a_fork(run):
    """Yield a function that does `run` here and in a fork at once, and counts the work of both."""
    ours, theirs = multiprocessing.Pipe()

    def serve():
        while True:
            theirs.send(run(theirs.recv()))

    def both(seed):
        ours.send(seed)
        return run(seed) + ours.recv()

    run(0)
    fork = multiprocessing.get_context("fork").Process(target=serve, daemon=True)
    fork.start()
    try:
        yield both
    finally:
        fork.kill()


def speed_up(make, name, rounds, moves, **budget):
    """Return the gain of two workers and that of the machine, or None if it cannot plan there."""
    if name == "MonteCarlo" and make().action_space.shape != ():
        return None
    runs = {n: planned_moves(make(), KINDS[name](**budget), moves, workers=n) for n in (1, 2)}
    with beside_a_fork(runs[1]) as both:
        one, two, apart = rates(runs | {"apart": both}, rounds).values()
    return ratio(two, one), ratio(apart, one)


def speed(environments, names):
    cases = {"HalfCheetah": lambda: gym.make("HalfCheetah-v5")}
    cases |= {
        f"{t} at 200 µs": functools.partial(slowed, environments[t]) for t in ("Lift", "Fishery")
    }
    for name in names:
        for title, make in cases.items():
            if found := speed_up(make, name, 15 if title == "HalfCheetah" else 3, 2, steps=3_000):
                print(f"{name} on {title}: {found[0]:.2f}x of {found[1]:.2f}x", flush=True)
        each = (speed_up(make, name, 3, moves=2, seconds=0.2) for make in environments.values())
        gains, ceilings = zip(*filter(None, each), strict=True)
        print(
            f"{name} on the small problems: {statistics.median(gains):.2f}x "
            f"({min(gains):.2f} to {max(gains):.2f}) of {statistics.median(ceilings):.2f}x",
            flush=True,
        )


def returns(make, planner, workers, episodes):
    env = make()
    agent, found = Agent(env, planner, seed=0, workers=workers), np.zeros(episodes)
    for episode in range(episodes):
        env.reset(seed=episode)
        is_over = False
        while not is_over:
            _, reward, terminated, truncated, _ = env.step(agent.act())
            found[episode], is_over = found[episode] + reward, terminated or truncated
    return found


def play(environments, names, episodes=4):
    """Report what two workers gain on the same episodes, in deviations of one worker's returns."""
    for name in names:
        gains = []
        for make in environments.values():
            if name != "MonteCarlo" or make().action_space.shape == ():
                two, one = (returns(make, KINDS[name](steps=1_000), n, episodes) for n in (2, 1))
                gains += ((two - one) / (np.concatenate([two, one]).std(ddof=1) or 1)).tolist()
        half = stats.sem(gains) * stats.t.ppf(0.975, len(gains) - 1)
        print(f"{name}: {np.mean(gains):+.2f} ± {half:.2f} ({len(gains)} pairs)", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measure", choices=["speed", "play"])
    parser.add_argument("planners", nargs="*", default=list(KINDS))
    given = parser.parse_args()
    globals()[given.measure](ENVIRONMENTS, given.planners)
