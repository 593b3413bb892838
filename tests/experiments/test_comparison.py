import contextlib
import csv
import io
import json
import shutil
import sqlite3
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from rich.console import Console
from scipy import stats

from mcts_gym import solve
from mcts_gym.cloning.checks import validation
from mcts_gym.envs import SailingModel
from mcts_gym.experiments import compare, load_results
from mcts_gym.experiments.experiment_file import read_experiment
from mcts_gym.experiments.running import players
from mcts_gym.planners import UCT, RandomPlay
from tests.toy_envs import Corridor

LAKE = {"env_options": {"size": 4}}
FIXTURE = Path(__file__).parents[1] / "fixtures" / "results-format-1.sqlite"


def returns(results, agent):
    return [row["return"] for row in results.episodes if row["agent"] == agent]


def stored_trials(folder):
    with sqlite3.connect(folder / "results.sqlite") as connection:
        return connection.execute("SELECT cell, trial, run FROM trials ORDER BY 1, 2").fetchall()


@pytest.mark.usefixtures("in_python")
def test_episodes_are_paired_whatever_the_order():
    forward = compare("Sailing", ["optimal", "uct:simulations=50"], episodes=6, **LAKE)
    backward = compare(
        "Sailing",
        {"a": UCT(simulations=50), "b": "optimal", "c": "optimal:discount=1.0"},
        episodes=6,
        **LAKE,
    )
    assert returns(forward, "optimal") == returns(backward, "b") == returns(backward, "c")
    assert returns(forward, "uct:simulations=50") == returns(backward, "a")
    assert len(set(returns(forward, "optimal"))) > 1


@pytest.mark.usefixtures("in_python")
def test_intervals_differences_and_costs():
    results = compare(
        "Sailing", ["random", "uct"], budgets=[40, 400], unit="steps", episodes=12, **LAKE
    )
    first, _, last = results.summary
    own, other = ([r["return"] for r in results.episodes if r["budget"] == b] for b in (400, None))
    low, high = stats.ttest_1samp(own, 0).confidence_interval()
    assert (last["return"], last["return_margin"]) == pytest.approx(
        ((low + high) / 2, (high - low) / 2)
    )
    low, high = stats.ttest_rel(own, other).confidence_interval()
    assert (
        results.differences[1]["difference"],
        results.differences[1]["margin"],
    ) == pytest.approx(((low + high) / 2, (high - low) / 2))
    assert (first["model_calls_per_decision"], last["model_calls_per_decision"]) == (0, 400)
    assert last["seconds_per_decision"] > 0


class Stubborn:
    def predict(self, observation):
        return np.array(0)


def test_regret_is_the_expected_shortfall_even_with_illegal_actions():
    options = {"size": 2, "max_episode_steps": 4}
    results = compare(
        "Sailing", ["optimal", "random", Stubborn()], episodes=400, env_options=options
    )
    optimum = np.mean(
        [solve(SailingModel(2), horizon=4).value((0, 0, wind, 0)) for wind in range(8)]
    )
    assert results.summary[0]["regret"] == pytest.approx(0, abs=1e-9)
    for row in results.summary:
        assert row["return"] + row["regret"] == pytest.approx(optimum, abs=1)


class SlowStarter(RandomPlay):
    calls = 0

    def plan(self, model, state, *, seed=None):
        SlowStarter.calls += 1
        return super().plan(model, state, seed=seed)


def test_the_first_call_is_not_on_the_clock(monkeypatch):
    monkeypatch.setattr(time, "perf_counter", lambda: 1000.0 * (SlowStarter.calls > 0))
    assert compare(Corridor, [SlowStarter()], episodes=2).summary[0]["seconds_per_decision"] == 0


@pytest.mark.usefixtures("in_python", "unplotted")
def test_resuming_runs_only_what_is_missing_and_never_mixes_settings(tmp_path):
    compare("Sailing", ["uct:simulations=9"], episodes=2, out=tmp_path, **LAKE)
    compare("Sailing", ["uct:simulations=9,name=renamed"], episodes=3, out=tmp_path, **LAKE)
    assert [(trial, run) for _, trial, run in stored_trials(tmp_path)] == [(0, 1), (1, 1), (2, 2)]
    compare("Sailing", ["uct:simulations=8"], episodes=1, out=tmp_path, **LAKE)
    compare("Sailing", ["uct:simulations=9"], episodes=1, out=tmp_path, seed=1, **LAKE)
    last = compare(
        "Sailing", ["uct:simulations=9"], episodes=1, out=tmp_path, env_options={"size": 3}
    )
    assert (len({cell for cell, *_ in stored_trials(tmp_path)}), len(last.episodes)) == (4, 1)
    assert load_results(tmp_path).summary == last.summary
    assert load_results(tmp_path, run=1).summary[0]["agent"] == "renamed"


