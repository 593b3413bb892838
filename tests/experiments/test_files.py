"""No failure of a write, and no name that is taken, costs the user a file."""

import contextlib
import datetime
import errno
import math
import os
import sqlite3
import zipfile

import gymnasium as gym
import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

from mcts_gym.cli.play import watch
from mcts_gym.experiments import compare, load_policy, load_results, papers, train
from mcts_gym.experiments.files import write_files
from mcts_gym.experiments.papers.experiment import Report
from mcts_gym.experiments.policies.alphazero.loop import Checkpoint
from mcts_gym.experiments.problems.problem import Problem
from mcts_gym.experiments.spec.agents import AgentSpec
from mcts_gym.experiments.trials import store
from mcts_gym.planners import RandomPlay
from tests.toy_envs import Corridor

pytestmark = pytest.mark.usefixtures("unplotted")
TINY = {"steps": 8, "hyperparameters": {"n_envs": 1, "n_steps": 8, "batch_size": 8, "n_epochs": 1}}


@contextlib.contextmanager
def disk_full_after(size):
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def write_model(folder, version):
    train(Corridor, out=folder / "net", overwrite=True, seed=version, **TINY)


def write_checkpoint(folder, version):
    state = {"learner": torch.full((999,), version), "curve": [{"steps": version}]}
    Checkpoint(folder / "net.zip", "settings", overwrite=True).write(state)


def write_tables(folder, version):
    compare(Corridor, ["random"], episodes=2 + version).save(folder)


def write_report(folder, version):
    Report(Figure((1 + version, 1)), [{"version": version}], [], [], []).save("", folder, "figure")


def write_gif(folder, version):
    problem = Problem("Sailing-v0", {"size": 2, "max_episode_steps": 1 + version}, ())
    watch(problem, AgentSpec(RandomPlay()), version, folder / "play.gif", window=False)


@pytest.mark.parametrize(
    "write", [write_model, write_checkpoint, write_tables, write_report, write_gif]
)
def test_a_write_that_fails_part_way_leaves_the_earlier_files_whole(write, tmp_path, capsys):
    write(tmp_path, 0)
    before = contents(tmp_path)
    room = max(map(len, before.values())) // 2
    with pytest.raises(OSError, match="cannot be written"), disk_full_after(room):
        write(tmp_path, 1)
    assert contents(tmp_path) == before
    write(tmp_path, 1)
    assert contents(tmp_path).keys() == before.keys()
    assert contents(tmp_path) != before


def test_a_results_file_on_a_full_disk_is_not_called_damaged(tmp_path):
    first = compare(Corridor, ["random"], episodes=2, out=tmp_path)
    room = (tmp_path / store.FILE_NAME).stat().st_size
    with pytest.raises(ValueError, match=r"is whole.* space"), disk_full_after(room):
        compare(Corridor, ["random"], episodes=999, out=tmp_path)
    assert load_results(tmp_path, run=0).episodes == first.episodes
    assert 2 < len(load_results(tmp_path).episodes) < 999


def test_a_locked_results_file_is_not_called_damaged(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "_LOCK_SECONDS", 0)
    compare(Corridor, ["random"], episodes=1, out=tmp_path)
    with contextlib.closing(sqlite3.connect(tmp_path / store.FILE_NAME)) as other:
        other.execute("BEGIN EXCLUSIVE")
        with pytest.raises(ValueError, match=r"locked.*is whole"):
            load_results(tmp_path)


@pytest.mark.parametrize(
    "command",
    [
        lambda make, folder: train(make, out=folder / "net", steps=999),
        lambda make, folder: train(make, "alphazero", steps=999, out=folder / "net"),
        lambda make, folder: compare(make, ["random"], episodes=999, out=folder),
    ],
    ids=["ppo", "alphazero", "compare"],
)
def test_an_output_path_is_tried_before_any_work(command, tmp_path, monkeypatch):
    def refuse(_):
        raise PermissionError(errno.EACCES, "Permission denied")

    def make():
        return gym.wrappers.TransformReward(Corridor(), lambda reward: steps.append(0) or reward)

    steps = []
    monkeypatch.setattr(os, "fsync", refuse)
    with pytest.raises(PermissionError, match="choose another path"):
        command(make, tmp_path)
    assert not list(tmp_path.glob("net*"))
    assert len(steps) < 500


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("net.vecnormalize.pkl", lambda folder: train(Corridor, out=folder / "net", **TINY)),
        ("net.curve.csv", lambda folder: Checkpoint(folder / "net.zip", "", overwrite=False)),
        ("thesis-bound-tiny.csv", lambda out: papers.reproduce("thesis-bound", "tiny", out)),
    ],
    ids=["train", "alphazero", "reproduce"],
)
def test_a_users_file_is_set_aside(name, command, tmp_path):
    (tmp_path / name).write_text("mine")
    with pytest.warns(UserWarning, match="It is now .*kept-1"):
        command(tmp_path)
    assert [path.read_text() for path in tmp_path.glob("*.kept-1.*")] == ["mine"]


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such modes.")
def test_a_replaced_file_keeps_its_mode_and_its_links(tmp_path):
    file, link = tmp_path / "file", tmp_path / "link"
    file.touch(0o640)
    link.symlink_to(file)
    write_files({link: b"new"})
    assert (file.read_bytes(), file.stat().st_mode & 0o777) == (b"new", 0o640)


@pytest.mark.parametrize(
    ("write", "name", "read"),
    [
        (write_model, "net.zip", load_policy),
        (
            write_checkpoint,
            "net.checkpoint.pt",
            lambda path: Checkpoint(path.with_name("net.zip"), "settings", False),
        ),
    ],
    ids=["model", "checkpoint"],
)
def test_a_changed_weight_is_noticed(write, name, read, tmp_path):
    write(tmp_path, 1)
    path = tmp_path / name
    read(path)
    with zipfile.ZipFile(path) as archive:
        entry = max(archive.infolist(), key=lambda each: each.file_size)
    data = bytearray(path.read_bytes())
    data[entry.header_offset + entry.compress_size // 2] ^= 1
    path.write_bytes(data)
    with pytest.raises(ValueError, match="cannot be read"):
        read(path)


def test_any_option_can_be_stored(tmp_path):
    values = [math.inf, -math.inf, math.nan, 1j, b"\xff", "\udc80", {1, 2}, 10**400, {(1, 2): 3}]
    values += [np.complex64(1j), np.longdouble(2), np.bytes_(b"a"), np.datetime64("2020-01-01")]
    options = {"values": [*values, datetime.timedelta(1)]}
    first = compare(
        lambda values: Corridor(), ["random"], env_options=options, episodes=2, out=tmp_path
    )
    assert load_results(tmp_path).episodes == first.episodes
