"""One decision on several processes or threads."""

import gc
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import cloudpickle
import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from pettingzoo.classic import tictactoe_v3

from mcts_gym import Agent
from mcts_gym.experiments import compare, guided
from mcts_gym.experiments.trials import runner
from mcts_gym.planners import ICEM, UCT, Auto, GraphSearch, Gumbel, MonteCarlo

PRICES = {"best": 0}
UNSET = object()


class Shop(gym.Env, gym.utils.EzPickle):
    """One action pays 1, by way of all that plain pickling would get wrong."""

    action_space, observation_space = Discrete(4), Box(-np.inf, np.inf, (2,), np.float64)
    bonus = 0.0

    def __init__(self):
        gym.utils.EzPickle.__init__(self)
        self.lock, self.mode, self.base = threading.Lock(), UNSET, 0.0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.numbers = np.zeros(2)
        self.day = self.numbers[:1]
        return self.numbers.copy(), {}

    def step(self, action):
        assert self.mode is UNSET
        with self.lock:
            self.day += 1
        self.numbers[1] = self.np_random.normal()
        reward = self.base + self.bonus + (action == PRICES["best"])
        return self.numbers.copy(), reward, self.numbers[0] >= 12, False, {}


def processes_of(agent):
    return [each._process for each in agent._pool._workers]


def started(env, planner, workers=2, **options):
    agent = Agent(env, planner, seed=0, workers=workers, **options)
    env.reset(seed=0)
    return agent


def test_every_planner_spends_its_total_and_workers_follow_each_change(monkeypatch):
    env = Shop()
    agent = started(env, UCT(steps=10), reuse=False)
    planners = [kind(steps=401, horizon=1) for kind in (UCT, MonteCarlo, ICEM, Auto)]
    for best, agent.planner in enumerate(planners):
        monkeypatch.setitem(PRICES, "best", best)
        monkeypatch.setattr(Shop, "bonus", 10.0 * best)
        env.base = 100.0 * best
        env.step(agent.act())
        decision = agent.decision
        assert (decision.action, decision.value) == (best, pytest.approx(110 * best + 1))
        assert decision.steps == 401
    assert len(processes_of(agent)) == 1


@pytest.mark.parametrize("clone", [True, False], ids=["processes", "threads"])
def test_a_seed_and_the_number_of_workers_fix_the_decisions(clone):
    def decisions():
        env, found = gym.make("CartPole-v1"), []
        agent = started(env, Auto(steps=1_500), clone=clone)
        for _ in range(3):
            env.step(agent.act())
            found.append(agent.decision)
        assert len(processes_of(agent)) == clone
        return found

    first = decisions()
    assert first == decisions()
    assert [each.steps for each in first] == [1_500] * 3


@pytest.mark.parametrize("workers", [2, 3])
@pytest.mark.parametrize("budget", [{"steps": n} for n in (1, 2, 7, 333)] + [{"simulations": 5}])
@pytest.mark.parametrize("kind", [UCT, MonteCarlo, ICEM, Auto])
def test_any_count_is_the_total(kind, budget, workers):
    decision = started(gym.make("CartPole-v1"), kind(**budget), workers).plan()
    ((unit, count),) = budget.items()
    assert (getattr(decision, unit), decision.stopped_by) == (count, unit)


def test_sequences_that_are_played_apart_have_common_random_numbers():
    class Noisy(Shop):
        def step(self, action):
            observation, reward, *rest = super().step(action)
            return observation, reward + 100 * observation[1], *rest

    env = Noisy()
    agent = started(env, ICEM(steps=900, horizon=3))
    for _ in range(6):
        assert agent.act() == 0
        env.step(0)


def test_each_worker_keeps_its_tree_and_takes_the_mask_and_the_policy():
    agent = started(Shop(), UCT(simulations=200, horizon=4), reuse=True)
    agent.plan()
    assert sum(agent.plan().visits.values()) == 400
    agent.planner = Auto(steps=300, policy=lambda observation: 2)
    agent._searches.clear()
    assert agent.act(action_masks=[False, False, True, False]) == 2


