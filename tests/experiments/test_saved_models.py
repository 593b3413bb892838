"""Whatever Stable-Baselines3 can save enters a comparison, and acts as it does there."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
import sb3_contrib as contrib
import stable_baselines3 as sb3
import torch
from stable_baselines3.common.callbacks import CheckpointCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize
from stable_baselines3.dqn.policies import DQNPolicy

from mcts_gym.experiments import compare, load_policy
from mcts_gym.experiments.running.episodes import seeds_of
from mcts_gym.experiments.spec.agents import read_agents

POLE, PENDULUM, SMALL = "CartPole-v1", "Pendulum-v1", {"buffer_size": 10}
LEAN = {
    "optimize_memory_usage": True,
    "replay_buffer_kwargs": {"handle_timeout_termination": False},
}


class OwnPolicy(DQNPolicy):
    pass


@pytest.mark.parametrize(
    ("algorithm", "policy", "name", "options"),
    [
        *((each, "MlpPolicy", POLE, {}) for each in (sb3.PPO, sb3.A2C, contrib.TRPO, contrib.ARS)),
        *((each, "MlpPolicy", PENDULUM, SMALL) for each in (sb3.TD3, contrib.TQC, contrib.CrossQ)),
        (sb3.DQN, OwnPolicy, POLE, SMALL),
        (contrib.QRDQN, "MlpPolicy", POLE, SMALL | LEAN),
        (contrib.RecurrentPPO, "MlpLstmPolicy", POLE, {}),
    ],
)
def test_every_algorithm_opens_as_itself(tmp_path, algorithm, policy, name, options):
    model = algorithm(policy, name, **options)
    model.save(tmp_path / "model")
    loaded, seen = load_policy(tmp_path / "model"), gym.make(name).reset(seed=0)[0]
    assert type(loaded.model) is algorithm
    assert loaded.predict(seen, deterministic=True)[0] == model.predict(seen, deterministic=True)[0]


class Leftist(sb3.A2C):
    def _setup_model(self):
        super()._setup_model()
        self.extra = torch.nn.Linear(1, 1)

    def _get_torch_save_params(self):
        return ["policy", "policy.optimizer", "extra"], []

    def predict(self, *arguments, **options):
        return 0, None


def returns(agent, name=POLE):
    return [row["return"] for row in compare(name, [agent], episodes=3).episodes]


def played(act, make):
    """The same episodes, in Stable-Baselines3's own wrappers."""
    for episode in range(3):
        envs, steps, ended = make(), 0, False
        envs.seed(seeds_of(0, episode)[0])
        seen = envs.reset()
        while not ended:
            (seen, _, (ended,), _), steps = envs.step(act(seen)), steps + 1
        yield steps


def test_a_subclass_keeps_its_predict_and_its_file_opens(tmp_path):
    model = Leftist("MlpPolicy", POLE, seed=1)
    assert returns(model) == list(played(lambda _: [0], lambda: make_vec_env(POLE)))
    model.save(tmp_path / "model")
    assert type(load_policy(tmp_path / "model").model) is sb3.A2C


@pytest.mark.parametrize("path", ["lr=0.1,n=2/best.zip", "ppo_v1.5", "A:B.ZIP", "~/plain"])
def test_any_path(tmp_path, monkeypatch, path):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "lr=0.1,n=2").mkdir()
    sb3.A2C("MlpPolicy", POLE).save(tmp_path / path.removeprefix("~/"))
    specs = [path, f"policy:path='{path}',name=b", f'uct:prior="{path}",simulations=5']
    found = [[*each.policies.values()] for each in read_agents(specs, tmp_path).values()]
    assert found[0] == found[1] == found[2] != []


@pytest.fixture(scope="module")
def normalised(tmp_path_factory):
    folder, envs = tmp_path_factory.mktemp("run"), VecNormalize(make_vec_env(POLE, seed=0))
    saver = CheckpointCallback(100, folder / "checkpoints", save_vecnormalize=True)
    return sb3.A2C("MlpPolicy", envs, seed=0).learn(100, saver), folder


def test_statistics_are_found_where_others_save_them(normalised):
    model, folder = normalised
    (folder / POLE).mkdir()
    (folder / POLE / "config.yml").write_text("{policy: MlpPolicy, normalize: true}")
    model.env.save(folder / POLE / "vecnormalize.pkl")
    for name in (POLE, "best_model"):
        model.save(folder / name)
    for name in (POLE, "best_model", "checkpoints/rl_model_100_steps"):
        assert (load_policy(folder / name).normalize.obs_rms.var == model.env.obs_rms.var).all()


def test_a_model_that_has_lost_its_statistics_says_so(normalised, tmp_path):
    def dqn(wrap):
        return sb3.DQN("MlpPolicy", wrap(make_vec_env(POLE, 4)), seed=0, **SMALL).learn(40)

    plain = sb3.A2C("MlpPolicy", POLE).learn(5), dqn(lambda envs: envs)
    for model in (normalised[0], dqn(VecNormalize), *plain):
        model.save(path := tmp_path / "model.zip")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            table = str(compare(POLE, [path], episodes=1))
        is_warned = any("normalize=" in str(each.message) for each in caught)
        assert is_warned == ("VecNormalize" in table) == (model not in plain)


@pytest.mark.parametrize("order", ["S", "NS", "SN"])
def test_stacked_frames_with_statistics_inside_or_outside(tmp_path, order):
    def make():
        envs = make_vec_env(POLE)
        for letter in order:
            envs = VecFrameStack(envs, 3) if letter == "S" else VecNormalize(envs, training=False)
            if letter == "N":
                envs.obs_rms.mean += np.arange(len(envs.obs_rms.mean)) / 50
                envs.obs_rms.var /= 1000
                envs.save(tmp_path / "model.vecnormalize.pkl")
        return envs

    model = sb3.A2C("MlpPolicy", make(), seed=3)
    model.save(path := tmp_path / "model.zip")
    expected = list(played(lambda seen: model.predict(seen, deterministic=True)[0], make))
    assert returns(model) == returns(f"policy:path={path},frame_stack=3") == expected
    with pytest.raises(ValueError, match="frame_stack=3"):
        returns(path)


def test_a_loaded_policy_is_entered_and_saved_again(normalised, tmp_path):
    model, folder = normalised
    load_policy(folder / "checkpoints/rl_model_100_steps").save(tmp_path / "again")
    again = load_policy(tmp_path / "again")
    assert (again.normalize.obs_rms.var == model.env.obs_rms.var).all()
    assert returns(again) == returns(tmp_path / "again.zip")
