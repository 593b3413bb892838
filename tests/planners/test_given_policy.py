"""A planner that is given the user's own rule keeps to it, unless it finds something better."""

import gymnasium as gym
import numpy as np
import pytest

from mcts_gym import Agent, make_env
from mcts_gym.planners import ICEM, Auto
from tests.toy_envs import run_episode
from tests.toy_models import Scripted


class Battery(gym.Env):
    """Power is cheap for 12 steps and dear for the last 12. In between, it sells for little."""

    action_space = gym.spaces.Box(-1, 1, (1,))
    observation_space = gym.spaces.Box(0, 60, (2,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time, self.charge = 0, 0.0
        return np.zeros(2, np.float32), {}

    def step(self, action):
        bought = min(max(float(action[0]), -self.charge), 5 - self.charge)
        price = 1.0 if self.time < 12 else 4.0 if self.time >= 48 else 2.0 if bought > 0 else 0.5
        self.time, self.charge = self.time + 1, self.charge + bought
        return np.float32([self.time, self.charge]), -bought * price, self.time == 60, False, {}


def trader(observation):
    return np.float32([1 if observation[0] < 12 else -1 if observation[0] >= 48 else 0])


@pytest.mark.parametrize(
    "planner",
    [
        Auto(steps=600, policy=trader),
        ICEM(steps=600, rollout_policy=lambda state, rng: trader(state.observation)),
    ],
    ids=type,
)
@pytest.mark.long
def test_a_short_view_does_not_undo_the_best_rule(planner):
    env = Battery()
    assert run_episode(env, Agent(env, planner, seed=0)) == pytest.approx(15, abs=0.1)


def test_a_poor_rule_is_improved():
    def timid(observation):
        return trader(observation) * (observation[1] < 2 or observation[0] >= 48)

    env = Battery()
    assert run_episode(env, Agent(env, Auto(steps=600, policy=timid), seed=0)) > 12 > 2 * 3


def test_noise_alone_is_no_evidence_against_the_rule():
    heads, tails = [(0.5, "end", 1), (0.5, "end", 0)], [(0.5, "end", 0), (0.5, "end", 1)]
    coins = Scripted({"start": {"heads": heads, "tails": tails}})
    planner = Auto(steps=300, policy=lambda state: "tails")
    assert sum(planner.plan(coins, "start", seed=seed).action == "tails" for seed in range(20)) > 12


def test_predict_sees_the_wrappers_observations_and_masks():
    class Trained:
        def predict(self, observation, deterministic=False, action_masks=None):
            seen.append((observation.shape, deterministic, action_masks.tolist()))
            return np.array(1), None

    env, seen = gym.wrappers.FlattenObservation(gym.make("FrozenLake-v1")), []
    agent = Agent(env, Auto(steps=100, policy=Trained()), seed=0)
    agent.act(env.reset(seed=0)[0])
    assert seen
    assert all(each == ((16,), True, [True] * 4) for each in seen)


def test_what_is_no_policy_or_chooses_no_legal_action_is_refused():
    with pytest.raises(TypeError, match="function of the observation"):
        Auto(policy="rule")
    with pytest.raises(ValueError, match=r"chose 'c' in state 'start'.*\['a', 'b'\]"):
        Auto(steps=99, policy=lambda _: "c").plan(
            Scripted({"start": dict.fromkeys("ab", ("end", 0))}), "start"
        )


def test_predict_gets_the_mask_of_actions_that_are_listed_as_a_set():
    class Counter:
        action_space = gym.spaces.Discrete(3)

        def initial_state(self):
            return 0

        def legal_actions(self, state):
            return {0, 2}

        def sample(self, state, action, rng):
            return state + 1, 1.0, state == 2

    class Trained:
        def predict(self, observation, action_masks=None):
            seen.add(tuple(action_masks))
            return 2

    env, seen = make_env(Counter()), set()
    env.reset()
    Agent(env, Auto(steps=50, policy=Trained()), seed=0).act()
    assert seen == {(True, False, True)}