def test_a_game_and_a_simulator_are_sent_as_they_stand():
    game = tictactoe_v3.env()
    agent = started(game, UCT(simulations=200))
    for move in (0, 3, 1, 4):
        agent.act()
        game.step(move)
    assert agent.act() == 2

    env = gym.make("InvertedPendulum-v5")
    agent = started(env, ICEM(steps=200, horizon=10))
    assert agent.plan().value == 10
    env.unwrapped.set_state(np.array([0, 0.3]), np.zeros(2))
    assert agent.plan().value == 0
    env.reset(seed=0)
    env.unwrapped.model.opt.gravity[0] = 1e4
    assert agent.plan().value == 0


def test_a_workers_clone_that_proves_incomplete_starts_the_search_again():
    class Late(Shop):
        def __init__(self):
            super().__init__()
            self.parent, self.debts = os.getpid(), []

        def step(self, action):
            observation, reward, *rest = super().step(action)
            if self.base and os.getpid() != self.parent:
                self.debts.append(1)
            return observation, reward - (len(self.debts) > 1), *rest

    env = Late()
    agent = started(env, MonteCarlo(simulations=40, horizon=1))
    agent.plan()
    env.base = 1.0
    assert agent.plan().values == {0: 2, 1: 1, 2: 1, 3: 1}


class Fragile(Shop):
    def __init__(self):
        super().__init__()
        self.parent, self.fault = os.getpid(), None

    def step(self, action):
        if self.fault == "error" and os.getpid() != self.parent:
            raise KeyError("no such shelf")
        if self.fault == "death" and os.getpid() != self.parent:
            os._exit(3)
        return super().step(action)


def test_a_workers_error_or_death_is_reported_and_the_agent_goes_on():
    env = Fragile()
    agent = started(env, UCT(steps=100, horizon=1))
    agent.plan()
    for fault, kind, message in (
        ("error", KeyError, "no such shelf"),
        ("death", ChildProcessError, "exit code 3"),
    ):
        (process,), env.fault = processes_of(agent), fault
        with pytest.raises(kind, match=message) as raised:
            agent.plan()
        assert raised.traceback  # It holds the worker, which has been stopped all the same.
        assert process.poll() is not None
        env.fault = None
        assert agent.act() == 0
    (process,) = processes_of(agent)
    process.kill()
    process.wait()
    assert agent.plan().steps == 100

    (process,) = processes_of(agent)
    assert "_pool" not in vars(pickle.loads(pickle.dumps(agent)))
    del agent, raised
    gc.collect()
    assert process.poll() is not None


MODULE = """
import logging, os
import gymnasium as gym
import shop_settings

logging.FileHandler(os.path.join(os.path.dirname(__file__), "run.log"), "w").close()

class Rule:
    pays = 1

class Env(gym.Env):
    action_space = observation_space = gym.spaces.Discrete(1)
    def __init__(self):
        self.settings = shop_settings
    def reset(self, *, seed=None, options=None):
        self.day = 0
        return 0, {}
    def step(self, action):
        self.day += 1
        reward = self.price() + Rule.pays + self.settings.TAX + int(os.environ.get("SHOP_TIP", 0))
        return 0, reward if self.day < 99 else -1000, False, False, {}
    def price(self):
        return 1
"""


@pytest.fixture
def shop_module(tmp_path, monkeypatch):
    (tmp_path / "shop_settings.py").write_text("TAX = 1")
    (tmp_path / "shop_module.py").write_text(MODULE)
    monkeypatch.syspath_prepend(tmp_path)
    yield __import__("shop_module")
    del sys.modules["shop_module"], sys.modules["shop_settings"]


def test_importing_harms_no_file_and_patches_are_followed(shop_module, tmp_path):
    (tmp_path / "run.log").write_text("precious")
    agent = started(shop_module.Env(), MonteCarlo(simulations=4, horizon=1))
    assert agent.plan().value == 3
    assert (tmp_path / "run.log").read_text() == "precious"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(shop_module.Env, "price", lambda env: 10)
        patch.setattr(shop_module, "Rule", type("Other", (), {"pays": 100}))
        patch.setattr(shop_module.shop_settings, "TAX", 1_000)
        patch.setenv("SHOP_TIP", "10000")
        assert agent.plan().value == 11_110
    assert agent.plan().value == 3
    assert processes_of(agent)


def test_a_file_that_was_edited_since_its_import_is_not_planned_in(shop_module, tmp_path):
    (tmp_path / "shop_module.py").write_text(MODULE.replace("-1000", "+10000"))
    agent = started(shop_module.Env(), MonteCarlo(simulations=4, horizon=99))
    with pytest.warns(UserWarning, match="shop_module.Env.step has been edited"):
        assert agent.plan().value == 3 * 98 - 1000


