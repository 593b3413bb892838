"""Ways in which planning in a copy of an environment goes silently wrong."""

import contextlib
import copy
import logging
import pickle
import random
import types

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces, wrappers
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3.common.monitor import Monitor

from mcts_gym import Agent, ForesightWarning, solve
from mcts_gym.adapters import ToyTextModel
from mcts_gym.planners import UCT, MonteCarlo, UGapE
from tests.toy_envs import NO_WARNINGS, Coin, Corridor, Menu, run_episode, uncompiled, without_fork

pytestmark = NO_WARNINGS
QUICK = UCT(simulations=100)


@pytest.mark.parametrize(
    "source",
    [
        "np_random",
        "generator",
        "python",
        "legacy",
        "space",
        "global",
        "global python",
        "torch",
        "global torch",
        "module",
    ],
)
@without_fork()
def test_the_next_coin_cannot_be_foreseen(source):
    env = wrappers.TimeLimit(Coin(source), 100)
    np.random.seed(0)
    random.seed(0)
    assert 28 < run_episode(env, Agent(env, UCT(simulations=4, horizon=1), seed=0), seed=0) < 72


def test_hooks_that_save_the_generator_do_not_reveal_the_next_coin():
    def set_state(env, state):
        env.np_random.bit_generator.state = state

    env = wrappers.TimeLimit(Coin(), 100)
    hooks = {"get_state": lambda env: env.np_random.bit_generator.state, "set_state": set_state}
    assert 28 < run_episode(env, Agent(env, UCT(simulations=4, horizon=1), seed=0, **hooks)) < 72


class Logged(gym.Wrapper):
    def __init__(self, env):
        super().__init__(env)
        self.seen = []

    def step(self, action):
        result = super().step(action)
        self.seen.append(action)
        logging.getLogger("steps").warning("noise %s", np.random.random())
        return result


def test_planning_leaves_no_mark_on_the_real_episode(tmp_path, caplog):
    def episode(plans):
        env = gym.make("FrozenLake-v1", render_mode="rgb_array", max_episode_steps=4)
        env = video = wrappers.RecordVideo(Logged(env), str(tmp_path / str(plans)))
        env = Monitor(
            wrappers.RecordEpisodeStatistics(env),
            str(tmp_path / f"{plans}.monitor.csv"),
            override_existing=True,
        )
        env = wrappers.PassiveEnvChecker(env)
        np.random.seed(0)
        caplog.clear()
        agent, steps = Agent(env, UCT(simulations=20)) if plans else None, [env.reset(seed=3)]
        for _ in range(4):
            assert not plans or agent.plan().steps
            steps.append(env.step(3)[:4])
        marks = (
            steps,
            video.recorded_frames,
            env.get_wrapper_attr("seen"),
            env.get_wrapper_attr("rewards"),
        )
        seen = pickle.dumps(marks), caplog.messages, list(env.get_wrapper_attr("length_queue"))
        video.recorded_frames, video.recording = [], False  # Encoding a video takes long.
        env.close()
        return seen

    assert episode(plans=True) == episode(plans=False)


@without_fork()
def test_reward_and_action_wrappers_change_the_plan():
    flipped = wrappers.TransformAction(Corridor(), lambda action: 1 - action, None)
    negated = wrappers.TransformReward(Corridor(), lambda reward: -10 if reward > 5 else reward)
    assert [run_episode(env, Agent(env, QUICK, seed=0)) for env in (flipped, negated)] == [10, 1]


@uncompiled()
def test_a_built_in_environment_is_planned_as_wrapped():
    def make():
        return gym.make("mcts_gym/BernoulliTree-v0", means=[0, 1])

    envs = [
        make(),
        wrappers.FlattenObservation(make()),
        wrappers.TransformReward(make(), lambda r: -r),
    ]
    agents = [Agent(env, QUICK, seed=0) for env in envs]
    assert [agent.model_kind for agent in agents] == ["built-in", "built-in", "hooks"]
    assert [agent.act(env.reset(seed=0)[0]) for agent, env in zip(agents, envs, strict=True)] == [
        1,
        1,
        0,
    ]


