"""Several environments in one comparison."""

import functools
import sqlite3

import gymnasium as gym
import pytest
from gymnasium.envs.registration import EnvSpec

from mcts_gym.experiments import SuiteResults, compare, load_results
from mcts_gym.experiments.experiment_file import read_experiment


class Shop(gym.Env):
    """One step, which pays `price` times the action; whatever is asked for, 0 unless it is open."""

    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(5)

    def __init__(self, price=1, is_open=True):
        self.price = price * is_open

    def reset(self, seed=None, options=None):
        return 0, {}

    def step(self, action):
        return 0, self.price * action, True, False, {}


class Asks:
    def __init__(self, action):
        self.action = action

    def predict(self, observation):
        return self.action


AGENTS = {"three": Asks(3), "four": Asks(4)}
SHOPS = {"cheap": Shop, "dear": {"id": Shop, "env_options": {"price": 100}}}
# Random play asks for nothing, so that it scores exactly 0.
run = functools.partial(compare, episodes=3, legal_actions=lambda env: [0])


def iqms(results):
    return {row["agent"]: row["iqm"] for row in results.aggregates}


def test_scores_run_from_random_play_to_the_best():
    results = run(SHOPS, AGENTS)
    assert [(row["env"], row["return"]) for row in results.summary if row["agent"] == "three"] == [
        ("cheap", 3),
        ("dear", 300),
    ]
    assert iqms(results) == {"three": 0.75, "four": 1}
    assert results.scores["three"].tolist() == [[0.75, 0.75]] * 3
    assert [(row["agent"], row["probability"]) for row in results.improvements] == [("three", 0)]
    assert "dear four, the best 0 400" in " ".join(str(results).split())


@pytest.mark.usefixtures("in_python")
def test_each_kind_of_reference(monkeypatch):
    monkeypatch.setitem(gym.registry, "Shop-v0", EnvSpec("Shop-v0", Shop, reward_threshold=6))
    envs = {
        "registered": "Shop-v0",
        "changed": {"id": "Shop-v0", "env_options": {"price": 2}},
        "number": {"id": Shop, "reference": "12"},
        "agent": {"id": Shop, "reference": "three"},
    }
    assert run(envs, AGENTS).scores["three"][0].tolist() == [0.5, 0.75, 0.25, 1]
    solved = compare(
        ["CliffWalking-v1"],
        ["graph-search:steps=9"],
        episodes=2,
        env_options={"max_episode_steps": 20},
    )
    assert [(row["source"], row["reference"]) for row in solved.scales] == [("optimal", -13)]
    assert list(iqms(solved)) == ["graph-search:steps=9"]


def test_only_true_optimal_play_is_the_reference():
    agents, brief = {"short": "optimal:horizon=2"}, {"max_episode_steps": 20}
    results = compare({"a": "CliffWalking-v1"}, agents, episodes=2, env_options=brief)
    assert (results.scales[0]["reference"], str(results).startswith("a: Cliff")) == (-13, True)


def test_budgets_need_only_be_taken_somewhere():
    own = {"id": Shop, "agents": {"planner": Asks(1)}}
    results = run({"a": Shop, "b": own}, {"planner": "uct"}, budgets=[5])
    assert [row["budget"] for row in results.summary if row["agent"] == "planner"] == [5, None]
    with pytest.raises(ValueError, match="No agent takes the budgets"):
        run({"b": own}, {}, budgets=[5])


def test_an_environment_has_the_same_episodes_alone_and_among_others():
    alone = compare("CartPole-v1", ["random"], episodes=3).episodes
    among = compare([Shop, "CartPole-v1"], ["random"], episodes=3).by_env["CartPole-v1"].episodes
    assert [row["return"] for row in alone] == [row["return"] for row in among]


def test_what_cannot_be_scored_is_left_out_and_named():
    closed = {"id": Shop, "env_options": {"is_open": False}, "agents": {"three": Asks("three")}}
    results = run(SHOPS | {"closed": closed}, AGENTS)
    assert (iqms(results), [row["env"] for row in results.failures]) == ({"four": 1}, ["closed"])
    assert "closed has no scores" in str(results)
    assert "three is left out" in str(results)


def test_a_folder_resumes_opens_and_keeps_nothing_stale(tmp_path, unplotted):
    names = {"../a": Shop, "_a": SHOPS["dear"]}
    first = run(names, AGENTS, out=tmp_path)
    assert sorted(each.name for each in (tmp_path / "environments").iterdir()) == ["1-_a", "2-_a"]
    assert (tmp_path / "profiles.png").stat().st_size > 10_000
    loaded = load_results(tmp_path)
    assert (type(loaded), str(loaded)) == (SuiteResults, str(first))
    run(Shop, AGENTS, out=tmp_path)
    with sqlite3.connect(tmp_path / "results.sqlite") as connection:
        assert connection.execute("SELECT count(*) FROM trials").fetchone() == (2 * 3 * 3,)
        connection.execute("DELETE FROM trials WHERE trial > 0")
    assert not {"environments", "aggregates.csv", "profiles.png"} & {
        p.name for p in tmp_path.iterdir()
    }
    assert "three is left out" in str(load_results(tmp_path, 0))


def test_matches_on_several_games():
    games = ["open_spiel/tic_tac_toe", "pettingzoo/tictactoe_v3"]
    results = compare(games, ["random", "random:name=b"], matches=True, episodes=2)
    assert ([row["env"] for row in results.summary], results.aggregates) == (games, [])


def test_a_shared_guide_names_each_environments_own_policy(tmp_path):
    (tmp_path / "e.toml").write_text(
        """
        agents = { net = "ppo", guided = "uct:prior=net" }
        env.CartPole-v1 = {}
        env.lake = { id = "Sailing", env_options.size = "None", agents.net = "dqn:steps=7" }
        """
    )
    envs = read_experiment(tmp_path / "e.toml")["env"]
    guides = [own["agents"]["guided"].policies["prior"].algorithm for own in envs.values()]
    assert (guides, envs["lake"]["env_options"]) == (["ppo", "dqn"], {"size": None})


@pytest.mark.parametrize(
    ("envs", "options", "message"),
    [
        ([], {}, "number of environments"),
        ([Shop, Shop], {}, "Two environments are called 'Shop'"),
        ([Shop, "CartPol-v1"], {}, "For CartPol-v1: .* Did you mean 'CartPole-v1'"),
        ({"a": {"id": Shop, "wrapper": []}}, {}, "Did you mean 'wrappers'"),
        ([{"reference": 3}], {}, "needs an id"),
        (SHOPS, {"reference": "fuor"}, "Did you mean 'four'"),
        (SHOPS, {"reference": "optimal"}, "For cheap: .* no exact solution"),
        (SHOPS, {"episodes": 300_000}, "episodes in all"),
        (Shop, {"reference": 3}, "a list of environments"),
    ],
)
def test_mistakes_are_refused_before_any_work(tmp_path, envs, options, message):
    with pytest.raises(ValueError, match=message):
        run(envs, AGENTS, out=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()
