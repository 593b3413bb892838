"""A results folder that is used again, or by two commands at once."""

import importlib
import os
import sqlite3
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.envs.registration import EnvSpec

from mcts_gym.experiments import Results, compare
from mcts_gym.experiments.trials.fingerprint import fingerprint
from tests.toy_envs import Corridor


@pytest.mark.usefixtures("unplotted")
def test_each_of_two_commands_in_one_folder_reports_its_own_results(tmp_path):
    class Interrupted:
        def predict(self, observation):
            if not (tmp_path / "summary.csv").exists():
                compare(Corridor, ["random:name=other"], episodes=1, out=tmp_path)
            return Corridor.STOP

    (row,) = compare(Corridor, {"first": Interrupted()}, episodes=2, out=tmp_path).summary
    assert (row["agent"], row["return"], row["episodes"]) == ("first", 1, 2)
    assert "other" not in (tmp_path / "summary.csv").read_text()


def test_no_table_or_plot_outlives_its_run(tmp_path):
    used, fresh = tmp_path / "used", tmp_path / "fresh"
    game = {"env_options": {"depth": 2}, "episodes": 2, "out": used}
    for matches in (False, True):
        compare("PGame", ["random", "random:name=other"], matches=matches, **game)
        (used / "notes.csv").touch()
        for out in (used, fresh):
            compare(Corridor, ["random"], episodes=2, out=out)
        names = [{path.name for path in out.iterdir()} for out in (used, fresh)]
        assert names[0] == names[1] | {"notes.csv"}


@pytest.mark.parametrize("has_results", [False, True])
def test_the_users_own_files_are_kept(tmp_path, has_results):
    results = compare(Corridor, ["random"], episodes=2)
    own = {"summary.md": "my notes", "summary.kept-1.md": "older notes", "profiles.png": "a photo"}
    earlier = {"results.json": "[1]", "score.png": "my plot"}
    if has_results:  # As the first release left them.
        earlier["results.json"] = '{"settings": {}, "summary": []}'
    for name, text in (own | earlier).items():
        (tmp_path / name).write_text(text)
    with pytest.warns(UserWarning, match="It is now .*kept") as caught:
        results.save(tmp_path)
    assert len(caught) == 2 - has_results
    names = set(tmp_path.iterdir())
    results.save(tmp_path)
    assert set(tmp_path.iterdir()) == names
    assert (tmp_path / "summary.md").read_text("utf-8") == results.to_markdown()
    left = {path.read_text("latin-1") for path in tmp_path.iterdir()}
    assert set(own.values()) <= left
    assert [text in left for text in earlier.values()] == [not has_results] * 2


@pytest.mark.usefixtures("unplotted")
def test_nothing_outside_the_folder_is_removed(tmp_path):
    outside, out = tmp_path / "outside.csv", tmp_path / "out"
    outside.touch()
    out.mkdir()
    (out / ".reports").write_text(f"../outside.csv\n{outside}\n")
    compare(Corridor, ["random"], episodes=2, out=out)
    assert outside.exists()


MODULE = """
import dataclasses, functools, pathlib, threading
import gymnasium as gym, numpy as np

RATES = {"late": 2, "names": {"a", "b", "c"}}

@functools.cache
def late_pay():
    return RATES["late"]

class Base(gym.Env):
    observation_space, action_space, extra = gym.spaces.Discrete(1), gym.spaces.Discrete(2), 3
    def reset(self, seed=None, options=None):
        self.turn = 0
        return 0, {}

class Shop(Base):
    def step(self, action):
        # Random play is not followed as far as the last step.
        self.turn += 1
        if self.turn == 150:
            return 0, 1 + late_pay() + self.extra + action, True, False, {}
        return 0, float(pathlib.Path("price").read_text()), False, False, {}

@dataclasses.dataclass
class Buyer:
    rng: object = dataclasses.field(default_factory=np.random.default_rng)
    lock = threading.Lock()
    def predict(self, observation):
        return int(False)
"""


def trials_in(folder):
    with sqlite3.connect(folder / "results.sqlite") as connection:
        return connection.execute("SELECT count(*) FROM trials").fetchone()[0]


@pytest.mark.parametrize("is_registered", [False, True])
def test_an_edit_is_seen_wherever_it_is(tmp_path, monkeypatch, is_registered):
    def returned(old="", new="", price="0"):
        (tmp_path / "shop.py").write_text(MODULE.replace(old, new))
        (tmp_path / "price").write_text(price)
        monkeypatch.delitem(sys.modules, "shop", raising=False)
        shop = importlib.import_module("shop")
        env = "Shop-v0" if is_registered else lambda: gym.make("Shop-v0")
        return compare(env, [shop.Buyer()], episodes=1, out=tmp_path).summary[0]["return"]

    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(Results, "save", lambda *_: None)  # Plots take most of the time.
    monkeypatch.setitem(gym.registry, "Shop-v0", EnvSpec("Shop-v0", "shop:Shop"))
    assert returned() == returned("# Random", "\n        # Mere random") == 6
    assert trials_in(tmp_path) == 1
    edits = [
        ("1 + late", "2 + late"),
        (": 2,", ": 3,"),
        ("(2), 3", "(2), 4"),
        ("(False)", "(True)"),
    ]
    assert [returned(*edit) for edit in edits] == [7] * 4
    assert returned(price="1") == 155


def test_a_scripts_own_classes_resume(tmp_path):
    (tmp_path / "price").write_text("0")
    script = f"{MODULE}from mcts_gym.experiments import Results, compare\n"
    script += "Results.save = lambda *_: None\n"  # Plots take most of the time.
    for episodes in (1, 2):
        (tmp_path / "run.py").write_text(
            f"{script}compare(lambda: Shop(), [Buyer()], episodes={episodes}, out='.')"
        )
        variables = os.environ | {"PYTHONHASHSEED": str(episodes)}
        subprocess.run([sys.executable, "run.py"], cwd=tmp_path, env=variables, check=True)
    assert trials_in(tmp_path) == 2


def test_networks_are_known_by_their_weights():
    first, twin, other = (torch.nn.Linear(3, 2) for _ in range(3))
    twin.load_state_dict(first.state_dict())
    assert fingerprint(first) == fingerprint(twin) != fingerprint(other)


@pytest.mark.usefixtures("unplotted")
def test_a_generator_among_the_environments_options_is_a_setting(tmp_path):
    def lottery(rng):
        return gym.wrappers.TransformReward(Corridor(length=1), lambda _: rng.random())

    returns = [
        compare(lottery, ["random"], env_options={"rng": rng}, episodes=1, out=tmp_path).episodes
        for rng in map(np.random.default_rng, (1, 2))
    ]
    assert returns[0][0]["return"] != returns[1][0]["return"]
