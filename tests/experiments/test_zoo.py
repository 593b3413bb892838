"""An RL Zoo run's folder as an agent."""

import sys
from collections import OrderedDict

import gymnasium as gym
import numpy as np
import pytest
import stable_baselines3 as sb3
import yaml
from sb3_contrib.common.wrappers import TimeFeatureWrapper
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

from mcts_gym.experiments import compare, load_policy
from mcts_gym.experiments.running.episodes import seeds_of

POLE = "CartPole-v1"
CLOCK = "sb3_contrib.common.wrappers.TimeFeatureWrapper"


def saved_run(logs, model, name=POLE, arguments=None, **settings):
    """Laid out and written as the Zoo does it."""
    run = logs / "a2c" / f"{name}_1"
    (run / name).mkdir(parents=True)
    model.save(run / f"{name}.zip")
    for file, values in (("config", {"policy": "MlpPolicy", **settings}), ("args", arguments)):
        (run / name / f"{file}.yml").write_text(yaml.dump(OrderedDict(values or {})))
    return run


def returns(agent, name=POLE, **options):
    results = compare(name, [agent], episodes=4, **options)
    assert not results.failures
    return [row["return"] for row in results.episodes]


class Shaped(gym.RewardWrapper):
    def __init__(self, env, pay):
        super().__init__(env)
        self.pay = pay[0]

    def reward(self, reward):
        return self.pay


def test_it_plays_as_in_training_and_is_paid_by_the_problem(tmp_path):
    def make():
        envs = make_vec_env(POLE, wrapper_class=lambda e: Shaped(TimeFeatureWrapper(e), [-5]))
        envs = VecNormalize(envs, training=False)
        envs.obs_rms.mean += np.arange(5) / 50
        envs.obs_rms.var /= 1000
        return VecFrameStack(envs, 3)

    model = sb3.A2C("MlpPolicy", make(), seed=3)
    wrappers = [CLOCK, {f"{__name__}.Shaped": {"pay": (-5,)}}]
    run = saved_run(tmp_path, model, env_wrapper=wrappers, frame_stack=3, normalize=True)
    with pytest.raises(ValueError, match=r"no file .*vecnormalize.pkl"):
        returns(run)
    model.env.venv.save(run / POLE / "vecnormalize.pkl")
    expected = []
    for episode in range(4):
        envs, info = make(), {}
        envs.seed(seeds_of(0, episode)[0])
        seen = envs.reset()
        while "episode" not in info:
            seen, _, _, (info,) = envs.step(model.predict(seen, deterministic=True)[0])
        expected.append(info["episode"]["r"])
    assert returns(str(run)) == returns(load_policy(run)) == expected
    (run / f"{POLE}.zip").rename(run / "best_model.zip")
    assert returns(run) == returns(run / "best_model.zip", wrappers=[CLOCK]) == expected


class Lives(gym.Wrapper):
    """Ends an episode every three steps, and goes on with the real one, as Atari's wrapper does."""

    steps = None

    def reset(self, **arguments):
        return self.env.reset(**arguments) if self.steps is None else (self.seen, {})

    def step(self, action):
        self.seen, reward, terminated, truncated, info = self.env.step(action)
        self.steps = (self.steps or 0) + 1
        return self.seen, reward, terminated or self.steps % 3 == 0, truncated, info


def test_a_lost_life_does_not_end_the_episode_but_a_reset_does(tmp_path):
    model = sb3.A2C("MlpPolicy", POLE, seed=0)
    lives = saved_run(tmp_path / "a", model, env_wrapper=f"{__name__}.Lives")
    assert returns(lives) == returns(model)
    limit = {"gymnasium.wrappers.TimeLimit": {"max_episode_steps": 2}}
    limited = saved_run(tmp_path / "b", model, env_wrapper=limit)
    assert returns(limited, lambda: gym.make(POLE).unwrapped) == [2] * 4


def probed(env):
    env.reset(seed=0)
    env.step(0)
    return gym.wrappers.TransformObservation(env, np.negative, None)


def test_a_wrapper_may_be_a_function_that_plays_first_and_is_applied_once(tmp_path):
    model = sb3.A2C("MlpPolicy", POLE, seed=0)
    run = saved_run(tmp_path, model, env_wrapper=f"{__name__}.probed")
    assert returns(run) == returns(run, wrappers=[probed]) == returns(model, wrappers=[probed])
    assert returns(run) != returns(model)


def test_the_table_says_where_it_was_trained(tmp_path):
    options = {"sutton_barto_reward": True}
    run = saved_run(tmp_path, sb3.A2C("MlpPolicy", POLE), arguments={"env_kwargs": options})
    given = ({}, options, options | {"max_episode_steps": 5})
    tables = [str(compare(POLE, [run], episodes=1, env_options=each)) for each in given]
    assert ["was trained on CartPole-v1 with" in table for table in tables] == [True, False, True]


def test_it_opens_without_the_module_of_its_schedules(tmp_path, monkeypatch):
    (tmp_path / "zoo_schedules.py").write_text("def falling(left):\n    return left / 10")
    monkeypatch.syspath_prepend(tmp_path)
    falling = __import__("zoo_schedules").falling
    model = sb3.PPO("MlpPolicy", POLE, falling, clip_range=falling, clip_range_vf=falling)
    run, expected = saved_run(tmp_path, model), returns(model)
    monkeypatch.setitem(sys.modules, "zoo_schedules", None)
    assert returns(run) == expected


def test_its_yaml_builds_no_objects(tmp_path):
    run = saved_run(tmp_path, sb3.A2C("MlpPolicy", POLE))
    made = tmp_path / "made"
    (run / POLE / "args.yml").write_text(f"env: !!python/object/apply:os.mkdir ['{made}']")
    assert (len(returns(run)), made.exists()) == (4, False)


def test_mistakes(tmp_path):
    model = sb3.A2C("MlpPolicy", TimeFeatureWrapper(gym.make(POLE)))
    run = saved_run(tmp_path, model, env_wrapper=CLOCK)
    with pytest.raises(ValueError, match=r"Name a run in it, such as .*CartPole-v1_1"):
        returns(tmp_path)
    heuristics = {"type": "uct", "simulations": 2, "prior": str(run)}
    with pytest.raises(ValueError, match="among the comparison's own wrappers"):
        returns(heuristics)
    assert returns(heuristics, wrappers=[CLOCK], env_options={"max_episode_steps": 2}) == [2] * 4
    with pytest.raises(ValueError, match="perhaps with other arguments"):
        returns(run, wrappers=[f"{CLOCK}:max_steps=7"])
    (run / POLE / "config.yml").write_text("{policy: MlpPolicy, vec_env_wrapper: a.VecOwn}")
    with pytest.raises(ValueError, match="wraps a whole vector"):
        returns(run)
    (run / POLE / "config.yml").write_text("policy: [")
    with pytest.raises(ValueError, match=r"config\.yml cannot be read"):
        returns(run)
