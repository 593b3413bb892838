"""A kernel's name in the cache covers what is compiled into it, and no more."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import mcts_gym

# Run with compiling switched off, so that a profiler can see what each kernel calls.
SCRIPT = """
import functools, json, sys
import gymnasium as gym
from mcts_gym import Agent, jit
from mcts_gym.jit import cache, compiler
from mcts_gym.planners import *

names, read, called = set(), set(), set()
cache_name, read_function = cache.cache_name, cache._CodeReader.function
dispatcher_for = compiler.dispatcher_for

def named(*arguments):
    names.add(name := cache_name(*arguments))
    return name

def reading(reader, function):
    read.add(function.__code__)
    return read_function(reader, function)

def profiled(kernel, *arguments):
    def watched(frame, event, _):
        caller = frame.f_back.f_code
        if event == "call" and (caller in read or caller.co_name == "either"):
            called.add(frame.f_code)

    sys.setprofile(watched)
    try:
        return kernel(*arguments)
    finally:
        sys.setprofile(None)

cache.cache_name, cache._CodeReader.function = named, reading
compiler.dispatcher_for = lambda *given: functools.partial(profiled, dispatcher_for(*given))
for name, planners in {
    "mcts_gym/Sailing-v0": [UCT, GraphSearch, ARTDP, PGID, SparseSampling, MonteCarlo],
    "mcts_gym/PGame-v0": [UCT, Gumbel, AlphaBeta, MinimaxMonteCarlo],
    "mcts_gym/BernoulliTree-v0": [lambda steps: UGapE(epsilon=0.1, delta=0.1, steps=steps)],
    "Pendulum-v1": [UCT, ICEM],
    "MountainCar-v0": [ArchiveSearch],
}.items():
    for planner in planners:
        (env := gym.make(name)).reset(seed=0)
        Agent(env, planner(steps=300), seed=0).act()
missed = {(code.co_filename, code.co_name) for code in called - read}
print(json.dumps([sorted(names), sorted(missed)]))
"""


def survey(folder):
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1", "PYTHONPATH": str(folder)}
    command = [sys.executable, "-B", "-c", SCRIPT]
    return json.loads(subprocess.check_output(command, cwd=folder, env=environment))


@pytest.fixture(scope="module")
def unedited():
    return survey(Path(mcts_gym.__file__).parents[1])


def test_every_function_that_a_kernel_calls_is_read_or_is_an_intrinsic(unedited):
    from mcts_gym.jit import intrinsics, packing

    names, missed = unedited
    assert len(names) > 15
    assert not any("uncached" in name for name in names)
    definitions = Path(intrinsics.__file__).read_text() + Path(packing.__file__).read_text()
    # Records are written to by Python in `tables`, and by Numba itself in compiled code.
    ours = {
        name for file, name in missed if "mcts_gym" in Path(file).parts and "tables.py" not in file
    }
    assert {name for name in ours if not re.search(rf"[.(]{name}\b", definitions)} <= {"either"}


def test_only_an_edit_to_compiled_code_renames_a_kernel(unedited, tmp_path):
    from mcts_gym.jit.cache import _COMPILER_FILES

    package = tmp_path / "mcts_gym"
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(mcts_gym.__file__).parent, package, ignore=ignored)
    for file in set(package.rglob("*.py")) - {package / name for name in _COMPILER_FILES}:
        text = re.sub(r'(?m)^( *""")(?=\w)', r"\1Reworded. ", file.read_text())
        file.write_text(f"# A new line.\n{text}\ndef never_compiled(): pass\n")
    sweeps = package / "runtime/sweeps.py"
    sweeps.write_text(
        sweeps.read_text().replace("graph.discount * later", "later * graph.discount")
    )
    before, after = set(unedited[0]), set(survey(tmp_path)[0])
    assert before - after
    assert not any(
        re.search("PGame|Bernoulli|Pendulum|Car|Sailing", name) for name in before ^ after
    )
