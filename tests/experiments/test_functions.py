"""A function of the observation is an agent, and a guide, wherever agents are named."""

import pytest

from mcts_gym.cli import main
from mcts_gym.experiments import compare
from mcts_gym.experiments.experiment_file import read_experiment
from mcts_gym.planners import Auto

RULE = f"{__name__}:along_the_cliff"
WALK = {"episodes": 2, "env_options": {"max_episode_steps": 20}}


def along_the_cliff(cell):
    return 0 if cell == 36 else 2 if cell == 35 else 1


def returns(results):
    assert not results.failures
    return {row["agent"]: row["return"] for row in results.summary}


def test_a_live_function_plays_and_guides():
    agents = {"rule": along_the_cliff, "auto": Auto(steps=30, policy=along_the_cliff)}
    assert returns(compare("CliffWalking-v1", agents, **WALK)) == {"rule": -13, "auto": -13}
    assert returns(compare("CliffWalking-v1", [along_the_cliff], **WALK)) == {
        "along_the_cliff": -13
    }


def test_a_file_names_a_function_by_its_module(tmp_path):
    (tmp_path / "walk.toml").write_text(f"""
        env = "CliffWalking-v1"
        [agents]
        rule = "{RULE}"
        table = {{ type = "policy", function = "{RULE}" }}
        auto = "auto:steps=30,policy=rule"
        icem = {{ type = "icem", steps = 200, rollout_policy = "{RULE}" }}
    """)
    results = compare(**read_experiment(tmp_path / "walk.toml") | WALK)
    assert returns(results) == dict.fromkeys(["rule", "table", "auto", "icem"], -13)


@pytest.mark.parametrize("agent", [RULE, f"auto:steps=30,policy={RULE}"])
def test_play_takes_one(agent, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["mcts-gym", "play", "CliffWalking-v1", "--agent", agent])
    with pytest.raises(SystemExit):
        main()
    assert "Return -13 after 13 steps." in capsys.readouterr().out


@pytest.mark.parametrize(
    ("agent", "message"),
    [
        ("no_such_module:rule", "cannot be imported"),
        ("math:pi", "function of the observation"),
        (f"uct:evaluator={RULE}", "can be a rollout_policy"),
        ("auto:policy=rule", "a function as module:name"),
    ],
)
def test_a_wrong_name_is_refused(agent, message):
    with pytest.raises((ValueError, TypeError), match=message):
        compare("CliffWalking-v1", [agent], **WALK)