def test_a_tabulated_network_keeps_its_network_for_a_clone():
    env = gym.make("FrozenLake-v1")
    planner = guided(UCT(simulations=8), lambda o: (np.ones(len(o)), np.ones((len(o), 4))), env)
    assert pickle.loads(cloudpickle.dumps(planner)).evaluator.heuristic


SCRIPT = """
import os, time
import gymnasium as gym
from mcts_gym import Agent
from mcts_gym.planners import UCT

PARENT, best = os.getpid(), 1

class Env(gym.Env):
    action_space = observation_space = gym.spaces.Discrete(2)
    def reset(self, *, seed=None, options=None):
        return 0, {}
    def step(self, action):
        if best < 0 and os.getpid() != PARENT:
            time.sleep(60)
        self.paid = float(action == best)
        return 0, 0.0, False, False, {}

env = gym.wrappers.TransformReward(Env(), lambda _: env.unwrapped.paid)
agent = Agent(env, UCT(steps=20, horizon=1), workers=2)
for best in (1, 0):
    print(agent.plan().values[best], flush=True)
print(agent._pool._workers[0]._process.pid, flush=True)
best = -1
agent.plan()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="It reads /proc.")
def test_a_script_needs_no_guard_and_a_busy_worker_ends_with_it():
    with subprocess.Popen([sys.executable, "-c", SCRIPT], stdout=subprocess.PIPE) as script:
        *values, worker = (float(script.stdout.readline()) for _ in range(3))
        time.sleep(0.3)
        script.send_signal(signal.SIGKILL)
    assert values == [1, 1]

    def is_running():
        try:
            return "zombie" not in Path(f"/proc/{worker:.0f}/status").read_text()
        except OSError:
            return False

    deadline = time.monotonic() + 20
    while is_running() and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not is_running()


class Local(Shop):
    def step(self, action):
        observation, reward, *rest = super().step(action)
        return observation, reward + os.getpid(), *rest


@pytest.mark.filterwarnings("ignore::mcts_gym.CloneWarning", "ignore::mcts_gym.ForesightWarning")
@pytest.mark.parametrize(
    ("make", "fault"),
    [(Local, "does not step as this process's does"), (lambda: gym.make("LunarLander-v3"), "b2")],
)
def test_what_workers_cannot_simulate_is_planned_in_one_process_with_a_warning(make, fault):
    agent = started(make(), UCT(steps=30, horizon=2))
    with pytest.warns(UserWarning, match=f"workers has no effect.*{fault}"):
        assert agent.plan().steps == 30
    assert agent.plan().steps == 30
    assert not processes_of(agent)


@pytest.mark.parametrize(
    ("planner", "options", "message"),
    [
        (GraphSearch(), {}, "cannot share a decision"),
        (Gumbel(), {}, "cannot share a decision"),
        (UCT(threads=2), {}, "takes the place of threads"),
        (UCT(), {"workers": 0}, "workers must be"),
        (UCT(), {"full_state": False}, "particles cannot be sent"),
    ],
)
def test_what_cannot_take_workers_is_refused(planner, options, message):
    with pytest.raises(ValueError, match=message):
        Agent(Shop(), planner, **{"workers": 2} | options)


def test_threads_that_can_have_no_effect_are_warned_of():
    with pytest.warns(UserWarning, match="threads has no effect.*workers="):
        started(Shop(), UCT(steps=10, threads=2), workers=1).plan()


@pytest.mark.parametrize(("jobs", "expected"), [(-1, 4), (6, 4), (3, 3)])
def test_compare_gives_workers_to_those_that_take_them_and_fits_its_jobs(
    monkeypatch, jobs, expected
):
    used, run = [], runner._run_with_joblib
    monkeypatch.setattr(runner, "usable_cores", lambda: 9)
    monkeypatch.setattr(
        runner, "_run_with_joblib", lambda n, calls: used.append(n) or run(1, calls)
    )
    agents = ["uct:steps=20", "graph-search:steps=20"]
    results = compare("FrozenLake-v1", agents, episodes=2, workers=2, jobs=jobs)
    assert set(used) == {expected}
    assert [row["episodes"] for row in results.summary] == [2, 2]
