"""Planning with `full_state=False`: play on standard problems, speed and memory.

`Auto` has only its budget set. Needs `pip install popgym pomdp-py`, and takes about an hour of
processor time in all. Give the names of some rows to measure only those.
"""

import argparse
import functools
import runpy
import time
import tracemalloc
from pathlib import Path

import gymnasium as gym
import numpy as np
from problems.hidden import (
    COMPILED_TIGER,
    MachineEnv,
    TigerEnv,
    blackjack_action_values,
    machine_regrets,
    tiger_regrets,
)
from problems.hidden_held_out import CryingBabyEnv, LightDarkEnv, baby_regrets
from scipy import stats

from mcts_gym import Agent, make_env
from mcts_gym.planners import UCT, Auto

FIRST_SEED = 1_000  # The design was chosen on other episodes.
EXAMPLES = Path(__file__).parents[1] / "examples"


def interval(values, digits=2):
    half = stats.sem(values) * stats.t.ppf(0.975, len(values) - 1)
    return f"{np.mean(values):.{digits}f} ± {half:.{digits}f} ({len(values)} episodes)"


def episodes(env, calls, count):
    """Yield each episode as a list of (observation, action, reward), and whether it was lost."""
    agent = Agent(env, Auto(steps=calls), seed=0, full_state=False)
    for seed in range(FIRST_SEED, FIRST_SEED + count):
        (observation, _), steps, is_over, was_lost = env.reset(seed=seed), [], False, False
        while not is_over:
            action = agent.act(observation)
            was_lost |= agent.belief.is_lost
            following, reward, terminated, truncated, _ = env.step(action)
            steps.append((observation, action, reward))
            observation, is_over = following, terminated or truncated
        yield steps, was_lost


def machine(calls, count):
    regrets = [sum(machine_regrets(steps)) for steps, _ in episodes(MachineEnv(), calls, count)]
    return f"regret {interval(regrets, 1)}"


def tiger(calls, count):
    """Measure by exact action values, since one tiger would swamp a mean of returns."""
    shares, env = [], gym.wrappers.TimeLimit(TigerEnv(), 100)
    for steps, _ in episodes(env, calls, count):
        optimum, regrets = tiger_regrets(steps)
        shares.append(1 - 0.95 ** np.arange(len(steps)) @ regrets / optimum)
    return f"share of the optimum, {optimum:.2f}: {interval(shares)}"


def blackjack(calls, count):
    losses = []
    for steps, _ in episodes(gym.make("Blackjack-v1"), calls, count):
        values = [(blackjack_action_values(*seen), action) for seen, action, _ in steps]
        losses.append(sum(max(each) - each[action] for each, action in values))
    return f"loss a hand {interval(losses, 4)}"


def crying_baby(calls, count):
    played = episodes(CryingBabyEnv(), calls, count)
    optima, regrets = zip(*(baby_regrets(steps) for steps, _ in played), strict=True)
    return f"regret {interval(np.sum(regrets, axis=1), 1)}, where best play earns {optima[0]:.1f}"


def mean_return(env, calls, count):
    played = list(episodes(env, calls, count))
    returns = [sum(reward for *_, reward in steps) for steps, _ in played]
    return f"return {interval(returns)}, belief lost in {sum(lost for _, lost in played)}"


def light_dark(calls, count):
    return mean_return(gym.wrappers.TimeLimit(LightDarkEnv(), 30), calls, count)


def popgym_return(name, calls, count):
    import popgym  # noqa: F401

    return mean_return(gym.make(f"popgym-{name}-v0"), calls, count)


def rock_sample(_, count):
    example = runpy.run_path(str(EXAMPLES / "rock_sample.py"))
    env = example["rock_sample"]()
    agent = Agent(env, UCT(seconds=1, discount=0.95), seed=0, full_state=False)
    returns = [example["play"](env, agent, FIRST_SEED + at) for at in range(count)]
    return f"discounted return {interval(returns, 1)}"


