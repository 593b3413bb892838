"""A refusal names its true cause, and its remedy works."""

import queue
import time

import gymnasium as gym
import numpy as np
import pygame
import pytest
from gymnasium import spaces, wrappers

from mcts_gym import Agent
from mcts_gym.planners import UCT
from tests.toy_envs import NO_WARNINGS, Corridor, Menu, Scripted, run_episode

pytestmark = NO_WARNINGS
QUICK = UCT(simulations=60)


def refusal_of(env, **options):
    with pytest.raises(ValueError, match=r"\w") as refusal:
        Agent(env, QUICK, **options)
    return str(refusal.value)


class OldStep(Corridor):
    def step(self, action):
        return 0, 1.0, True, {}


class OldReset(Corridor):
    def reset(self):
        self.position = 0
        return 0


def at_most_one(env, action):
    if sum(action) > 1:
        raise RuntimeError("one switch at a time")
    return float(action[2])


def hidden_mask():
    env = Menu(spaces.Discrete(2))
    env.observation_space = spaces.Dict(action_mask=spaces.MultiBinary(2))
    return wrappers.FlattenObservation(env)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (OldStep, "OldStep.step follows the old Gym API"),
        (lambda: wrappers.TransformReward(OldStep(), abs), "OldStep.step follows the old Gym API"),
        (lambda: wrappers.TimeLimit(OldReset(), 9), "OldReset.reset follows the old Gym API"),
        (lambda: Scripted(lambda e, a: np.array([a, 1.0])), "needs one number"),
        (lambda: Scripted(lambda e, a: None), "needs one number"),
        (lambda: Scripted(lambda e, a: np.nan), "reward for action"),
        (lambda: Scripted(at_most_one, action_space=spaces.MultiBinary(6)), "legal_actions="),
        (lambda: Menu(spaces.Discrete(2), mask=[1, 1, 1]), "has 2 entries, not 3"),
        (hidden_mask, "hides the action_mask"),
    ],
)
def test_what_is_no_cloning_problem_is_not_called_one(make, cause):
    text = refusal_of(make())
    assert cause in text
    assert "get_state" not in text


def test_the_remedies_for_illegal_actions_and_vector_rewards_work():
    switches = Scripted(at_most_one, action_space=spaces.MultiBinary(6))
    agent = Agent(switches, QUICK, seed=0, legal_actions=lambda env: np.eye(6, dtype=np.int8))
    assert run_episode(switches, agent) == 2
    summed = wrappers.TransformReward(Scripted(lambda e, a: np.array([a, 1.0])), np.sum)
    assert run_episode(summed, Agent(summed, QUICK, seed=0)) == 4


def test_a_bare_environment_with_an_old_reset_still_plans():
    env = OldReset()
    agent = Agent(env, QUICK, seed=0)
    assert agent.act(env.reset()) == Corridor.RIGHT


def test_randomness_that_cannot_be_seeded_is_refused():
    text = refusal_of(Scripted(lambda e, a: float(time.perf_counter_ns())))
    assert "does not continue as the original" in text
    assert "np_random" in text


def test_planning_before_a_reset_says_to_reset():
    env = Scripted(lambda e, action: e.prize * action, lambda e: setattr(e, "prize", 1.0))
    agent = Agent(env, QUICK, seed=0)
    with pytest.raises(gym.error.ResetNeeded, match=r"env\.reset\(\)"):
        agent.act()
    assert run_episode(env, agent) == 2


def test_a_reset_that_needs_options_puts_the_trial_off():
    class Ordered(Corridor):
        def reset(self, *, seed=None, options=None):
            self.reward = options["reward"]
            return 0, {}

        def step(self, action):
            return 0, self.reward, True, False, {}

    for reward in (1.0, [1.0, 2.0]):
        env = Ordered()
        agent = Agent(env, QUICK)
        env.reset(options={"reward": reward})
        if reward == 1:
            assert agent.plan().value == 1
    with pytest.raises(ValueError, match="needs one number"):
        agent.plan()


class Reporting(gym.Wrapper):
    def __init__(self, env):
        super().__init__(env)
        self.outbox, self.steps = queue.SimpleQueue(), 0

    def step(self, action):
        self.outbox.put(action)
        return super().step(action)


def test_a_wrapper_that_cannot_be_copied_can_be_skipped_unless_it_is_read():
    env = Reporting(Corridor())
    assert "skip_wrappers=[Reporting]" in refusal_of(env)
    assert run_episode(env, Agent(env, QUICK, seed=0, skip_wrappers=[Reporting])) == 10
    assert env.outbox.qsize() == 4
    reader = wrappers.TransformReward(env, lambda reward: reward - env.steps)
    assert "out of skip_wrappers" in refusal_of(reader, skip_wrappers=[Reporting])


def test_a_step_that_would_wait_for_a_thread():
    env = Scripted(lambda e, action: e.answers.get(), answers=queue.Queue())
    assert "waits for another thread" in refusal_of(env)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"ignore": ["positon"]}, "Did you mean 'position'"),
        ({"legal_actions": lambda env: [2]}, "legal_actions listed 2"),
        ({"legal_actions": lambda env: [True, False]}, "flatnonzero"),
        ({"legal_actions": lambda env: None}, "legal_actions returned None"),
        ({"legal_actions": lambda env: env.nothing}, "nothing"),
        ({"max_bytes": 0}, "max_bytes must be"),
    ],
)
def test_bad_options(options, cause):
    assert cause in refusal_of(Corridor(), **options)


@pytest.mark.parametrize("options", [{"ignore": [3]}, {"legal_actions": [0]}, {"resample": 1}])
def test_options_of_the_wrong_type(options):
    with pytest.raises(TypeError, match=f"{next(iter(options))} must be"):
        Agent(Corridor(), QUICK, **options)


def test_a_step_that_needs_a_picture():
    env = Scripted(lambda e, action: e.walls.get_at((0, 0))[0], walls=pygame.Surface((2, 2)))
    assert "Scripted.walls: a clone draws nothing" in refusal_of(env)
