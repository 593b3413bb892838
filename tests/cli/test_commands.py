import io
import sys

import gymnasium as gym
import pytest
from gymnasium.envs.registration import EnvSpec
from PIL import Image

from mcts_gym import CloneWarning
from mcts_gym.cli import main
from mcts_gym.guidance.heuristics import Heuristics
from tests.toy_envs import Corridor


@pytest.fixture
def run(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)

    def command(line, typed=""):
        monkeypatch.setattr(sys, "argv", ["mcts-gym", *line.split()])
        monkeypatch.setattr(sys, "stdin", io.StringIO(typed))
        with pytest.raises(SystemExit) as ended:
            main()
        return ended.value.code, *capsys.readouterr()

    return command


def test_compare_with_no_agents_named(run):
    code, out, _ = run("compare Sailing-v0 --env size=3 --episodes 4")
    assert code == 0
    assert [line.split()[0] for line in out.splitlines()[4:7]] == ["uct", "random", "optimal"]
    assert "regret" in out


def test_flags_override_an_experiment_file(run, tmp_path):
    (tmp_path / "e.toml").write_text(
        'env = "PGame-v0"\nepisodes = 99\nout = "r"\nagents = ["random"]'
    )
    code, out, _ = run("compare e.toml --episodes 2 --env depth=4 --env opponent=uct:simulations=9")
    assert (code, "2 paired episodes" in out) == (0, True)
    assert (tmp_path / "r" / "summary.csv").exists()


def test_wrappers_from_a_file_and_from_flags(run, tmp_path):
    (tmp_path / "e.toml").write_text(
        'env = "MountainCar-v0"\nagents = ["random"]\n'
        'wrappers = [{ type = "TimeLimit", max_episode_steps = 3 }]'
    )
    assert run("play e.toml")[1].endswith("Return -3 after 3 steps.\n")
    assert " -7 " in run("compare e.toml --wrapper TimeLimit:max_episode_steps=7")[1]


def test_several_environments_from_flags_and_from_a_file(run, tmp_path):
    code, out, _ = run("compare Acrobot-v1 CartPole-v1 --agent random --episodes 2")
    assert (code, out.count("2 paired episodes")) == (0, 2)
    (tmp_path / "e.toml").write_text(
        'agents = ["random"]\n'
        'env.Acrobot-v1 = { agents = ["random:name=own"], env_options.max_episode_steps = 5 }\n'
        "env.MountainCar-v0.env_options.max_episode_steps = 2"
    )
    assert run("play e.toml --agent own")[1].endswith("after 5 steps.\n")
    assert run("play e.toml --on MountainCar-v0")[1].endswith("after 2 steps.\n")
    out = run("compare e.toml --agent random:name=flag --env max_episode_steps=3")[1]
    assert (out.count("max_episode_steps=3"), "own" in out) == (2, False)


def test_a_failing_agent_fails_the_command(run):
    code, out, _ = run("compare Sailing-v0 --agent alpha-beta --episodes 1")
    assert (code, "without chance" in out) == (1, True)


def test_play_in_the_terminal_and_as_a_gif(run, tmp_path):
    code, out, _ = run("play Sailing-v0 --env size=3 --agent optimal")
    steps = int(out.split()[-2])
    assert (code, out.count("Wind")) == (0, steps + 1)
    assert run("play Sailing-v0 --env size=3 --agent optimal --gif boat.gif")[0] == 0
    with Image.open(tmp_path / "boat.gif") as gif:
        assert gif.n_frames == steps + 1
    assert run("play CartPole-v1 --agent random")[1].count("reward 1") > 7


def test_play_uses_auto_and_says_what_it_chose(run, monkeypatch):
    monkeypatch.setattr(Heuristics, "run_compiled_in", lambda *_: False)  # The searches are tiny.
    code, out, _ = run("play CliffWalking-v1")
    assert (code, "(seconds=0.2). " in out and " in return over " in out) == (0, True)
    for kind in ("icem", "archive-search"):
        assert run(f"play Pendulum-v1 --agent {kind}:steps=50 --env max_episode_steps=3")[0] == 0


def test_play_warns_of_an_approximate_clone_once(run):
    with pytest.warns(CloneWarning) as caught:
        run("play LunarLander-v3 --agent uct:steps=9 --env max_episode_steps=2")
    assert [each.category for each in caught].count(CloneWarning) == 1


