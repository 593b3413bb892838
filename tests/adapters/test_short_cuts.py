"""A clone's short cuts must come to the same as playing it step by step."""

import os
import random
import time
import timeit
from types import ModuleType

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete, MultiDiscrete
from numpy.lib.stride_tricks import as_strided

from mcts_gym import Agent
from mcts_gym.cloning.model import EnvModel
from mcts_gym.cloning.snapshots.working_copy import WorkingCopy
from mcts_gym.planners import ICEM, UCT, GraphSearch, Gumbel, MonteCarlo


class Walk(gym.Env):
    """It pays a noisy position, and ends past 4. From `masked_from` on, only action 1 is legal."""

    observation_space = Box(-np.inf, np.inf, (1,), np.float64)

    def __init__(self, action_space, masked_from=None):
        self.action_space, self.masked_from = action_space, masked_from

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place, self.day = 0.0, 0
        return np.zeros(1), {}

    def step(self, action):
        assert self.action_space.contains(action)
        is_masked = self.masked_from is not None and self.day >= self.masked_from
        assert not is_masked or action == 1
        self.place += float(np.sum(action)) - 0.4 + self.np_random.normal(0, 0.1)
        self.day += 1
        will_mask = self.masked_from is not None and self.day >= self.masked_from
        info = {"action_mask": np.array([0, 1], np.int8)} if will_mask else {}
        ends = self.place > 4 and self.masked_from is None
        return np.array([self.place]), np.float32(self.place), ends, False, info


def decision_in(env, planner):
    agent = Agent(env, planner, seed=0)
    env.reset(seed=0)
    return agent.plan()


@pytest.mark.parametrize(
    "space", [Discrete(3, start=-1), MultiDiscrete([2, 3]), Box(-1, 1, (2, 2)), Box(0, 1, (20,))]
)
def test_sequences_earn_the_same_either_way(monkeypatch, space):
    planner = ICEM(steps=707, horizon=9, discount=0.9)
    quick = decision_in(Walk(space), planner)
    monkeypatch.setattr(EnvModel, "play_steps", None)
    assert quick == decision_in(Walk(space), planner)


def test_rollouts_longer_than_one_call_earn_the_same_on_average():
    decision = decision_in(Walk(Discrete(1)), MonteCarlo(steps=20_000, horizon=100, discount=0.99))
    days = np.arange(1, 101)
    assert decision.value == pytest.approx(-0.4 * days @ 0.99 ** (days - 1), rel=0.01)
    assert decision.simulations == 200


@pytest.mark.parametrize("kind", [ICEM, UCT])
def test_a_mask_that_no_trial_has_seen_is_obeyed(kind):
    assert decision_in(Walk(Discrete(2), masked_from=70), kind(steps=900, horizon=80)).steps == 900


class Corridor(gym.Env):
    """Each step pays its action. From day `first_draw` on, it adds what `draw` gives."""

    observation_space, action_space = Discrete(1), Discrete(2)

    def __init__(self, draw=None, first_draw=0):
        self.draw, self.first_draw = draw, first_draw

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.day = self.total = 0
        return 0, {}

    def step(self, action):
        noise = self.draw(self) if self.draw and self.day >= self.first_draw else 0
        self.day, self.total = self.day + 1, self.total + int(action)
        return 0, float(action + noise), False, False, {}


@pytest.fixture
def played(monkeypatch):
    """The actions of the steps that searches have really played, other than in rollouts."""
    actions, sample = [], EnvModel.sample

    def counted(self, state, action, rng):
        actions.append(action)
        return sample(self, state, action, rng)

    monkeypatch.setattr(EnvModel, "sample", counted)
    return actions


def late_decision(env, planner, played):
    """Plan after more days than the trial of a clone has played."""
    agent = Agent(env, planner, seed=0)
    env.reset(seed=0)
    for _ in range(40):
        env.step(0)
    agent.plan()  # It may start again, as the clone learns what steps change.
    played.clear()
    return agent.plan()


