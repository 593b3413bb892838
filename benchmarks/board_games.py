"""UCT against OpenSpiel's C++ MCTSBot, and how it scales. Needs the games extra, and Linux."""

import runpy
import subprocess
import sys
from pathlib import Path

import pyspiel
from timing import rates, ratio, report

from mcts_gym.envs import AmazonsModel, ClobberModel
from mcts_gym.experiments.papers.board_games import mcts_bot, open_spiel_game
from mcts_gym.planners import UCT

SIMULATIONS = 20_000
# In a fresh process, with the tree still held. The kernel's own peak counter is too coarse.
MEMORY = """
import ctypes, re
from dataclasses import replace
from pathlib import Path
from mcts_gym.envs import {model}
from mcts_gym.planners import UCT
def resident():
    ctypes.CDLL(None).malloc_trim(0)
    pages = Path("/proc/self/smaps_rollup").read_text()
    return 1024 * int(re.search(r"Anonymous:\\s+(\\d+)", pages)[1])
model = {model}()
planner = UCT({settings})
replace(planner, simulations=9).plan(model, model.initial_state())
before = resident()
tree = planner.search(model, model.initial_state(), seed=0)
print(resident() - before)
"""


def bytes_held(model, settings):
    script = MEMORY.format(model=model, settings=settings)
    # Or the allocator would serve small searches from pages that it has already touched.
    environment = {"MALLOC_MMAP_THRESHOLD_": "4096", "NUMPY_MADVISE_HUGEPAGE": "0"}
    return int(subprocess.check_output([sys.executable, "-c", script], env=environment))


def ours(model, **settings):
    return lambda seed: UCT(**settings).plan(model, model.initial_state(), seed=seed).simulations


def against_open_spiel(name, model, game):
    def theirs(seed):
        return mcts_bot(game, seed, SIMULATIONS).mcts_search(game.new_initial_state()).explore_count

    found = rates({"ours": ours(model, simulations=SIMULATIONS), "theirs": theirs}, rounds=15)
    report(f"{name}, against OpenSpiel", *found.values(), "simulations")


def scaling(model):
    name = type(model).__name__
    found = rates({n: ours(model, simulations=n * SIMULATIONS) for n in (1, 10)})
    for simulations in (200_000, 1_000_000):
        threads = rates({n: ours(model, simulations=simulations, threads=n) for n in (2, 1)}, 5)
        report(
            f"{name}, two threads against one at {simulations:,}", *threads.values(), "simulations"
        )
    small, large = (bytes_held(name, f"simulations={n * SIMULATIONS}") for n in (1, 10))
    print(
        f"{name}, ten times the simulations: {10 * ratio(*found.values()):.1f}x the "
        f"time, {large / small:.1f}x the memory, {large / SIMULATIONS / 10:.0f} bytes a simulation"
    )


if __name__ == "__main__":
    example = runpy.run_path(Path(__file__).parents[1] / "examples/connect_four.py")["model"]
    against_open_spiel("The Connect Four example", example, pyspiel.load_game("connect_four"))
    for model in (ClobberModel(), AmazonsModel()):
        against_open_spiel(type(model).__name__, model, open_spiel_game(model))
        scaling(model)
    for simulations in (10_000, 1_000_000):
        used = bytes_held("PGameModel", f"simulations={simulations}, table_size=1000, solver=False")
        print(f"A table of 1,000 entries after {simulations:,} simulations: {used / 1024:,.0f} KiB")
