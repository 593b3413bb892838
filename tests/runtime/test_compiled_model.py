"""Users' own compiled models, and the cache that holds them."""

import os
import pickle
import shutil
import subprocess
import sys
from collections import namedtuple
from pathlib import Path
from typing import NamedTuple

import numba
import numpy as np
import pytest

import mcts_gym
from mcts_gym import CompiledModel, solve
from mcts_gym.envs import SailingModel
from mcts_gym.jit import jitable
from mcts_gym.jit.cache import compiler_digest
from mcts_gym.jit.registration import register_marked
from mcts_gym.planners import UCT, MonteCarlo


class Drift(NamedTuple):
    payouts: np.ndarray

    def action_count(self, state):
        return 2 if state[0] < 2 else 0

    def payout(self, action):
        return self.payouts[action]

    def step(self, state, action, rng):
        return (state[0] + 1, state[1] + rng.normal(0.0, 1.0)), self.payout(action), state[0] == 1


def test_a_users_model_with_floats_and_helper_methods():
    model = CompiledModel(Drift(np.array([1.0, 3.0])))
    decision = UCT(simulations=50_000).plan(model, (0, 0.0), seed=0)
    assert (decision.action, decision.value) == (1, pytest.approx(6, abs=0.4))
    assert model.sample((1, 0.0), 0, np.random.default_rng(0))[1:] == (1.0, True)
    with pytest.raises(ValueError, match="is random"):
        solve(model).value((0, 0.0))


def test_faults_in_a_users_model_are_errors_not_crashes():
    with pytest.raises(ValueError, match=r"action 1 in state \(\d, -?\d\.\d+\) is nan"):
        MonteCarlo().plan(CompiledModel(Drift(np.array([1.0, np.nan]))), (0, 0.5))
    with pytest.raises(IndexError):
        MonteCarlo().plan(CompiledModel(Drift(np.array([1.0]))), (0, 0.5))
    with pytest.raises(TypeError, match=r"write 0\.0 where a float belongs"):
        MonteCarlo().plan(CompiledModel(Drift(np.ones(2))), (0, 0))
    with pytest.raises(TypeError, match="NamedTuple"):
        CompiledModel(Drift)


def test_a_subclass_that_changes_sampling_is_obeyed():
    class Free(SailingModel):
        def sample(self, state, action, rng):
            after, _, terminated = super().sample(state, action, rng)
            return after, 0.0, terminated

    assert UCT(simulations=5).plan(Free(3), (0, 0, 0, 0), seed=0).value == 0


@pytest.mark.long
def test_a_class_redefined_under_the_same_name():
    def paying(amount):
        class Rules(NamedTuple):
            def action_count(self, state):
                return 1

            def step(self, state, action, rng):
                return 1, amount, True

        return CompiledModel(Rules())

    assert [MonteCarlo().plan(paying(amount), 0).value for amount in (1.0, 2.0)] == [1, 2]


RULES = """
from typing import NamedTuple
import helper
class Rules(NamedTuple):
    unused: int
    def action_count(self, state): return 1
    def step(self, state, action, rng): return 1, helper.pay(), True
"""
HELPER = "import numba\nAMOUNT = {}\n@numba.njit\ndef pay(): return AMOUNT\n"
OWN = "import rules; model, state = mcts_gym.CompiledModel(rules.Rules(0)), 0"
BUILT_IN = "model, state = mcts_gym.envs.BernoulliTreeModel(means=[1]), (0, 0)"


def run(folder, setup, **variables):
    """The value found in a new process, and whether it had to compile."""
    script = (
        "import mcts_gym.envs, mcts_gym.planners, mcts_gym.jit as jit\n"
        f"compiled = []; jit.compile_listeners.append(lambda: compiled.append(1)); {setup}\n"
        "print(mcts_gym.planners.MonteCarlo().plan(model, state).value, bool(compiled))"
    )
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(folder / "cache"), **variables}
    command = [sys.executable, "-B", "-c", script]
    return subprocess.check_output(command, cwd=folder, env=environment, text=True).strip()


