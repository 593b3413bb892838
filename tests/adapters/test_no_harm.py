"""Binding, planning, a refusal and discarding an agent leave the real environment as it was."""

import contextlib
import csv
import ctypes
import gc
import itertools
import os
import random
import shutil
import socket
import sqlite3
import subprocess
import sys
import tempfile
import types

import numpy as np
import pytest
import torch
from numba import typed

from mcts_gym import Agent
from mcts_gym.planners import UCT
from tests.toy_envs import NO_WARNINGS, Coin, Corridor, Scripted, digger, run_episode, without_fork

pytestmark = NO_WARNINGS
QUICK = UCT(simulations=40)
HOLES, DUG, NAMED_ENV = [], 0, None
GLOBAL_GRID, GLOBAL_TICKS = np.zeros(3), itertools.count()


@pytest.fixture(params=["in a subprocess", "without fork"])
def with_or_without_fork(request):
    with without_fork() if request.param == "without fork" else contextlib.nullcontext():
        yield


def dig_by_rebinding(env):
    global DUG
    DUG += 1


def dig_by_default(env, holes=[]):  # noqa: B006
    if env is not None:
        holes.append(1)
    return len(holes)


class Spade:
    uses = 0
    holes = []  # noqa: RUF012


GLOBAL_STATE = {
    "global list": (lambda e: HOLES.append(1), lambda e: len(HOLES)),
    "global number": (dig_by_rebinding, lambda e: DUG),
    "global array": (lambda e: GLOBAL_GRID.fill(1), lambda e: GLOBAL_GRID[0]),
    "global iterator": (lambda e: next(GLOBAL_TICKS), lambda e: int(repr(GLOBAL_TICKS)[6:-1])),
    "default argument": (dig_by_default, lambda e: dig_by_default(None)),
    "class number": (lambda e: setattr(Spade, "uses", 1), lambda e: Spade.uses),
    "class list": (lambda e: Spade.holes.append(1), lambda e: len(Spade.holes)),
    "new class attribute": (lambda e: setattr(type(e), "dug", 1), lambda e: hasattr(e, "dug")),
}


@pytest.mark.usefixtures("with_or_without_fork")
@pytest.mark.parametrize("name", GLOBAL_STATE)
def test_state_outside_the_instance_is_planned_with_and_put_back(name):
    dig, found = GLOBAL_STATE[name]
    env = digger(dig, found)
    agent = Agent(env, QUICK, seed=0)
    env.reset(seed=0)
    values = agent.plan().values
    agent.model.sample(agent.state, 1, np.random.default_rng(0))
    assert (values[1] >= 5, values[0] <= 1, found(env)) == (True, True, 0)


def test_global_state_is_put_back_after_an_interrupt():
    def interrupt(state):
        raise KeyboardInterrupt

    env = Scripted(lambda e, action: HOLES.append(action) or 0.0)
    agent = Agent(env, UCT(evaluator=interrupt))
    env.reset(seed=0)
    with pytest.raises(KeyboardInterrupt):
        agent.plan()
    assert HOLES == []


def test_code_that_names_the_real_environment_finds_the_clone(monkeypatch):
    env = digger(lambda e: NAMED_ENV.holes.append(1), lambda e: e.holes, holes=[])
    monkeypatch.setitem(globals(), "NAMED_ENV", env)
    agent = Agent(env, QUICK, seed=0)
    env.reset(seed=0)
    assert (agent.plan().action, env.holes, NAMED_ENV) == (1, [], env)


def test_a_way_to_the_real_environment_that_no_clone_sees_is_refused(monkeypatch):
    env = digger(lambda e: sys.real_env.holes.append(1), lambda e: 0, holes=[])
    monkeypatch.setattr(sys, "real_env", env, raising=False)
    with pytest.raises(ValueError, match=r"changes the real one's Scripted\.holes"):
        Agent(env, QUICK)
    assert env.holes == []


@pytest.mark.parametrize("source", ["global", "global python", "global torch"])
def test_the_global_generators_stay_where_they_were(source):
    def positions():
        return np.random.get_state()[1].tolist(), random.getstate(), torch.get_rng_state().tolist()

    env = Coin(source)
    env.reset(seed=0)
    before, agent = positions(), Agent(env, UCT.paper_mdp(simulations=20, horizon=2))
    agent.plan()
    assert str(agent.tree)
    assert positions() == before


class Handle:
    """Stands for a simulator in native memory, reached by its address and freed with this."""

    def __init__(self):
        self.address = ctypes.addressof(sys.native_memory)

    def add(self, amount):
        ctypes.c_int.from_address(self.address).value += amount
        return ctypes.c_int.from_address(self.address).value


