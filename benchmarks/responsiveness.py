"""The time to a first decision, with and without the cache, and the time to stop on Ctrl-C.

Name a commit to time its first decision side by side with this checkout's.
"""

import os
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from timing import ROOT, checked_out, ratio

SETUP = """
import gymnasium as gym
from mcts_gym import Agent
from mcts_gym.planners import *
env = gym.make("mcts_gym/{}-v0")
env.reset(seed=0)
"""
SEARCHES = {
    "UCT(seconds=60)": "Sailing",
    "UCT(simulations=10**9, threads=2)": "Clobber",
    "GraphSearch(steps=10**10)": "Sailing",
    "AlphaBeta()": "Clobber",
    "UniformSampling(epsilon=0.001, delta=0.1)": "BernoulliTree",
}


def first_decision(source, cache):
    script = SETUP.format("Sailing") + "print(Agent(env, UCT(simulations=1000)).act(), flush=True)"
    started, environment = time.perf_counter(), {**os.environ, "NUMBA_CACHE_DIR": str(cache)}
    with subprocess.Popen(
        [sys.executable, "-c", script], stdout=subprocess.PIPE, env=environment, cwd=source
    ) as process:
        process.stdout.readline()
        return time.perf_counter() - started


def first_decisions(folder, commit):
    sources = [ROOT, checked_out(commit, folder)] if commit else [ROOT]
    for title, caches in (("compiling", range(3)), ("cached", [0] * 11)):
        rounds = [[first_decision(each, folder / str(n)) for each in sources] for n in caches]
        ours, *theirs = zip(*rounds, strict=True)
        share = f", {ratio(ours, *theirs):.2f} of the time at {commit}" if commit else ""
        print(f"First decision, {title}: {statistics.median(ours):.2f} s{share}")


def seconds_to_stop(planner, env):
    script = SETUP.format(env) + (
        f"import dataclasses; planner = {planner}\n"
        "Agent(env, dataclasses.replace(planner, simulations=9)).act()\n"
        "print(flush=True)\n"
        "try: Agent(env, planner).act()\n"
        "except KeyboardInterrupt: print('stopped', flush=True)"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        time.sleep(3)
        process.send_signal(signal.SIGINT)
        started = time.perf_counter()
        assert process.stdout.readline().strip() == b"stopped"
        return time.perf_counter() - started


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)  # Children inherit an ignored one.
    with tempfile.TemporaryDirectory() as folder:
        first_decisions(Path(folder), sys.argv[1] if len(sys.argv) > 1 else None)
    for planner, env in SEARCHES.items():
        print(f"Ctrl-C stops {planner} in {seconds_to_stop(planner, env):.3f} s")