@pytest.mark.usefixtures("in_python", "unplotted")
def test_a_failing_agent_is_recorded_and_the_others_go_on(tmp_path):
    results = compare(
        "Sailing", ["lil:epsilon=0.1,delta=0.1", "random"], episodes=3, out=tmp_path, **LAKE
    )
    assert [(row["episodes"], row["failed"]) for row in results.summary] == [(0, 3), (3, 0)]
    assert "Use UCT" in results.failures[0]["error"]
    assert "failed in 3 episode(s)" in str(load_results(tmp_path))


def test_matches_swap_seats():
    results = compare(
        "Clobber",
        ["optimal", "alpha-beta", "random"],
        matches=True,
        episodes=8,
        env_options={"rows": 3, "columns": 4},
    )
    assert [(row["agent"], row["opponent"]) for row in results.summary] == [
        ("optimal", "alpha-beta"),
        ("optimal", "random"),
        ("alpha-beta", "random"),
    ]
    assert (results.summary[0]["wins"], results.summary[0]["losses"]) == (8, 8)
    assert results.summary[1]["score"] > 0.6


@pytest.mark.usefixtures("in_python")
def test_a_narrow_screen_keeps_every_name_whole():
    results = compare(
        "Sailing", {"uct:simulations=3": "uct", "random": "random"}, budgets=[5], episodes=3, **LAKE
    )
    console = Console(file=io.StringIO(), width=56)
    console.print(results)
    assert console.file.getvalue().count("\nuct:simulations=3  ") > 1


def test_an_unfinished_run_says_so(tmp_path):
    rewritten(FIXTURE.read_bytes(), "DELETE FROM trials WHERE trial = 2")(
        tmp_path / "results.sqlite"
    )
    assert "4 episodes have yet to be run" in str(load_results(tmp_path))


@pytest.mark.usefixtures("in_python")
def test_names_stay_text(tmp_path):
    names = ["=1+1", "x'); DROP TABLE trials; --", "[red]$\\frac$[/red]\x1b[2J", "_é,\n"]
    results = compare(
        "Sailing", dict.fromkeys(names, "uct"), budgets=[2, 4], episodes=2, out=tmp_path, **LAKE
    )
    with (tmp_path / "summary.csv").open(newline="", encoding="utf-8") as file:
        assert [row["agent"] for row in csv.DictReader(file)][::2] == ["'=1+1", *names[1:]]
    assert [row["agent"] for row in json.loads((tmp_path / "results.json").read_text())["summary"]][
        ::2
    ] == names
    assert [row["agent"] for row in load_results(tmp_path).summary][::2] == names
    assert "[red]$\\frac$[/red]\\x1b[2J" in str(results)
    assert (tmp_path / "return.png").stat().st_size > 10_000


def test_a_file_of_the_first_format_opens_whole(tmp_path):
    shutil.copy(FIXTURE, tmp_path / "results.sqlite")
    results = load_results(tmp_path)
    with sqlite3.connect(FIXTURE) as connection:
        stored = connection.execute(
            "SELECT result ->> 'return' FROM trials WHERE error IS NULL"
        ).fetchall()
    assert sorted(row["return"] for row in results.episodes if not row["error"]) == sorted(
        r for (r,) in stored
    )
    assert [(row["agent"], row["episodes"], row["failed"]) for row in results.summary] == [
        ("UCT", 3, 0),
        ("UCT", 3, 0),
        ("random", 3, 0),
        ("LIL", 0, 3),
    ]
    assert results.settings["versions"]["mcts_gym"] == "0.1.0"
    assert results.summary[0]["regret"] > 0
    assert [row["sees_full_state"] for row in results.summary] == [True, True, False, True]


@pytest.mark.usefixtures("unplotted")
def test_a_folder_with_an_infinite_setting_opens_again(tmp_path):
    clip = {"type": "ClipReward", "min_reward": 0, "max_reward": np.inf}
    first = compare(Corridor, ["random"], wrappers=[clip], episodes=2, out=tmp_path)
    assert load_results(tmp_path).summary == first.summary


def rewritten(data, query):
    def write(path):
        path.write_bytes(data)
        with sqlite3.connect(path) as connection:
            connection.execute(query)

    return write


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: path.write_bytes(b"my notes" * 99), "not a results file"),
        (lambda path: path.write_bytes(FIXTURE.read_bytes()[:9000]), "damaged"),
        (rewritten(b"", "CREATE TABLE mine (x)"), "not a results file"),
        (rewritten(FIXTURE.read_bytes(), "PRAGMA user_version = 2"), "newer mcts_gym"),
        (rewritten(FIXTURE.read_bytes(), "UPDATE trials SET result = '{'"), "damaged"),
    ],
)
def test_a_bad_results_file_is_left_alone(tmp_path, write, message):
    write(path := tmp_path / "results.sqlite")
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        compare("Sailing", ["random"], out=tmp_path)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (before, [path])


