import contextlib
import dataclasses
import inspect
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from sb3_contrib.common.maskable.evaluation import evaluate_policy as evaluate_maskable
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecNormalize

from mcts_gym import Agent, ForesightWarning
from mcts_gym.options import AgentOptions
from mcts_gym.planners import (
    ARTDP,
    LIL,
    PGID,
    UCT,
    AlphaBeta,
    GraphSearch,
    MinimaxMonteCarlo,
    MonteCarlo,
    RandomPlay,
    SparseSampling,
)
from tests.toy_envs import Corridor, Menu, run_episode, uncompiled, without_fork

QUICK = UCT(simulations=100)


def mean_return(name, planner, episodes, **options):
    env = gym.make(name, **options)
    agent = Agent(env, planner, seed=0)
    return np.mean([run_episode(env, agent, seed) for seed in range(episodes)])


def test_classic_environments_with_only_a_budget():
    assert mean_return("CartPole-v1", UCT(simulations=200), 1, max_episode_steps=150) == 150
    assert mean_return("CliffWalking-v1", GraphSearch(steps=5000), 1) == -13


@pytest.mark.long
def test_toy_text_with_only_a_budget():
    assert mean_return("Taxi-v4", GraphSearch(steps=5000), 100) >= 7
    assert mean_return("FrozenLake-v1", GraphSearch(steps=5000), 200) >= 0.64


@uncompiled()
def test_a_certified_planner_acts_from_the_second_seat():
    options = {"means": [[0.9, 0.0]], "seat": 1}
    assert mean_return("mcts_gym/BernoulliTree-v0", LIL(epsilon=0.2, delta=0.1), 5, **options) == 0


@uncompiled()
def test_each_new_tree_is_planned_in():
    env = gym.make("mcts_gym/BernoulliTree-v0", tree_seed=None)
    with pytest.warns(ForesightWarning, match="draws a tree"):
        agent, models = Agent(env, QUICK), []
    for seed in range(2):
        env.reset(seed=seed)
        models.append(agent.model)
    assert models[0] is not models[1] is env.unwrapped.model


@without_fork()
def test_evaluate_policy_with_and_without_masks():
    env = Monitor(Corridor())
    assert evaluate_policy(Agent(env, QUICK, seed=0), env, 3) == (10, 0)
    game = Monitor(gym.make("mcts_gym/Clobber-v0", rows=4, columns=4))
    game.reset(seed=0)  # The random opponent wins one game in 170.
    assert evaluate_maskable(Agent(game, AlphaBeta(), seed=0), game, 5) == (1, 0)
    nested = Monitor(Menu(spaces.Discrete(3)))
    nested = gym.wrappers.FilterObservation(nested, ["turn"])
    assert evaluate_policy(Agent(nested, QUICK, seed=0), nested, 2) == (6, 0)


@without_fork()
def test_stable_baselines_vectors():
    envs = DummyVecEnv([lambda n=n: Monitor(Corridor(4)) for n in range(3)])
    assert evaluate_policy(Agent(envs, QUICK, seed=0), envs, 6) == (10, 0)
    poles = VecNormalize(DummyVecEnv([lambda: gym.make("CartPole-v1")] * 2))
    assert Agent(poles, QUICK).predict(poles.reset())[0].shape == (2,)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
@without_fork()
def test_predict_follows_automatic_resets(mode):
    envs = gym.vector.SyncVectorEnv([Corridor] * 2, autoreset_mode=mode)
    agent, (observations, _), rewards = Agent(envs, QUICK, seed=0), envs.reset(seed=0), []
    for _ in range(15):
        observations, reward, *_ = envs.step(agent.predict(observations)[0])
        rewards += list(reward[reward != 0])
    assert rewards == [10] * 6


@pytest.mark.filterwarnings("ignore:.*fork")
def test_vectors_out_of_reach_are_refused():
    for envs in (gym.vector.AsyncVectorEnv([Corridor]), SubprocVecEnv([Corridor], "fork")):
        with pytest.raises(ValueError, match="out of reach"):
            Agent(envs, QUICK)
        envs.close()
    clipped = gym.wrappers.vector.ClipReward(gym.vector.SyncVectorEnv([Corridor]), 0, 1)
    with pytest.raises(ValueError, match="whole batch"):
        Agent(clipped, QUICK)


@pytest.mark.parametrize("name", ["CartPole-v1", "Taxi-v4", "mcts_gym/Sailing-v0"])
@pytest.mark.parametrize("binds_first", [True, False])
@pytest.mark.parametrize("clone", [True, False])
@without_fork()
def test_another_environments_observation_is_an_error(name, binds_first, clone):
    env = gym.make(name)
    agent = Agent(env, RandomPlay(), clone=clone) if binds_first else None
    own, _ = env.reset(seed=0)
    agent = agent or Agent(env, RandomPlay(), clone=clone)
    assert agent.predict(own)[0].shape == ()
    with pytest.raises(ValueError, match="not the bound environment's"):
        agent.predict(gym.make(name).reset(seed=1)[0])