def test_play_takes_what_compare_takes(run, tmp_path, monkeypatch):
    monkeypatch.setitem(gym.registry, "Own-v0", EnvSpec("Own-v0", Corridor))  # No render_mode.
    (tmp_path / "e.toml").write_text(
        'env = "Own-v0"\nbudgets = [1, 99]\nagents = { far = "uct", learner = "dqn:steps=1" }'
    )
    assert run("play e.toml")[1].endswith("Return 10 after 4 steps.\n")
    assert run("play e.toml --agent learner")[0] == 0
    assert "must return a list" in run("play Own-v0 --agent-option legal_actions=builtins:id")[2]


def brief_lake():
    return gym.make("FrozenLake-v1", max_episode_steps=1)


def test_play_a_function_that_takes_no_render_mode(run):
    line = f"play {__name__}:brief_lake --agent random"
    assert run(line)[1].endswith("after 1 steps.\n")
    assert "must take a render_mode" in run(f"{line} --gif lake.gif")[2]


def test_a_person_plays_clobber(run):
    code, out, _ = run("play Clobber-v0 --env rows=1 --env columns=2 --human", "b1a1\n?\nA1-B1\n")
    assert (code, "'b1a1' is not legal" in out, out.strip().endswith("You win.")) == (0, True, True)


def test_a_person_plays_amazons_by_turns_or_by_parts(run):
    typed = "d1 d9 d10\nd1 d5 e5\nd5\nq\n"
    _, out, _ = run("play Amazons-v0 --human --agent random", typed)
    assert "'d10' is not legal after that" in out
    assert "White (O) to move, after d5" in out


def test_a_person_sees_only_their_own_card(run):
    line = "play open_spiel/kuhn_poker(players=3) --human --env seat=1 --agent uct:simulations=20"
    code, out, _ = run(line, "?\nbet\npass\n")
    shown = out.split("\n\n")[1].splitlines()[0]
    assert (code, "The choices are: Pass, Bet" in out, "(you)" in out) == (0, True, True)
    assert sum(map(str.isdigit, shown)) == 1


def test_a_person_plays_a_petting_zoo_game(run):
    line = "play tests.toy_games:Tricks --human --agent random"
    code, out, _ = run(line, "0\n1\n2\n3\n4\n5\n6\n7\n" * 2)
    assert (code, "Hand [" in out, "(you)" in out) == (0, True, True)


def test_train(run, tmp_path):
    assert run("train Sailing-v0 --steps 1 --out boat.zip")[0] == 0
    assert run("play Sailing-v0 --agent boat.zip --env max_episode_steps=2")[1].endswith(
        "after 2 steps.\n"
    )


def test_reproduce(run, tmp_path):
    assert "pgame-failure" in run("reproduce")[1]
    code, out, _ = run("reproduce thesis-single-leaf")
    assert (code, "after 88,659 samples" in out) == (0, True)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (
            "compare Sailing-v0 --env size=0",
            "size must be a whole number from 2 to 1,000, not 0.\n",
        ),
        ("compare BernoulliTree-v0 --env means=[0.5,1.2]", "means[1] is 1.2"),
        ("compare Sailing-v0 --agent uct:simulations=-1", "simulations must be"),
        ("compare Sailing-v0 --env size", "name=value"),
        ("compare FrozenLake-v1 --env map_name=9x9", "cannot be made with {'map_name': '9x9'}"),
        ("play Sailing-v0 --agent-option clones=true", "Did you mean 'clone'"),
        ("compare nowhere.toml", "no experiment file"),
        ("play Sailing-v0 --agent nobody", "Unknown agent"),
        ("play Sailing-v0 --env size=900 --agent optimal", "too big"),
        ("play Sailing-v0 --human", "game for two or more"),
        ("play Sailing-v0 --gif no/such.gif", "folder that exists"),
        ("train Sailing-v0 --algorithm sarsa --out x.zip", "Unknown algorithm"),
        ("train Sailing-v0 --hyperparameter gama=0.9 --out x.zip", "Did you mean 'gamma'"),
        ("reproduce sailing", "Unknown experiment"),
    ],
)
def test_mistakes_get_one_clear_line(run, line, message):
    code, _, error = run(line)
    assert (code, message in error, error.count("\n")) == (2, True, 1)


@pytest.mark.parametrize("code", ["1 / 0", "def broken(:", "int('x')"])
def test_a_mistake_in_the_users_module_is_shown_at_its_line(run, tmp_path, monkeypatch, code):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "mistaken.py").write_text(f"\n{code}\n")
    status, _, error = run("compare mistaken:Own-v0")
    assert (status, 'mistaken.py", line 2' in error, error.count("\n") < 6) == (2, True, True)
