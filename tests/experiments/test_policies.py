import sys

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import MaskablePPO
from stable_baselines3 import A2C
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from mcts_gym import Agent, Table, solve
from mcts_gym.experiments import compare, guided, load_policy, train
from mcts_gym.planners import UCT, ArchiveSearch

LAKE = {"env_options": {"size": 4}}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("policies") / "boat.zip"
    train("Sailing", "maskable-ppo", steps=30_000, out=path, **LAKE)
    return path


def test_the_file_is_an_ordinary_one_and_is_not_overwritten(saved):
    assert MaskablePPO.load(saved).num_timesteps == 30_720
    with pytest.raises(ValueError, match="exists"):
        train("Sailing", out=saved)


@pytest.mark.usefixtures("in_python")
@pytest.mark.long
def test_it_learns_and_helps_a_small_search(saved):
    agents = {
        "PPO": saved,
        "UCT": "uct",
        "guided": "uct:evaluator=PPO,prior=PPO",
        "rollouts": f"uct:rollout_policy={saved}",
    }
    policy, plain, *helped = compare(
        "Sailing", agents, budgets=[200], unit="steps", episodes=40, **LAKE
    ).summary
    assert policy["regret"] < 0.15 * -policy["return"]
    assert all(row["regret"] < plain["regret"] / 2 for row in helped)
    assert [row["training_steps"] for row in (policy, plain, *helped)] == [
        30_720,
        0,
        30_720,
        30_720,
    ]


def test_tabulated_values_are_in_the_environments_units(saved):
    env = gym.make("mcts_gym/Sailing-v0", size=4)
    planner, model = guided(UCT(), load_policy(saved), env), env.unwrapped.model
    starts = [(0, 0, wind, 0) for wind in range(8)]
    assert isinstance(planner.prior, Table)
    assert planner.discount == 0.99
    learnt = np.mean([planner.evaluator.rows[model.state_index(state)] for state in starts])
    assert learnt == pytest.approx(
        np.mean([solve(model).value(state) for state in starts]), rel=0.25
    )


@pytest.mark.parametrize("algorithm", ["ppo", "dqn"])
@pytest.mark.usefixtures("in_python")
def test_the_other_algorithms_learn_and_guide(algorithm):
    game = {"env_options": {"means": [0, 0.1, 1, 0]}}
    agents = {"policy": f"{algorithm}:steps=6000", "guided": "uct:simulations=1,prior=policy"}
    results = compare("BernoulliTree", agents, episodes=5, training_seeds=1, **game)
    assert [row["return"] for row in results.summary] == [1, 1]


@pytest.mark.usefixtures("unplotted")
def test_training_seeds_differ_repeat_and_are_stored(tmp_path):
    def run(out):
        return compare("CartPole-v1", ["ppo:steps=2048"], episodes=3, training_seeds=2, out=out)

    first, returns = run(tmp_path), lambda results: [row["return"] for row in results.episodes]
    assert [row["training_seed"] for row in first.episodes] == [0, 0, 0, 1, 1, 1]
    assert returns(first)[:3] != returns(first)[3:]
    assert returns(run(None)) == returns(first)
    files = {path: path.read_bytes() for path in (tmp_path / "policies").glob("*.zip")}
    run(tmp_path)
    assert len(files) == 2
    assert files == {path: path.read_bytes() for path in files}


@pytest.mark.filterwarnings("ignore:raw was trained inside VecNormalize")
@pytest.mark.long
def test_a_users_model_with_its_statistics(tmp_path):
    envs = VecNormalize(DummyVecEnv([lambda: gym.make("CartPole-v1")]))
    model = A2C("MlpPolicy", envs, seed=0).learn(500)
    model.save(tmp_path / "mine")
    envs.save(tmp_path / "stats.pkl")
    spec = f"policy:path={tmp_path / 'mine.zip'}"
    agents = {"live": model, "saved": f"{spec},normalize={tmp_path / 'stats.pkl'}", "raw": spec}
    live, loaded, raw = (
        row["return"] for row in compare("CartPole-v1", agents, episodes=8).summary
    )
    assert live == loaded != raw
    env = gym.make("CartPole-v1")
    planner = guided(
        UCT(simulations=5, rollout_steps=3),
        model,
        env,
        roles=["evaluator", "prior", "rollout_policy"],
    )
    agent = Agent(env, planner)
    env.reset(seed=0)
    assert agent.plan().simulations == 5


def test_a_planner_with_no_role_for_a_policy(saved):
    with pytest.raises(ValueError, match="ArchiveSearch has no role for a policy"):
        guided(ArchiveSearch(), load_policy(saved), gym.make("mcts_gym/Sailing-v0", size=4))


def test_auto_keeps_to_a_trained_policy_that_it_has_no_budget_to_improve(saved):
    agents = {"PPO": saved, "auto": "auto:steps=8,policy=PPO"}
    policy, auto = compare("Sailing", agents, episodes=3, **LAKE).summary
    assert auto["return"] == pytest.approx(policy["return"])


def test_unfit_and_damaged_models(saved, tmp_path):
    with pytest.raises(ValueError, match="made for the observation space"):
        compare("CartPole-v1", [saved])
    (broken := tmp_path / "broken.zip").write_bytes(saved.read_bytes()[:500])
    with pytest.raises(ValueError, match="cannot be read as a Stable-Baselines3 model"):
        compare("Sailing", [broken])


def test_without_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "stable_baselines3", None)
    with pytest.raises(ImportError, match="pip install"):
        train("Sailing")


def test_a_table_says_when_a_trained_policy_ignores_the_masks():
    agents = {"Blind": "ppo:steps=1,n_envs=1,n_steps=8,batch_size=8"}
    options = {"size": 3, "max_episode_steps": 5}
    results = compare("Sailing-v0", agents, env_options=options, episodes=2, training_seeds=1)
    assert "Blind ignores this environment's action masks" in " ".join(str(results).split())