@uncompiled()
def test_a_callers_mask_is_obeyed():
    env = gym.make("mcts_gym/BernoulliTree-v0", means=[0, 0.5, 1])
    agent = Agent(env, QUICK, seed=0)
    assert agent.predict(env.reset(seed=0)[0], action_masks=np.array([True, True, False]))[0] == 1
    with pytest.raises(ValueError, match="allows none"):
        agent.act(action_masks=[0, 0, 0])


def test_before_and_after_an_episode():
    env = gym.make("CartPole-v1", max_episode_steps=1)
    agent = Agent(env, QUICK)
    with pytest.raises(gym.error.ResetNeeded):
        agent.plan()
    run_episode(env, agent)
    with pytest.raises(ValueError, match="episode is over"):
        agent.plan()


@pytest.mark.parametrize(
    "kind",
    [UCT, MonteCarlo, GraphSearch, ARTDP, PGID, MinimaxMonteCarlo, SparseSampling, AlphaBeta],
)
@pytest.mark.parametrize(("limit", "best"), [(1, Corridor.STOP), (2, Corridor.RIGHT)])
@without_fork()
def test_an_evaluator_pays_at_a_cut_off_but_not_after_the_time_limit(kind, limit, best):
    env = gym.wrappers.TimeLimit(Corridor(), limit)
    agent = Agent(env, kind(simulations=50, horizon=1, evaluator=lambda state: 10.0), seed=0)
    env.reset(seed=0)
    assert agent.plan().action == best


@pytest.mark.parametrize(
    "planner", [UCT(rollout_steps=5), MonteCarlo(rollout_steps=5), GraphSearch()], ids=repr
)
def test_a_table_of_values_does_not_pay_after_the_time_limit(planner):
    env = gym.make("FrozenLake-v1", is_slippery=False, max_episode_steps=1)
    agent = Agent(env, dataclasses.replace(planner, evaluator=np.ones(16)), seed=0)
    env.reset(seed=0)
    assert agent.plan().value == 0


@pytest.mark.parametrize("name", ["mcts_gym/Sailing-v0", "CartPole-v1", "mcts_gym/PGame-v0"])
@pytest.mark.parametrize("clone", [True, False])
@without_fork()
def test_a_reused_tree_has_the_real_root_and_stays_bounded(name, clone):
    env, planner = gym.make(name), UCT(simulations=100, solver=False, horizon=20)
    agent, inherited = Agent(env, planner, seed=0, reuse=True, clone=clone), []
    for seed in range(2):
        env.reset(seed=seed)
        for step in range(7):
            # The other two show that compiled trees are reused, for one player and for two.
            with uncompiled() if "Sailing" in name else contextlib.nullcontext():
                decision, worker = agent.plan(), agent.tree._shown
            assert worker.node_of(agent.state, 0) == worker.root
            assert set(decision.visits) == set(agent.model.legal_actions(agent.state))
            assert worker.tree.used.nodes <= 2 * 100 + 1
            inherited.append(sum(decision.visits.values()) - 100)
            env.step(
                min(decision.visits, key=decision.visits.get) if step == 3 else decision.action
            )
    assert (inherited[0], inherited[7]) == (0, 0)
    assert np.mean(inherited) > 3


def test_any_planner_can_remember_within_an_episode():
    class Counting:
        can_reuse = True

        def plan(self, model, state, *, seed=None):
            return QUICK.plan(model, state, seed=seed)

        def search(self, model, state, *, seed=None, reuse=None):
            moves = reuse.moves + 1 if reuse else 1
            return SimpleNamespace(decision=self.plan(model, state, seed=seed), moves=moves)

    env, counts = gym.make("CartPole-v1"), []
    agent = Agent(env, Counting(), seed=0, reuse=True)
    for seed in range(2):
        env.reset(seed=seed)
        for _ in range(3):
            env.step(agent.act())
            counts.append(agent.tree.moves)
    assert counts == [1, 2, 3, 1, 2, 3]


def test_bad_arguments():
    with pytest.raises(TypeError, match="such as UCT"):
        Agent(Corridor(), UCT)
    with pytest.raises(TypeError, match=r"gym\.make"):
        Agent("CartPole-v1", QUICK)
    with pytest.raises(ValueError, match="needs UCT"):
        Agent(Corridor(), MonteCarlo(), reuse=True)
    with pytest.raises(ValueError, match="ActionWrapper"):
        Agent(Menu(spaces.Text(3)), QUICK)


def test_the_signature_has_each_option_with_its_default():
    parameters = inspect.signature(Agent).parameters
    defaults = {name: parameters[name].default for name in list(parameters)[3:]}
    assert defaults == dataclasses.asdict(AgentOptions())