@pytest.mark.long
def test_the_cache_is_never_stale_or_poisoned(tmp_path):
    (tmp_path / "rules.py").write_text(RULES)
    (tmp_path / "helper.py").write_text(HELPER.format(1.0))
    assert [run(tmp_path, OWN), run(tmp_path, OWN)] == ["1.0 True", "1.0 False"]
    (tmp_path / "helper.py").write_text(HELPER.format(2.0))
    assert run(tmp_path, OWN) == "2.0 True"
    (tmp_path / "rules.py").unlink()
    assert [run(tmp_path, BUILT_IN), run(tmp_path, BUILT_IN)] == ["1.0 True", "1.0 False"]


@pytest.mark.long
def test_the_cache_serves_a_script_that_cannot_be_imported_and_outlives_damage(tmp_path):
    (tmp_path / "my rules.py").write_text(RULES)
    (tmp_path / "helper.py").write_text(HELPER.format(1.0))
    setup = OWN.replace("import rules", "import runpy")
    setup = setup.replace("rules.Rules", "runpy.run_path('my rules.py')['Rules']")
    assert [run(tmp_path, setup), run(tmp_path, setup)] == ["1.0 True", "1.0 False"]
    for path in tmp_path.rglob("*monte_carlo_*.nbc"):
        path.write_bytes(path.read_bytes()[:999])
    assert run(tmp_path, setup) == "1.0 True"


@pytest.mark.long
def test_compiling_removes_cache_files_that_are_of_no_more_use(tmp_path):
    (tmp_path / "rules.py").write_text(RULES)
    (tmp_path / "helper.py").write_text(HELPER.format(1.0))
    run(tmp_path, BUILT_IN)
    in_use = list(tmp_path.rglob("*monte_carlo_*.nb?"))
    index = next(path for path in in_use if path.suffix == ".nbi")
    other_version = index.with_name(index.name.replace(compiler_digest(), "0" * 12))
    long_unused = index.with_name(index.name.replace("Bernoulli", "Edited"))
    someone_elses = index.with_name("helper.pay-3.py311.nbi")
    for path in (other_version, long_unused, someone_elses):
        path.touch()
    for path in (*in_use, long_unused, someone_elses):
        os.utime(path, (0, 0))
    assert [run(tmp_path, BUILT_IN), run(tmp_path, OWN)] == ["1.0 False", "1.0 True"]
    assert [path.exists() for path in (*in_use, someone_elses)] == [True] * 3
    assert [other_version.exists(), long_unused.exists()] == [False] * 2


@pytest.mark.long
def test_an_edit_to_built_in_rules_and_an_install_that_cannot_be_written_to(tmp_path):
    package = tmp_path / "mcts_gym"
    shutil.copytree(
        Path(mcts_gym.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__")
    )
    assert run(tmp_path, BUILT_IN) == "1.0 True"
    rules = package / "envs/trees/bernoulli.py"
    rules.write_text(rules.read_text().replace("1.0 if rng.random()", "5.0 if rng.random()"))
    assert run(tmp_path, BUILT_IN) == "5.0 True"
    # A file where each cache folder should be stops even root.
    (blocked := package / "jit/__pycache__").touch()
    nowhere = dict.fromkeys(["NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME"], str(blocked))
    assert run(tmp_path, BUILT_IN, **nowhere) == "5.0 True"


def test_importing_loads_nothing_heavy():
    script = (
        "import sys, mcts_gym; print({'numba', 'scipy', 'torch', 'PIL', 'rich'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_classes_of_one_name_do_not_defeat_the_cache():
    """A cache index names each argument's Numba type, so it must be found again by that name."""
    namesakes = [jitable(namedtuple("Part", "size", module=name)) for name in ("one", "other")]
    register_marked()
    for kind in namesakes:
        numba_type = type(numba.typeof(kind(0)))
        assert pickle.loads(pickle.dumps(numba_type)) is numba_type