def speed(_, count):
    """Time whole first moves of POMCP on Tiger, turn about, with the belief's upkeep in ours."""
    import pomdp_py
    from pomdp_py.problems.tiger.tiger_problem import TigerProblem

    def theirs(depth):
        problem = TigerProblem.create("tiger-left", 0.5, 0.15)
        particles = pomdp_py.Particles.from_histogram(problem.agent.belief, num_particles=1_000)
        problem.agent.set_belief(particles, prior=True)
        planner = pomdp_py.POMCP(
            max_depth=depth,
            discount_factor=0.95,
            planning_time=1.0,
            exploration_const=110,
            rollout_policy=problem.agent.policy_model,
        )
        started = time.perf_counter()
        planner.plan(problem.agent)
        return planner.last_num_sims / (time.perf_counter() - started)

    def ours(agent):
        agent.env.reset()
        started = time.perf_counter()
        return agent.plan().simulations / (time.perf_counter() - started)

    lines = []
    for depth in (3, 10):
        planner = UCT(seconds=1, horizon=depth, discount=0.95)
        agent = Agent(make_env(COMPILED_TIGER), planner, seed=0, full_state=False)
        ours(agent)
        rates = np.array([(ours(agent), theirs(depth)) for _ in range(count)])
        (own, other), ratios = np.median(rates, axis=0), rates[:, 0] / rates[:, 1]
        lines.append(
            f"depth {depth}: {own:,.0f} against pomdp-py's {other:,.0f} simulations a second, "
            f"{np.median(ratios):.0f}x ({ratios.min():.0f} to {ratios.max():.0f})"
        )
    return "; ".join(lines)


def long_episode(calls, count):
    env, calls = MachineEnv(weeks=2_000), calls // 10
    agent = Agent(env, UCT(steps=calls, horizon=3), seed=0, full_state=False)
    (observation, _), seconds, megabytes = env.reset(seed=FIRST_SEED), [], []
    tracemalloc.start()
    for _ in range(env.weeks):
        started = time.process_time()
        observation, *_ = env.step(agent.act(observation))
        seconds.append(time.process_time() - started)
        megabytes.append(tracemalloc.get_traced_memory()[0] / 2**20)
    tracemalloc.stop()
    seconds, megabytes = np.reshape(seconds, (4, -1)), np.reshape(megabytes, (4, -1))
    return (
        f"by quarter of 2,000 steps, at {calls:,} calls: {seconds.mean(axis=1).round(3)} s a move "
        f"while memory is traced, and at most {megabytes.max(axis=1).round(1)} MB"
    )


ROWS = {
    "machine": (machine, 10),
    "tiger": (tiger, 4),
    "blackjack": (blackjack, 150),
    "battleship": (functools.partial(popgym_return, "BattleshipEasy"), 14),
    "minesweeper": (functools.partial(popgym_return, "MineSweeperEasy"), 30),
    "higher-lower": (functools.partial(popgym_return, "HigherLowerEasy"), 8),
    "crying-baby": (crying_baby, 8),
    "light-dark": (light_dark, 16),
    "repeat-previous": (functools.partial(popgym_return, "RepeatPreviousEasy"), 4),
    "concentration": (functools.partial(popgym_return, "ConcentrationEasy"), 4),
    "rock-sample": (rock_sample, 30),
    "speed": (speed, 5),
    "long-episode": (long_episode, 1),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"Only these, of: {', '.join(ROWS)}.")
    parser.add_argument("--calls", type=int, default=20_000)
    parser.add_argument("--episodes", type=int, help="In place of each row's own number.")
    given = parser.parse_args()
    if unknown := set(given.rows) - set(ROWS):
        parser.error(f"There is no row {min(unknown)}.")
    for name in given.rows or ROWS:
        measure, count = ROWS[name]
        print(f"{name}: {measure(given.calls, given.episodes or count)}", flush=True)