@pytest.mark.parametrize(
    ("env", "agents", "options", "message"),
    [
        ("Sailling-v0", ["uct"], {}, "Did you mean 'Sailing-v0'"),
        ("Sailing", ["utc"], {}, "Did you mean 'uct'"),
        ("Sailing", ["uct:simulation=5"], {}, "Did you mean 'simulations'"),
        ("Sailing", ["uct"], {"env_options": {"sise": 5}}, "Did you mean 'size'"),
        ("Sailing", ["uct", "uct"], {}, "name="),
        ("Sailing", ["lil"], {}, "needs epsilon and delta"),
        ("Sailing", ["missing.zip"], {}, "no file missing.zip"),
        ("Sailing", ["uct:prior=nobody"], {}, "name of a policy"),
        ("Sailing", ["uct"], {"budgets": [-5]}, "simulations must be"),
        ("Sailing", ["uct"], {"episodes": 10**7}, "episodes must be"),
        ("Sailing", ["uct"], {"jobs": 0}, "jobs must be"),
        ("Sailing", ["uct", "random"], {"matches": True}, "game for two or more"),
        ("Clobber", ["uct"], {"matches": True}, "two agents or more"),
        ("Clobber", ["optimal"], {}, "too big"),
        ("CartPole-v1", ["optimal"], {}, "no exact solution"),
        ("CartPole-v1", ["maskable-ppo"], {}, "action_masks"),
    ],
)
def test_mistakes_are_refused_before_any_work(tmp_path, env, agents, options, message):
    with pytest.raises(ValueError, match=message):
        compare(env, agents, out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


EXPERIMENT = 'env = "Sailing-v0"\nepisodes = 2\n\n[agents]\n"Zoë" = { type = "uct", steps = 9 }\n'


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_an_experiment_file_however_it_was_saved(tmp_path, encoding, line_end):
    (path := tmp_path / "e.toml").write_bytes(EXPERIMENT.replace("\n", line_end).encode(encoding))
    settings = read_experiment(path)
    assert (settings["env"], settings["episodes"]) == ("Sailing-v0", 2)
    assert settings["agents"]["Zoë"].planner == UCT(steps=9)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (EXPERIMENT.replace("episodes", "episode").encode(), "Did you mean 'episodes'"),
        (EXPERIMENT.replace("steps", "step").encode(), "Did you mean 'steps'"),
        (EXPERIMENT.encode("cp1252"), "Line 5 .* save it as UTF-8"),
        (EXPERIMENT.encode() + b"seed = 2", "move seed to the top"),
        (EXPERIMENT.replace('type = "uct", ', "").encode(), "agent 'Zoë': .* needs a type"),
        (b"env = Sailing", "not valid TOML.*line 1"),
        (b"env = 3", "text in quotes"),
    ],
)
def test_a_faulty_experiment_file(tmp_path, data, message):
    (path := tmp_path / "e.toml").write_bytes(data)
    with pytest.raises(ValueError, match=message):
        read_experiment(path)


def test_none_in_an_experiment_file(tmp_path):
    agents = 'agents = [{ type = "uct", horizon = "None", name = "None" }]'
    (path := tmp_path / "e.toml").write_text(
        f'env = "PGame"\n{agents}\nenv_options.a = ["none", 1]'
    )
    settings = read_experiment(path)
    assert (settings["env_options"], settings["agents"]["None"].planner) == (
        {"a": [None, 1]},
        UCT(),
    )


def test_a_function_that_makes_something_else():
    with pytest.raises(TypeError, match="not a SyncVectorEnv"):
        compare(lambda: gym.make_vec("CartPole-v1", vectorization_mode="sync"), ["random"])
    with pytest.raises(ValueError, match="needs initial_state"):
        compare(SailingModel, ["random"])


@pytest.mark.filterwarnings("ignore::mcts_gym.ForesightWarning")
def test_a_clone_is_validated_once_and_not_for_each_episode(monkeypatch):
    checked, run_checks = [], validation._run_checks
    monkeypatch.setattr(validation, "_run_checks", lambda *a: checked.append(a) or run_checks(*a))

    def played(episodes):
        checked.clear()
        results = compare("Blackjack-v1", {"uct": UCT(steps=30)}, episodes=episodes, jobs=1)
        return results.episodes, len(checked)

    monkeypatch.setattr(players, "_prepared", {})
    (_, checks_of_few), (many, checks_of_many) = played(2), played(6)
    assert checks_of_many <= checks_of_few
    monkeypatch.setattr(players, "validating_once", lambda _: contextlib.nullcontext())
    each_checked, checks = played(6)
    assert checks == checks_of_many + 6
    assert [row["play"] for row in many] == [row["play"] for row in each_checked]
