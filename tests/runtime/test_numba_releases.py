"""A release of Numba may rename any of its private names."""

import ast
import gc
import json
import os
import subprocess
import sys
import traceback
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import mcts_gym
from mcts_gym.envs import SailingModel
from mcts_gym.jit import jitable
from mcts_gym.planners import UCT, MonteCarlo

PACKAGE = Path(mcts_gym.__file__).parent


def numba_imports(file):
    nodes = ast.walk(ast.parse(file.read_text()))
    return [
        (getattr(node, "module", None) or alias.name, alias.name)
        for node in nodes
        if isinstance(node, ast.Import | ast.ImportFrom)
        for alias in node.names
        if (getattr(node, "module", None) or alias.name).startswith("numba")
    ]


def test_only_one_file_imports_more_than_numbas_public_modules():
    public = {"numba", "numba.extending"}
    files = [f for f in PACKAGE.rglob("*.py") if {m for m, _ in numba_imports(f)} - public]
    assert files == [PACKAGE / "jit/private.py"]


class Stock(NamedTuple):
    def action_count(self, state):
        return 3

    def step(self, state, action, rng):
        stock = state + rng.integers(0, action + 1, 2)
        return stock, float(stock[0] - stock[1]), stock.sum() > 5


def decisions(with_arrays):
    found = [UCT(simulations=200).plan(SailingModel(4), (0, 0, 0, 0), seed=0)]
    if with_arrays:
        stock = mcts_gym.CompiledModel(Stock(), initial_state=np.zeros(2, np.int32))
        found += [
            MonteCarlo(simulations=50).plan(stock, stock.initial_state(), seed=0) for _ in range(3)
        ]
    return list(map(repr, found))


def decide_without(module, path, with_arrays):
    """Numba's own code would follow a renaming, so the name is back once ours has missed it."""
    owner, *inner, name = sys.modules[module], *path.split(".")
    for part in inner:
        owner = getattr(owner, part)
    owners = [each for each in getattr(owner, "__mro__", [owner]) if name in vars(each)]
    removed = [(each, vars(each)[name]) for each in owners]
    for each in owners:
        delattr(each, name)
    # A package's missing attribute would be found again as a submodule.
    submodules = {each: sys.modules[each] for each in sys.modules.keys() & {f"{module}.{name}"}}
    sys.modules.update(dict.fromkeys(submodules))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        import mcts_gym.jit.compiler  # noqa: F401

        sys.modules.update(submodules)
        for each, value in removed:
            setattr(each, name, value)
        found = decisions(with_arrays)
    print(json.dumps([found, [str(each.message) for each in caught]]), flush=True)


def decide_without_each(names):
    import numba

    numba.njit(lambda: 0)()  # Load Numba once, and not in every child.
    gc.freeze()
    for index, (module, path) in enumerate(names):
        with_arrays = index < 2  # Once compiled, and once from the cache.
        if os.fork() == 0:
            try:
                decide_without(module, path, with_arrays)
            except BaseException:
                traceback.print_exc()
            finally:
                os._exit(0)
        os.wait()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="Each name is removed in a forked process.")
@pytest.mark.long
def test_without_any_private_name_planners_decide_the_same_with_one_warning(tmp_path):
    from mcts_gym.jit.private import MEMBERS_USED

    names = [each for each in numba_imports(PACKAGE / "jit/private.py") if each[0] != "numba"]
    for owner, members in MEMBERS_USED.items():
        is_class = isinstance(owner, type)
        module, prefix = (
            (owner.__module__, f"{owner.__name__}.") if is_class else (owner.__name__, "")
        )
        names += [(module, prefix + member) for member in members]
    script = f"from {__name__} import decide_without_each; decide_without_each({names})"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    lines = subprocess.check_output([sys.executable, "-c", script], env=environment).splitlines()
    assert len(lines) == len(names) > 30
    expected = decisions(with_arrays=True)
    for (_, path), line in zip(names, lines, strict=True):
        found, (warning,) = json.loads(line)
        assert found in (expected, expected[:1]), path
        assert path.split(".")[-1] in warning


def test_a_change_that_shows_only_in_mid_compile_is_survived(monkeypatch):
    from mcts_gym.jit import cache, compiler, errors, private

    def renamed(library, module):
        return library._no_such_attribute

    monkeypatch.setattr(private._InlinedLibrary, "_optimize_functions", renamed)
    monkeypatch.setattr(errors, "_has_warned", False)
    with pytest.warns(RuntimeWarning, match="_no_such_attribute"):
        assert compiler.dispatcher_for(quadrupled, (3,), cache.UNCACHED, True)(3) == 12


@jitable
def doubled(number):
    return 2 * number


def quadrupled(number):
    return doubled(doubled(number))