@pytest.mark.parametrize("seat", [0, 1])
@without_fork()
def test_a_wrapped_game_with_no_opponent_stays_a_game(seat):
    game = gym.make(
        "mcts_gym/BernoulliTree-v0", means=[[1, 1, 0], [1, 1, 1]], opponent=None, seat=seat
    )
    env = wrappers.TransformReward(game, lambda reward: 2 * reward)
    env.reset(seed=0)
    assert Agent(env, QUICK, seed=0).plan().action == 1


@without_fork()
def test_a_wrappers_function_that_mentions_the_environment_sees_the_clone():
    corridor = Corridor()
    env = wrappers.TransformReward(corridor, lambda reward: reward * (corridor.position == 2))
    assert run_episode(env, Agent(env, QUICK, seed=0)) == 1


@pytest.mark.parametrize("outer", [lambda env: env, Logged])
@without_fork()
def test_the_time_left_bounds_the_search(outer):
    envs = [outer(wrappers.TimeLimit(Corridor(), steps)) for steps in (4, 3)]
    assert [run_episode(env, Agent(env, QUICK, seed=0)) for env in envs] == [10, 1]


def test_masks_hold_behind_wrappers():
    def make():
        return Menu(spaces.Discrete(4), mask=[1, 0, 1, 0])

    quiet = make()
    quiet.info = dict
    by_method = wrappers.FlattenObservation(ActionMasker(quiet, lambda env: env.unwrapped.mask))
    reversed_actions = wrappers.TransformAction(make(), lambda action: 3 - action, None)
    for env in (make(), by_method, reversed_actions):
        assert run_episode(env, Agent(env, QUICK, seed=0)) == 6


def test_a_mask_that_came_before_the_agent():
    env = Menu(spaces.Discrete(4), mask=[1, 0, 1, 0])
    env.reset(seed=0)
    assert Agent(env, QUICK, seed=0).plan().action == 2
    late = Menu(spaces.Discrete(4), mask=[1, 0, 1, 0])
    late.reset(seed=0)
    late.step(0)
    with pytest.raises(ValueError, match="pass action_masks"):
        Agent(late, QUICK).plan()
    assert Agent(late, QUICK, seed=0).act(action_masks=late.mask) == 2


@pytest.mark.parametrize(
    ("space", "least"),
    [
        (spaces.Discrete(3, start=-5), -9),
        (spaces.MultiDiscrete([2, 3], start=[10, -1]), 36),
        (spaces.MultiDiscrete([10] * 5), 90),
        (spaces.MultiBinary(2), 6),
        (spaces.Box(-1, 1, (1, 2)), 3.5),
        (spaces.Box(0, np.inf, (1,)), 5),
    ],
    ids=str,
)
@without_fork()
def test_actions_are_the_spaces_own(space, least):
    env = Menu(space)
    assert run_episode(env, Agent(env, UCT(simulations=500), seed=0)) >= least


def test_a_counter_that_hooks_forget_does_not_leak_between_simulations():
    class Timed(Corridor):
        elapsed = 0

        def step(self, action):
            self.elapsed += 1
            *result, _, info = super().step(action)
            return *result, self.elapsed > 100, info

    env = Timed()
    hooks = {
        "get_state": lambda e: e.position,
        "set_state": lambda e, at: setattr(e, "position", at),
    }
    assert run_episode(env, Agent(env, UCT(), seed=0, **hooks)) == 10


@without_fork()
def test_randomness_is_noticed_after_an_unseeded_reset_and_in_global_generators():
    for source in ("np_random", "global", "global python", "torch"):
        env = wrappers.TimeLimit(Coin(source), 2)
        agent = Agent(env, UGapE(epsilon=0.5, delta=0.1, return_range=(0, 2)))
        env.reset()
        with pytest.raises(ValueError, match="Use UCT"):
            agent.plan()


def test_planning_after_render_draws_nothing(monkeypatch):
    env = gym.make("CartPole-v1", render_mode="human")
    env.reset(seed=0)
    monkeypatch.setattr(type(env.unwrapped), "render", lambda self: pytest.fail("drew"))
    for clone in (False, True):
        assert Agent(env, QUICK, clone=clone).plan().simulations == 100
    env.close()


