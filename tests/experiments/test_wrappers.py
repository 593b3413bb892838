"""Wrappers from Python, text and tables."""

import functools

import gymnasium as gym
import pytest

from mcts_gym.experiments import Results, compare, train
from mcts_gym.experiments.problems.problem import Problem
from tests.toy_envs import Corridor


class Scaled(gym.RewardWrapper):
    def __init__(self, env, factor=2):
        super().__init__(env)
        self.factor = factor

    def reward(self, reward):
        return self.factor * reward


class Stopper:
    def predict(self, observation):
        return Corridor.STOP


def returned(wrappers, **options):
    found = compare(Corridor, [Stopper()], wrappers=wrappers, episodes=1, **options)
    return found.summary[0]["return"]


@pytest.mark.parametrize(
    "wrapper",
    [
        f"{__name__}:Scaled:factor=3",
        f"{__name__}.Scaled:factor=3",
        {"type": f"{__name__}:Scaled", "factor": 3},
        functools.partial(Scaled, factor=3),
    ],
)
def test_every_way_to_name_one(wrapper):
    assert returned(wrapper) == returned([wrapper]) == 3


def test_the_first_is_innermost():
    clip = "ClipReward:min_reward=0,max_reward=0.5"
    assert (returned([clip, f"{__name__}:Scaled"]), returned([Scaled, clip])) == (1, 0.5)


def test_planners_plan_through_them_and_the_title_names_them():
    turned = {"type": Scaled, "factor": -1}
    results = compare(Corridor, ["uct:simulations=200"], wrappers=[turned], episodes=1)
    assert results.summary[0]["return"] > -10
    assert str(results).startswith("Corridor (Scaled(factor=-1))")


def test_other_wrappers_are_other_episodes(tmp_path, monkeypatch):
    monkeypatch.setattr(Results, "save", lambda *_: None)
    limits = [f"TimeLimit:max_episode_steps={steps}" for steps in (150, 160)]
    results = [
        compare("MountainCar-v0", ["random"], wrappers=[limit], episodes=1, out=tmp_path)
        for limit in limits
    ]
    assert [each.summary[0]["return"] for each in results] == [-150, -160]


def test_a_function_may_be_named_in_text():
    assert returned("TransformReward:func=operator:neg") == -1


def test_running_statistics_in_the_users_own_environment_get_a_note():
    results = compare(lambda: gym.wrappers.NormalizeReward(Corridor()), ["random"], episodes=1)
    assert "NormalizeReward keeps running statistics" in str(results)


def test_a_shape_may_be_a_list():
    reshaped = {"type": "ReshapeObservation", "shape": [2, 2]}
    assert Problem("CartPole-v1", {}, [reshaped]).make().observation_space.shape == (2, 2)


def test_training_inside_one():
    with pytest.raises(ValueError, match="--wrapper FlattenObservation"):
        train("Blackjack-v1", "dqn", steps=1)
    policy = train("Blackjack-v1", "dqn", steps=1, wrappers=["FlattenObservation"])
    assert policy.observation_space.shape == (32 + 11 + 2,)


@pytest.mark.parametrize(
    ("wrapper", "message"),
    [
        ("TimeLimt", "Did you mean 'TimeLimit'"),
        ("TimeLimit:max_steps=3", "Did you mean 'max_episode_steps'"),
        ("TimeLimit", "TimeLimit:max_episode_steps=VALUE"),
        ("ClipAction", r"ClipAction cannot wrap .* Discrete"),
        ("NormalizeObservation", "normalize=true"),
        ("nowhere:Wrapper", "cannot be imported"),
        ({"max_episode_steps": 3}, "table with its type"),
        (lambda env: None, "must return an environment"),
    ],
)
def test_mistakes(wrapper, message):
    with pytest.raises((ValueError, TypeError), match=message):
        returned([wrapper])
