"""`Auto` on ordinary problems, where random play scores 0 and a practitioner's rule scores 1.

Episodes are paired with the rule's by their seed. A capped mean counts a score above 1 as 1.
"""

import argparse
import warnings

import numpy as np
from joblib import Parallel, delayed
from problems import GROUPS, environment
from scipy import stats

from mcts_gym import Agent, ForesightWarning
from mcts_gym.planners import Auto

FIRST_SEED = 1_000  # The design was chosen on other episodes.
SCALING_EPISODES = 300


def play(env, act, seed):
    observation, _ = env.reset(seed=seed)
    env.action_space.seed(seed)
    total, is_over = 0.0, False
    while not is_over:
        observation, reward, *ends, _ = env.step(act(observation))
        total, is_over = total + reward, any(ends)
    return total


def scores(problem, calls, options):
    """Return the score of each episode."""
    warnings.simplefilter("ignore", ForesightWarning)
    env, rule = environment(problem, options.cloned), problem().rule
    scale = np.mean(
        [
            play(env, rule, seed) - play(env, lambda _: env.action_space.sample(), seed)
            for seed in range(SCALING_EPISODES)
        ]
    )
    planner = Auto(steps=calls, policy=rule if options.with_rule else None)
    seeds = range(FIRST_SEED, FIRST_SEED + options.episodes)
    gains = [play(env, Agent(env, planner, seed=s).act, s) - play(env, rule, s) for s in seeds]
    return 1 + np.array(gains) / scale


def scores_by_budget(problem, options):
    """Return its scores at each budget, from one process, so that they compile once."""
    return [scores(problem, calls, options) for calls in options.calls]


def with_interval(found):
    margin = stats.t.ppf(0.975, len(found) - 1) * stats.sem(found)
    return f"{found.mean():6.2f} ± {margin:.2f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"Only these, of: {', '.join(GROUPS)}.")
    parser.add_argument("--calls", type=int, nargs="+", default=[1_000, 3_000])
    parser.add_argument("--episodes", type=int, default=20)
    parser.add_argument(
        "--with-rule", action="store_true", help="Give Auto the rule as its policy."
    )
    parser.add_argument("--cloned", action="store_true", help="Plan in clones, which is slower.")
    parser.add_argument("--jobs", type=int, default=2)
    given = parser.parse_args()
    if unknown := set(given.groups) - set(GROUPS):
        parser.error(f"There is no {', '.join(unknown)}. Choose from {', '.join(GROUPS)}.")
    for group in given.groups or GROUPS:
        print(f"{group:12}", *(f"{calls:7,} calls" for calls in given.calls), sep="  ")
        jobs = (delayed(scores_by_budget)(problem, given) for problem in GROUPS[group])
        means = []
        found = Parallel(given.jobs, return_as="generator")(jobs)
        for problem, rows in zip(GROUPS[group], found, strict=True):
            print(f"{problem.__name__:12}", *map(with_interval, rows), sep="  ", flush=True)
            means.append([row.mean() for row in rows])
        capped = np.minimum(means, 1).mean(axis=0)
        print("capped mean ", *(f"{mean:6.2f}{'':7}" for mean in capped), "\n", sep="  ")