class OwningHandle(Handle):
    def __del__(self):
        if hasattr(sys, "native_memory"):
            ctypes.c_int.from_address(self.address).value = -1


@pytest.fixture
def native_memory(monkeypatch):
    monkeypatch.setattr(sys, "native_memory", ctypes.c_int(5), raising=False)
    yield sys.native_memory
    gc.collect()


@pytest.mark.parametrize("kind", [Handle, OwningHandle])
def test_a_native_simulator_is_refused_unplayed_and_hooks_mend_that(kind, native_memory):
    env = Scripted(lambda e, action: float(e.handle.add(action)), handle=kind())
    env.reset(seed=0)
    with pytest.raises(ValueError, match="get_state"):
        Agent(env, QUICK)
    gc.collect()
    assert native_memory.value == 5

    def set_state(env, state):
        env.handle.add(state[0] - env.handle.add(0))
        env.turn = state[1]

    agent = Agent(
        env, QUICK, seed=0, get_state=lambda e: (e.handle.add(0), e.turn), set_state=set_state
    )
    assert agent.plan().action == 1
    del agent
    gc.collect()
    assert native_memory.value == 5


@without_fork()
def test_without_fork_an_object_with_a_finaliser_is_refused_unplayed(native_memory):
    env = Scripted(lambda e, action: float(e.handle.add(1)), handle=OwningHandle())
    with pytest.raises(ValueError, match=r"Scripted\.handle frees something"):
        Agent(env, QUICK)
    gc.collect()
    assert native_memory.value == 5


def test_no_copy_runs_a_finaliser(monkeypatch):
    class Helper:
        __slots__ = ("count",)

        def __del__(self):
            sys.finalised.append(self.count)

    class Closing(Scripted):
        def __del__(self):
            sys.finalised.append("env")

    def act(env, action):
        env.helper.count += action
        return float(env.helper.count)

    monkeypatch.setattr(sys, "finalised", [], raising=False)
    env = Closing(act, helper=Helper())
    env.helper.count = 0
    assert run_episode(env, Agent(env, QUICK, seed=0)) == 3
    gc.collect()
    gc.collect()
    assert sys.finalised == []
    del env
    gc.collect()
    assert sorted(map(str, sys.finalised)) == ["2", "env"]


@pytest.mark.usefixtures("with_or_without_fork")
@pytest.mark.parametrize("way", ["file", "csv", "path", "numpy"])
def test_only_real_steps_are_written_to_files(way, tmp_path):
    def act(env, action):
        if way == "file":
            print(action, file=env.file, flush=True)
        elif way == "csv":
            env.writer.writerow([action])
        elif way == "path":
            with env.path.open("a") as file:
                file.write(f"{action}\n")
        else:
            np.save(env.path.with_name(f"{env.turn}-{action}"), action)
        return float(action)

    with (tmp_path / "log").open("w") as file:
        env = Scripted(act, file=file, writer=csv.writer(file), path=tmp_path / "log")
        assert run_episode(env, Agent(env, QUICK, seed=0)) == 2
    written = (tmp_path / "log").read_text().split(), sorted(p.stem for p in tmp_path.glob("*.npy"))
    assert written == (([], ["0-1", "1-1"]) if way == "numpy" else (["1", "1"], []))


def test_a_file_that_steps_read_keeps_its_place(tmp_path):
    (tmp_path / "prices").write_text("1\n2\n3\n")
    with (tmp_path / "prices").open() as file:
        env = Scripted(lambda e, action: float(e.prices.readline()), prices=file)
        with pytest.raises(ValueError, match=r"Scripted\.prices is a TextIOWrapper"):
            Agent(env, QUICK)
        assert file.readline() == "1\n"


def test_state_in_a_file_is_refused(tmp_path):
    def act(env, action):
        env.path.write_text(str(total := int(env.path.read_text()) + action))
        return float(total)

    (tmp_path / "state").write_text("0")
    with pytest.raises(ValueError, match="keeps state in the file"):
        Agent(Scripted(act, path=tmp_path / "state"), QUICK)
    assert (tmp_path / "state").read_text() == "0"


def connect_to(address):
    with socket.socket() as client:
        client.connect(address)


