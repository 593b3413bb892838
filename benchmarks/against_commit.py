"""Compiled UCT's simulations a second, side by side with those of other commits."""

import contextlib
import subprocess
import sys
import tempfile
from pathlib import Path

from timing import ROOT, checked_out, ratio

# Each checkout stays in a process of its own, and times one search for each line that it is sent.
SERVER = """
import runpy, sys, time
import gymnasium as gym
from mcts_gym import Agent, CompiledModel
from mcts_gym.planners import UCT

def connect_four():
    example = runpy.run_path(sys.argv[1])
    board = example["np"].zeros((6, 7), "int8")
    return CompiledModel(example["ConnectFour"]()), example["Position"](board, 0, False)

def start_of(name, **options):
    env = gym.make(name, **options)
    agent = Agent(env, UCT(simulations=1))
    env.reset(seed=0)
    return agent.model, agent.state

CASES = {
    "Clobber": lambda: start_of("mcts_gym/Clobber-v0"),
    "Amazons": lambda: start_of("mcts_gym/Amazons-v0"),
    "Connect Four": connect_four,
    "FrozenLake": lambda: start_of("FrozenLake-v1"),
}
made = {}
for seed, name in enumerate(map(str.strip, sys.stdin)):
    try:
        model, state = made[name] = made.get(name) or CASES[name]()
    except ImportError:  # The example needs a later commit.
        print("nan", flush=True)
        continue
    simulations, horizon = (1_000, 100) if name == "FrozenLake" else (20_000, None)
    planner, repeats = UCT(simulations=simulations, horizon=horizon), 20_000 // simulations
    started = time.process_time()
    done = sum(planner.plan(model, state, seed=seed).simulations for _ in range(repeats))
    print(done / (time.process_time() - started), flush=True)
"""
CASES, ROUNDS = ("Clobber", "Amazons", "Connect Four", "FrozenLake"), 31


def rate_of(server, case):
    print(case, file=server.stdin, flush=True)
    return float(server.stdout.readline())


def main(commits, cases=CASES):
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        sources = [ROOT, *(checked_out(each, Path(folder) / each) for each in commits)]
        command = [sys.executable, "-c", SERVER, ROOT / "examples" / "connect_four.py"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        servers = [stack.enter_context(subprocess.Popen(command, cwd=e, **pipes)) for e in sources]
        for case in cases:
            _, *rounds = ([rate_of(each, case) for each in servers] for _ in range(1 + ROUNDS))
            ours, *theirs = zip(*rounds, strict=True)
            ratios = (f"{ratio(ours, e):.2f}x {c}" for c, e in zip(commits, theirs, strict=True))
            print(f"{case}: {sorted(ours)[ROUNDS // 2]:,.0f} a second, {', '.join(ratios)}")


if __name__ == "__main__":
    main(sys.argv[1:])