@pytest.mark.parametrize("kind", [UCT, Gumbel])
def test_a_deterministic_step_is_seldom_played_twice(monkeypatch, played, kind):
    planner = kind(simulations=300, horizon=6, rollout_steps=0)
    quick = late_decision(Corridor(), planner, played)
    assert len(played) < quick.steps / 5
    monkeypatch.setattr(EnvModel, "shows_all_draws", False)
    assert quick == late_decision(Corridor(), planner, played)
    assert len(played) == quick.steps


def test_a_fixed_table_remembers_no_steps(played):
    planner = UCT(simulations=300, horizon=6, rollout_steps=0, table_size=100)
    assert late_decision(Corridor(), planner, played).steps == len(played)


# The first are rarely other than 0, so that playing a few steps again would not show them.
DRAWS = {
    "its own generator": lambda env: env.np_random.random() < 0.001,
    "half of a word": lambda env: env.np_random.integers(1000) == 0,
    "a spawned generator": lambda env: env.np_random.spawn(1)[0].random() < 0.001,
    "NumPy's global generator": lambda env: np.random.random() < 0.001,
    "Python's global generator": lambda env: random.random() < 0.001,
    "a new generator": lambda env: np.random.default_rng().random() < 0.001,
    "the system": lambda env: os.urandom(2) == b"ab",
    "the clock": lambda env: time.time_ns() % 1009 == 0,
    "a clock by another name": lambda env: timeit.default_timer(),
}


@pytest.mark.parametrize("source", DRAWS)
def test_a_random_step_is_played_every_time(played, source):
    planner = UCT(simulations=300, horizon=6, rollout_steps=0)
    assert late_decision(Corridor(DRAWS[source], 40), planner, played).steps == len(played)


def test_a_normal_number_left_over_from_the_last_step_counts_as_a_draw(played):
    env = Corridor(lambda env: env.legacy.normal() > 3, 40)
    env.legacy = np.random.RandomState(0)
    planner = UCT(simulations=300, horizon=6, rollout_steps=0)
    assert late_decision(env, planner, played).steps == len(played)


class LazyModule(ModuleType):
    def __getattr__(self, name):
        raise (ImportError if name == "plot" else AttributeError)(name)


OPTIONAL = LazyModule("optional")


def test_a_lazy_import_that_fails_does_not_stop_an_agent(played):
    env = Corridor(lambda env: OPTIONAL.plot(), first_draw=1_000)
    assert late_decision(env, UCT(simulations=30, horizon=3), played).action == 1


class Shelves(gym.Env):
    """Each step restocks two shelves, and pays for the stock of the one chosen last, if any."""

    action_space, observation_space = Discrete(3), Discrete(1)

    def __init__(self, hold):
        self.hold = hold

    def reset(self, *, seed=None, options=None):
        shelves = [[4], [2]]
        self.shelves = np.array(shelves, object if "objects" in self.hold else int)
        self.shelves, self.shelf = (self.shelves if "view" in self.hold else shelves), None
        return 0, {}

    def step(self, action):
        shelf = self.shelves[self.shelf] if type(self.shelf) is int else self.shelf
        for each in self.shelves:
            each[0] = (each[0] + 1) % 5
        paid = 0.0 if shelf is None else float(shelf[0])
        shelves = as_strided(self.shelves) if self.hold == "view of a view" else self.shelves
        self.shelf = None if action == 2 else action if self.hold == "number" else shelves[action]
        return 0, paid, False, False, {}


@pytest.mark.parametrize("hold", ["number", "list", "view", "view of a view", "view of objects"])
def test_an_earlier_moves_states_play_the_same_in_this_moves_copy(monkeypatch, hold):
    def decisions():
        env = Shelves(hold)
        agent = Agent(env, GraphSearch(steps=40, horizon=12), seed=0)
        env.reset(seed=0)
        for _ in range(5):
            yield agent.plan()
            env.step(2)

    answers, can_restore = [], WorkingCopy.can_restore
    monkeypatch.setattr(
        WorkingCopy, "can_restore", lambda *both: answers.append(can_restore(*both)) or answers[-1]
    )
    quick = list(decisions())
    assert any(answers)
    monkeypatch.setattr(WorkingCopy, "can_restore", lambda *_: False)
    assert quick == list(decisions())
