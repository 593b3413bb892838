"""Counters and logs do not tell states apart, and a search's memory is bounded."""

import collections
import pickle
import types

import gymnasium as gym
import numpy as np
import pytest

from mcts_gym import Agent
from mcts_gym.jit.states import stable_hash
from mcts_gym.planners import UCT, GraphSearch, UGapE
from tests.toy_envs import NO_WARNINGS, Scripted

pytestmark = NO_WARNINGS
SEARCH = GraphSearch(steps=300, horizon=60, discount=0.99)
REACHED = pytest.approx(0.99**29)  # With 300 calls, only if each of the 30 cells is one state.


class Hallway(gym.Env):
    action_space, observation_space = gym.spaces.Discrete(3), gym.spaces.Discrete(31)

    def __init__(self, keep_records):
        self.keep_records = keep_records

    def reset(self, *, seed=None, options=None):
        self.x = self.steps = self.total = 0
        self.log, self.stats = [], types.SimpleNamespace(calls=0)
        self.trail = []
        self.text, self.tally, self.history = "", collections.Counter([0]), {"x": []}
        return 0, {}

    def step(self, action):
        self.x = max(0, self.x + action - 1)
        return self.x, float(self.x == 30), self.x == 30, bool(self.keep_records(self, action)), {}


def only_writes(env, action):
    env.steps += 1
    env.total = 0.5 * action + env.total
    env.latest = (env.steps,)  # Passing it on is not reading it.
    env.trail = env.trail + [action]  # noqa: RUF005
    env.text += "step"
    env.tally[action] += 1
    if env.history:
        env.history["x"].append(env.x)
    env.stats.calls += 1
    env.log.append({"x": env.x})


def reads_them(env, action):
    only_writes(env, action)
    return env.steps % 1_000 == 999 or env.stats.calls * 2 > 900 or env.log[-1]["x"] < 0


def value_in(env, planner=SEARCH, steps_before=0, **options):
    agent = Agent(env, planner, seed=0, **options)
    env.reset(seed=0)
    for _ in range(steps_before):
        env.step(0)
    return agent.plan().value


@pytest.mark.parametrize("steps_before", [0, 300])
def test_what_nothing_reads_is_left_out_by_itself(steps_before):
    assert value_in(Hallway(only_writes), steps_before=steps_before) == REACHED


@pytest.mark.parametrize("steps_before", [0, 300])
def test_what_is_read_is_left_out_on_request(steps_before):
    assert value_in(Hallway(reads_them), steps_before=steps_before) < 0.1
    ignore = ["steps", "calls", "log", "latest"]
    assert value_in(Hallway(reads_them), steps_before=steps_before, ignore=ignore) == REACHED


def test_what_is_ignored_is_still_restored():
    def act(env, action):
        env.log.append(action)
        return float(len(env.log))

    env = Scripted(act, lambda e: setattr(e, "log", []), length=3)
    assert value_in(env, UCT(simulations=50), ignore="log") == 6


@pytest.mark.parametrize(
    "read",
    [
        lambda e: e.count,
        lambda e: len(e.log),
        lambda e: len(f"{e.count}") + 38,
        lambda e: np.array([e.count], float).sum(),
        lambda e: 40 * isinstance(e.count, int),
        lambda e: len(e.same_log),
        lambda e: e.table["count"],
        lambda e: len(pickle.loads(pickle.dumps(e.log))),
        lambda e: len(list.copy(e.log)),
    ],
)
def test_what_only_the_last_step_reads_is_not_left_out(read):
    def begin(env):
        env.count, env.log, env.table = 0, [], {"count": 0}
        env.same_log = env.log if "same_log" in read.__code__.co_names else None

    def act(env, action):
        env.count += 1
        env.table["count"] += 1
        env.log.append(action)
        try:
            return float(read(env)) if env.turn == 39 else 0.0
        except ArithmeticError:
            return 0.0

    assert value_in(Scripted(act, begin, length=40), UCT(simulations=4)) == 40


def test_a_counter_that_is_only_shown_is_read():
    def act(env, action):
        env.count += action
        return 0.0

    env = Scripted(act, lambda e: setattr(e, "count", 0), 99, show=lambda e: {"count": [e.count]})
    planner = UCT(simulations=9, horizon=1, evaluator=lambda state: state.observation["count"][0])
    assert value_in(env, planner) == 1


def size_of_a_state(env, steps_before):
    agent = Agent(env, UCT())
    env.reset(seed=0)
    for _ in range(steps_before):
        env.step(1)
    state = agent.model.sample(agent.state, 1, np.random.default_rng(0))[0]
    return len(pickle.dumps(state.snapshot))


@pytest.mark.parametrize("log", ["list", "dict", "array", "array of objects"])
def test_a_state_holds_only_what_is_new_in_a_long_log(log):
    def begin(env):
        logs = {"list": [{}], "dict": {}, "array": np.zeros(10**5)}
        env.log = logs.get(log, np.zeros(10**4, object))

    def act(env, action):
        if log == "list":
            env.log[-1]["next"] = action
            env.log.append({"turn": env.turn})
        else:
            env.log[env.turn] = env.turn + 0.5
        return float(len(env.log))

    assert size_of_a_state(Scripted(act, begin, length=0), steps_before=3_000) < 500


@pytest.mark.parametrize(
    "planner",
    [UCT(simulations=5_000), GraphSearch(steps=5_000), UGapE(epsilon=0.1, delta=0.1, horizon=12)],
    ids=repr,
)
def test_a_search_stops_at_its_cap_in_bytes(planner):
    def act(env, action):
        env.path = (*env.path, action)
        env.picture = np.full(10_000, hash(env.path) % 1_000, float)
        return 0.0

    env = Scripted(act, length=12, path=())
    agent = Agent(env, planner, seed=0, max_bytes=8_000_000)
    env.reset(seed=0)
    for _ in range(2):
        decision = agent.plan()
        assert (decision.stopped_by, decision.certified) == ("memory", False)
        # Each state holds 80 kB, and a copy to restore it from.
        assert 40 < decision.steps < 1_000


def test_a_counter_whose_type_is_asked_is_not_left_out():
    def act(env, action):
        env.count += 1
        return float(type(env.count) is int)

    assert value_in(Scripted(act, count=0), UCT(simulations=4)) == 2


def test_a_states_stable_hash_is_that_of_its_contents():
    """Python's own hash of text differs from one process to the next."""
    env = Scripted(lambda e, _: float(len(e.text)), text="some text")
    env.reset(seed=0)
    state = Agent(env, UCT()).state
    assert stable_hash(state) == stable_hash(stable_hash(state.snapshot))
