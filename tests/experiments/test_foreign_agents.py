"""Other people's agents and models in a comparison."""

import random

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from mcts_gym.experiments import Policy, compare, train
from mcts_gym.experiments.parsing import parse_spec
from tests.toy_envs import Corridor, Scripted


def test_a_match_shows_each_seat_and_says_who_may_know_only_one():
    game = {"branching": 2, "depth": 2, "tree_seed": 1}
    model = MaskablePPO("MlpPolicy", gym.make("mcts_gym/PGame-v0", **game))
    agents = {"best": "optimal", "PPO": model}
    results = compare("PGame", agents, matches=True, episodes=2, env_options=game)
    (row,), scores = results.summary, [each["score"] for each in results.episodes]
    assert [row["score_moving_first"], row["score_moving_second"]] == scores[:2] != scores[1::-1]
    assert [note.split()[0] for note in results.settings["cautions"]] == ["PPO"]
    assert "trained in only one" in str(results)


class Forwarder:
    def __init__(self, inner):
        self.inner = inner

    def predict(self, observation, **options):
        return self.inner(observation, **options)


@pytest.mark.parametrize(
    "inner",
    [
        lambda seen, deterministic=False: int(deterministic),
        lambda seen, state, episode_start, deterministic=False, action_masks=0: int(
            deterministic and action_masks is None
        ),
    ],
)
def test_a_predict_that_passes_its_options_on(inner):
    assert compare(Corridor, [Forwarder(inner)], episodes=1).summary[0]["return"] == 10


class Tosser:
    def __init__(self, source, toss):
        self.source, self.toss = source, toss

    def predict(self, observation):
        return int(self.toss(self.source))


SHARED = np.random.default_rng(0)


@pytest.mark.parametrize(
    "make",
    [
        lambda: Tosser(np.random.default_rng(), lambda rng: rng.integers(2)),
        lambda: Tosser({"rng": [np.random.RandomState(1)]}, lambda own: own["rng"][0].randint(2)),
        lambda: Tosser(random.Random(), lambda rng: rng.random() < 0.5),
        lambda: Tosser(torch.Generator(), lambda rng: torch.rand(1, generator=rng) < 0.5),
        lambda: Tosser(gym.spaces.Discrete(2, seed=0), lambda space: space.sample()),
        lambda: Tosser(None, lambda _: SHARED.integers(2)),
    ],
)
def test_an_agents_own_generator_is_seeded_for_each_episode(make):
    before = SHARED.bit_generator.state
    first, second = compare(
        Corridor, {"a": make(), "b": make()}, episodes=60, env_options={"length": 1}
    ).summary
    assert 3 < first["return"] == second["return"] < 8  # Heads pay 10, and tails 1.
    assert SHARED.bit_generator.state == before


class Remote(gym.Env):
    """Its state is in a generator function, which cannot be copied. Only odd actions are legal."""

    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(4)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.endings = (step == 19 for step in range(20))
        return 0, {"action_mask": np.int8([0, 1, 0, 1])}

    def step(self, action):
        assert action % 2
        return 0, action / 20, next(self.endings), False, {"action_mask": np.int8([0, 1, 0, 1])}


def test_only_planners_need_a_clone():
    agents = ["random", Tosser(None, lambda _: 3)]
    rows = compare(Remote, agents, episodes=10).summary
    assert [row["return"] for row in rows] == [pytest.approx(2, abs=0.2), pytest.approx(3)]
    with pytest.raises(ValueError, match="get_state"):
        compare(Remote, ["uct"])


def test_a_predict_may_call_its_observation_state():
    class Stopper:
        def predict(self, state, **others):
            return Corridor.STOP

    assert compare(Corridor, [Stopper()], episodes=1).summary[0]["return"] == 1


def test_games_that_repeat_count_as_one():
    def always(move):
        return lambda observation: move

    agents = {"left": always(0), "right": always(1), "random": "random"}
    results = compare(
        "PGame", agents, env_options={"depth": 2, "tree_seed": 0}, matches=True, episodes=40
    )
    fixed, varied, _ = results.summary
    assert (fixed["distinct"], fixed["score_margin"]) == (1, None)
    assert varied["distinct"] == 4
    assert varied["score_margin"] > 0
    assert "pairs of games of left against right are identical" in str(results)
    assert "Only 4 of the 40" in str(results)


def test_an_image_in_a_dict_is_taken_as_stable_baselines3_takes_it():
    def camera():
        env = Scripted(lambda env, action: 1.0, show=lambda env: {"image": picture}, length=1)
        env.observation_space = gym.spaces.Dict(
            image=gym.spaces.Box(0, 255, picture.shape, np.uint8)
        )
        return env

    picture = np.zeros((36, 36, 3), np.uint8)
    model = PPO("MultiInputPolicy", camera(), n_steps=8, batch_size=8)
    assert compare(camera, [model], episodes=1).summary[0]["return"] == 1


@pytest.mark.parametrize("space", ["action_space", "observation_space"])
def test_a_space_that_stable_baselines3_would_misnumber_is_refused(space):
    def shifted():
        env = Scripted(lambda env, action: 0.0, show=lambda env: 0)
        setattr(env, space, gym.spaces.Discrete(3, start=-1))
        return env

    with pytest.raises(ValueError, match="whatever its start"):
        train(shifted, steps=8)
    with pytest.raises(ValueError, match="whatever its start"):
        compare(shifted, [PPO("MlpPolicy", shifted())])


def test_values_are_in_doubt_once_reward_scaling_has_been_switched_off():
    envs = VecNormalize(DummyVecEnv([lambda: gym.make("CartPole-v1")]))
    policy = Policy(PPO("MlpPolicy", envs))
    policy.assess([np.zeros(4)])
    envs.training = envs.norm_reward = False
    with pytest.warns(UserWarning, match="norm_reward"):
        policy.assess([np.zeros(4)])


def test_a_backslash_in_a_quoted_path_is_no_escape():
    assert parse_spec(r'policy:path="a,b\new.zip"') == ("policy", {"path": r"a,b\new.zip"})