def test_an_environments_own_hooks_are_used_and_checked():
    class Hooked(Coin):
        total = 0

        def get_state(self):
            return {"total": self.total}

        def set_state(self, state):
            self.total = state["total"]

        def step(self, action):
            self.total += 1
            return 0, float(self.total), False, False, {}

    assert Agent(Hooked(), QUICK).model_kind == "hooks"
    with pytest.raises(ValueError, match="cover all that step changes"):
        Agent(Hooked(), QUICK, get_state=lambda env: None, set_state=lambda env, state: None)


@without_fork()
def test_constant_tables_stay_out_of_snapshots():
    env = Logged(gym.make("Taxi-v4"))
    env.unwrapped.settings = types.SimpleNamespace(terrain=np.zeros(10**6))
    env.reset(seed=0)
    agent = Agent(env, QUICK)
    assert agent.model_kind == "snapshot"
    assert len(pickle.dumps(agent.state.snapshot)) < 6000 < len(pickle.dumps(env.unwrapped.P))


@pytest.mark.parametrize("table", [np.zeros(10**4), [0.0] * 10**3], ids=["array", "list"])
def test_a_table_that_changes_late_is_not_shared(table):
    class Mine(Corridor):
        def step(self, action):
            self.position += 1
            dug = self.position > 40 and action == 1 and not self.table[0]
            if dug:
                self.table[0] = 1
            return 0, float(dug), self.position > 44, False, {}

    env = Mine()
    env.table = copy.copy(table)
    agent = Agent(env, MonteCarlo(simulations=200), seed=0)
    env.reset(seed=0)
    assert (agent.plan().value, env.table[0]) == (pytest.approx(31 / 32, abs=0.05), 0)


@without_fork()
def test_the_table_is_used_only_when_it_is_exact():
    class Windy(type(gym.make("FrozenLake-v1").unwrapped)):
        def step(self, action):
            return super().step((action + 1) % 4)

    doubtful = [
        Windy(),
        gym.make("Taxi-v4", fickle_passenger=True),
        Logged(gym.make("FrozenLake-v1")),
    ]
    assert {Agent(env, QUICK).model_kind for env in doubtful} == {"snapshot"}
    with pytest.raises(ValueError, match="not the whole truth"):
        ToyTextModel(doubtful[0])


def test_tables_give_the_known_optima():
    assert solve(ToyTextModel(gym.make("FrozenLake-v1")), horizon=100).value(0) == pytest.approx(
        0.744, abs=5e-4
    )
    taxi = gym.make("Taxi-v4")
    solution, starts = solve(Agent(taxi, QUICK).model), taxi.unwrapped.initial_state_distrib
    assert sum(p * solution.value(s) for s, p in enumerate(starts) if p) == pytest.approx(
        7.93, abs=5e-3
    )


def test_an_edited_table_is_followed():
    env = gym.make("FrozenLake-v1", is_slippery=False)
    agent = Agent(env, QUICK, seed=0)
    env.reset(seed=0)
    env.unwrapped.P[0][3] = [(1.0, 15, 50, True)]
    assert agent.plan().action == 3


def test_hidden_state_can_be_resampled():
    def deal_again(env, rng):
        env.dealer[1] = int(min(rng.integers(1, 14), 10))

    def value_of_sticking(hole_card, **options):
        env = gym.make("Blackjack-v1")
        with contextlib.nullcontext() if options else pytest.warns(ForesightWarning):
            agent = Agent(env, MonteCarlo(simulations=400), seed=0, **options)
        env.reset(seed=0)
        env.unwrapped.player, env.unwrapped.dealer = [10, 9], [10, hole_card]
        return agent.plan().values[0]

    assert (value_of_sticking(10), value_of_sticking(7)) == (-1, 1)
    assert value_of_sticking(10, resample=deal_again) == value_of_sticking(7, resample=deal_again)


@without_fork()
def test_observations_that_are_rendered():
    env = wrappers.AddRenderObservation(
        gym.make("FrozenLake-v1", is_slippery=False, render_mode="rgb_array")
    )
    env = wrappers.TransformReward(env, float)
    agent = Agent(env, QUICK)
    env.reset(seed=0)
    predicted = agent.model.sample(agent.state, 2, np.random.default_rng(0))[0].observation
    np.testing.assert_equal(predicted, env.step(2)[0])