@pytest.mark.parametrize("turn", [0, 40])
def test_a_step_that_reaches_outside_the_process_is_refused_first(tmp_path, turn):
    target = tmp_path / "target"
    target.write_text("")
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = server.getsockname()
        effects = {
            "uses the network": lambda: connect_to(address),
            "runs a program": lambda: subprocess.run(["rm", target], check=False),
            "changes the file": lambda: os.open(target, os.O_WRONLY),
            "opens the database": lambda: sqlite3.connect(target).execute("CREATE TABLE t (x)"),
        }
        for cause, effect in effects.items():
            env = Scripted(
                lambda e, _: e.turn == turn and bool(e.effect()), None, 50, effect=effect
            )
            with pytest.raises(ValueError, match=cause):
                Agent(env, QUICK).plan()
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()
    assert target.read_text() == ""


def test_what_cannot_be_copied_matters_only_if_steps_use_it():
    with contextlib.closing(sqlite3.connect(":memory:")) as database:
        database.execute("CREATE TABLE log (action)")
        idle = Corridor()
        idle.tools = types.SimpleNamespace(database=database, lines=(line for line in "ab"))
        assert run_episode(idle, Agent(idle, QUICK, seed=0)) == 10

        def act(env, action):
            env.database.execute("INSERT INTO log VALUES (?)", (action,))
            return float(action)

        env = Scripted(act, database=database)
        with pytest.raises(ValueError, match=r"Scripted\.database .* ignore=\['database'\]"):
            Agent(env, QUICK)
        assert run_episode(env, Agent(env, QUICK, seed=0, ignore=["database"])) == 2
        assert database.execute("SELECT * FROM log").fetchall() == [(1,), (1,)]


def test_what_only_a_late_step_uses_is_refused_then():
    ticks = (tick for tick in range(9))
    env = Scripted(lambda e, action: float(e.turn == 50 and next(e.ticks)), length=60, ticks=ticks)
    agent = Agent(env, QUICK)
    env.reset(seed=0)
    with pytest.raises(ValueError, match=r"Scripted\.ticks is a generator"):
        agent.plan()
    assert next(ticks) == 0


@pytest.mark.parametrize("length", [2, 40])
def test_an_episodes_last_step_may_tidy_files_and_use_temporary_ones(tmp_path, length):
    def act(env, action):
        if env.turn + 1 == length:
            os.remove(tmp_path / "report")
            (tmp_path / "new" / "folder").mkdir(parents=True)
            np.savez(tmp_path / "new" / "folder" / "run", actions=[action])
            os.replace(tmp_path / "new" / "folder" / "run.npz", tmp_path / "report")
            shutil.rmtree(tmp_path / "old")
            with tempfile.TemporaryDirectory() as folder:
                np.save(os.path.join(folder, "action.npy"), action)
                return float(np.load(os.path.join(folder, "action.npy")))
        return 0.0

    (tmp_path / "old").mkdir()
    for name in ("report", "old/report"):
        (tmp_path / name).write_text("mine")
    assert Agent(Scripted(act, length=length), QUICK, seed=0).plan().value > 0.2
    assert [path.read_text() for path in tmp_path.rglob("*") if path.name != "old"] == ["mine"] * 2


def test_a_removal_that_cannot_be_dropped_is_refused(tmp_path):
    (tmp_path / "target").write_text("")
    env = Scripted(lambda e, _: bool(e.remove(tmp_path / "target")), remove=os.remove)
    with pytest.raises(ValueError, match="changes the file"):
        Agent(env, QUICK)
    assert (tmp_path / "target").exists()


def test_numbas_containers_are_not_played():
    env = Scripted(
        lambda e, action: e.items.append(action) or float(len(e.items)), items=typed.List([0])
    )
    with pytest.raises(ValueError, match=r"Scripted\.items is a List"):
        Agent(env, QUICK)
    assert list(env.items) == [0]


def test_a_process_with_many_open_files_plans():
    resource = pytest.importorskip("resource")
    with contextlib.ExitStack() as stack:
        limits = resource.getrlimit(resource.RLIMIT_NOFILE)
        stack.callback(resource.setrlimit, resource.RLIMIT_NOFILE, limits)
        resource.setrlimit(resource.RLIMIT_NOFILE, (2_048, limits[1]))
        for _ in range(1_100):
            stack.callback(os.close, os.open(os.devnull, os.O_RDONLY))
        env = Scripted(lambda env, action: float(action), length=1)
        env.reset(seed=0)
        assert Agent(env, UCT(simulations=20), seed=0).act() == 1


@pytest.mark.long
def test_minari_records_the_real_steps_and_no_others(tmp_path):
    script = os.path.join(os.path.dirname(__file__), "record_with_minari.py")
    variables = os.environ | {"MINARI_DATASETS_PATH": str(tmp_path)}
    done = subprocess.run([sys.executable, script], env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "compiled equations" in done.stdout
