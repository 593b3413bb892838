"""Side-by-side timing. Runs alternate, so that a noisy machine slows all of them alike."""

import statistics
import subprocess
import time
from pathlib import Path

ROOT = Path(__file__).parents[1]


def rates(runs, rounds=9, clock=time.perf_counter):
    """Each round's work a second, for functions that take a seed and return their work."""
    for run in runs.values():
        run(0)  # Compiles.
    found = {name: [] for name in runs}
    for seed in range(1, rounds + 1):
        for name, run in runs.items():
            started = clock()
            work = run(seed)
            found[name].append(work / (clock() - started))
    return found


def ratio(ours, theirs):
    """The median of the rounds' ratios."""
    return statistics.median(a / b for a, b in zip(ours, theirs, strict=True))


def report(title, ours, theirs, unit):
    medians = " against ".join(f"{statistics.median(each):,.0f}" for each in (ours, theirs))
    print(f"{title}: {ratio(ours, theirs):,.2f}x ({medians} {unit} a second)", flush=True)


def checked_out(commit, folder):
    """Write a commit's package into a folder, from which Python will import it."""
    folder.mkdir(exist_ok=True)
    archive = subprocess.check_output(["git", "archive", commit, "mcts_gym"], cwd=ROOT)
    subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    return folder
