"""Hyperparameters, stacked frames, SAC and TD3."""

import pytest
import stable_baselines3 as sb3
import torch
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack

from mcts_gym.experiments import compare, load_policy, train
from mcts_gym.experiments.problems.problem import Problem
from mcts_gym.experiments.spec.agents import read_agents
from mcts_gym.experiments.trials.fingerprint import key_of
from tests.toy_envs import Corridor

POLE, PENDULUM = "CartPole-v1", "Pendulum-v1"
BRIEF = {"n_envs": 2, "n_steps": 8, "batch_size": 8}


def test_hyperparameters_in_text_reach_the_model():
    text = (
        "ppo:steps=1,n_envs=2,n_steps=8,batch_size=8,gamma=0.9,clip_range=lin_0.4,normalize=true,"
        "policy_kwargs={'net_arch': [5, 3], 'activation_fn': 'ELU'}"
    )
    (training,) = read_agents({"PPO": text})["PPO"].trainings()
    policy = training.run(Problem(POLE), 0)
    model = policy.model
    assert (model.num_timesteps, model.gamma, model.clip_range(0.5)) == (16, 0.9, 0.2)
    layers = model.policy.mlp_extractor.policy_net
    assert (layers[2].weight.shape, type(layers[1])) == ((3, 5), torch.nn.ELU)
    assert (policy.normalize.norm_obs, policy.normalize.gamma, model.n_epochs) == (True, 0.9, 5)


class Doubling(torch.nn.Module):
    factor = 2


def test_a_class_that_is_named_in_text_counts_with_its_code(monkeypatch):
    agents = {"PPO": {"type": "ppo", "policy_kwargs": {"activation_fn": f"{__name__}:Doubling"}}}
    before = key_of(read_agents(agents))
    monkeypatch.setattr(Doubling, "factor", 3)
    assert key_of(read_agents(agents)) != before


def test_two_settings_are_two_policies():
    agents = {f"{n}": {"type": "ppo", "steps": 1, **BRIEF, "n_steps": n} for n in (8, 12)}
    results = compare(POLE, agents, episodes=1, training_seeds=1)
    assert [row["training_steps"] for row in results.summary] == [16, 24]


@pytest.mark.parametrize("algorithm", [sb3.SAC, sb3.TD3])
def test_sac_and_td3_are_the_librarys_own(algorithm):
    small = {"learning_starts": 20, "batch_size": 8, "policy_kwargs": {"net_arch": [8]}}
    name, noise = algorithm.__name__.lower(), {"action_noise": None}
    ours = train(PENDULUM, name, steps=30, seed=3, hyperparameters=small | noise).model
    theirs = algorithm("MlpPolicy", PENDULUM, learning_rate=1e-3, seed=3, **small).learn(30)
    torch.testing.assert_close(ours.policy.state_dict(), theirs.policy.state_dict())


@pytest.mark.long
@pytest.mark.parametrize("algorithm", ["sac", "td3"])
def test_sac_and_td3_swing_the_pendulum_up(algorithm):
    results = compare(PENDULUM, [f"{algorithm}:steps=10000"], episodes=20, training_seeds=1)
    assert results.summary[0]["return"] > -300


def test_a_policy_remembers_that_it_was_trained_on_stacked_frames(tmp_path):
    path = tmp_path / "model.zip"
    live = train(POLE, steps=1, frame_stack=3, hyperparameters=BRIEF, out=path)
    assert live.observation_space.shape == (12,)
    here = {"type": "ppo", "steps": 1, "frame_stack": 3, **BRIEF}
    agents = {"live": live, "file": path, "loaded": load_policy(path), "here": here}
    results = compare(POLE, agents, episodes=3, training_seeds=1)
    assert (results.failures, {row["difference"] for row in results.differences}) == ([], {0})


@pytest.mark.usefixtures("unplotted")
def test_one_stack_for_all_the_policies_that_need_it(tmp_path):
    envs = VecFrameStack(make_vec_env(POLE), 2)
    sb3.A2C("MlpPolicy", envs).save(tmp_path / "stacked")
    here = {"type": "ppo", "steps": 1, **BRIEF}
    agents = {"file": tmp_path / "stacked", "plain": sb3.A2C("MlpPolicy", POLE), "here": here}
    results = compare(POLE, agents, frame_stack=2, episodes=1, training_seeds=1, out=tmp_path)
    (trained,) = (tmp_path / "policies").glob("*.zip")
    assert (results.failures, load_policy(trained).observation_space.shape) == ([], (8,))


def test_alphazero_takes_its_own():
    own = {"simulations": 1, "gamma": 0.5, "policy_kwargs": {"net_arch": [4]}}
    policy = train(Corridor, "alphazero", steps=10, hyperparameters=own)
    assert (policy.model.gamma, policy.model.policy.value_net.in_features) == (0.5, 4)
    assert 10 <= policy.num_timesteps <= 2 * 10


@pytest.mark.parametrize(
    ("agent", "message"),
    [
        ("ppo:step=9", "Did you mean 'steps'"),
        ("ppo:seed=1", "Unknown option of ppo 'seed'"),
        ("ppo:gamma=1.5", "gamma must be"),
        ("ppo:ent_coef=much", "ent_coef must be a finite number"),
        ("ppo:learning_rate=lin_fast", "like lin_0.001"),
        ("ppo:target_kl=small", "target_kl must be a finite number"),
        ("ppo:total_timesteps=9", "give steps"),
        ("ppo:net_arch=[8]", "give policy_kwargs"),
        ("a2c", "enter its .zip"),
        ("ppo:n_envs=0", "n_envs must be"),
        ("ppo:policy_kwargs=64", "must be a table"),
        ("ppo:policy_kwargs={'layers': 3}", "cannot be set up.*'layers'"),
        ("ppo:policy=CnnPolicy", "cannot be set up"),
        ("sac", "bounded Box"),
        ("alphazero:n_epochs=3", "Choose from: simulations"),
        ("alphazero:frame_stack=2", "stacks no frames"),
    ],
)
def test_mistakes_are_refused_before_any_training(tmp_path, agent, message):
    with pytest.raises(ValueError, match=message):
        compare(POLE, [agent], out=tmp_path / "out")
    assert not (tmp_path / "out").exists()
