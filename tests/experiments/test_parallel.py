"""The same returns on one core, two, and a real Dask cluster, whatever is killed on the way."""

import contextlib
import os
import signal
import socket
import sqlite3
import subprocess
import sys
import time

import psutil
import pytest
from distributed import LocalCluster

from mcts_gym.experiments import compare, load_results
from mcts_gym.experiments.trials import runner

EPISODES = 50
AGENTS = ["uct:simulations=300", "random"]
SETTINGS = {"episodes": EPISODES, "env_options": {"size": 6}}


def outcomes(results):
    return [
        (row["agent"], row["episode"], row["return"], row["regret"]) for row in results.episodes
    ]


@pytest.fixture(scope="module")
def expected():
    return outcomes(compare("Sailing", AGENTS, **SETTINGS))


def start(folder, *flags):
    command = [sys.executable, "-m", "mcts_gym", "compare", "Sailing-v0", "--env", "size=6"]
    command += [f"--agent={agent}" for agent in AGENTS]
    command += ["--episodes", str(EPISODES), "--out", str(folder), *flags]
    return subprocess.Popen(command, start_new_session=True)


def trials(folder):
    try:
        with contextlib.closing(
            sqlite3.connect(f"file:{folder}/results.sqlite?mode=rw", uri=True)
        ) as db:
            return db.execute("SELECT cell, trial, run, result FROM trials").fetchall()
    except sqlite3.OperationalError:
        return []


def wait_for(count, folder, process):
    while len(trials(folder)) < count:
        assert process.poll() is None
        time.sleep(0.01)


def is_running(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


@pytest.mark.long
def test_a_worker_and_then_the_command_are_killed_and_it_resumes(tmp_path, expected, unplotted):
    process = start(tmp_path, "--jobs", "2")
    wait_for(10, tmp_path, process)
    workers = psutil.Process(process.pid).children()
    next(each for each in workers if "popen_loky" in " ".join(each.cmdline())).kill()
    wait_for(len(trials(tmp_path)) + 20, tmp_path, process)  # More than were under way.
    children = psutil.Process(process.pid).children()
    process.kill()
    process.wait()
    for _ in range(600):
        if not any(map(is_running, children)):
            break
        time.sleep(0.05)
    else:
        os.killpg(process.pid, signal.SIGKILL)
        pytest.fail("The workers outlived their parent.")
    finished = trials(tmp_path)
    assert 30 <= len(finished) < 2 * EPISODES
    assert all(result is not None for *_, result in finished)
    assert outcomes(compare("Sailing", AGENTS, jobs=2, out=tmp_path, **SETTINGS)) == expected
    assert set(finished) < set(trials(tmp_path))


@pytest.mark.long
def test_a_dask_cluster_that_loses_a_worker(tmp_path, expected):
    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster:
        process = start(tmp_path, "--scheduler", cluster.scheduler_address)
        wait_for(10, tmp_path, process)
        os.kill(cluster.workers[0].pid, signal.SIGKILL)
        assert process.wait() == 0
    assert outcomes(load_results(tmp_path)) == expected


class Fatal:
    def predict(self, observation):
        os._exit(1)


@pytest.mark.long
def test_an_agent_that_kills_its_worker_is_recorded():
    results = compare("Sailing", [Fatal(), "random"], episodes=1, jobs=2, env_options={"size": 2})
    assert [(row["episodes"], row["failed"]) for row in results.summary] == [(0, 1), (1, 0)]


def test_an_unreachable_scheduler(tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "_CONNECT_SECONDS", 1)
    with socket.socket() as held:  # Ours, and not listening.
        held.bind(("127.0.0.1", 0))
        with pytest.raises(ValueError, match="No Dask scheduler answers"):
            compare(
                "Sailing",
                ["random"],
                scheduler=f"tcp://127.0.0.1:{held.getsockname()[1]}",
                out=tmp_path,
            )
    assert not list(tmp_path.iterdir())
