"""Stable-Baselines3's MLPs inside a compiled search, against PyTorch."""

import runpy
from pathlib import Path
from typing import NamedTuple

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from mcts_gym import Agent, CompiledModel, make_env
from mcts_gym.envs import ClobberEnv, ClobberModel
from mcts_gym.experiments import Policy, compare, guided
from mcts_gym.experiments.policies.mlps import mlps_of
from mcts_gym.experiments.policies.observer import EnvObserver
from mcts_gym.experiments.running import benchmark
from mcts_gym.guidance.heuristics import Heuristics
from mcts_gym.guidance.mlp import tanh
from mcts_gym.model.description import describe
from mcts_gym.planners import UCT
from mcts_gym.runtime.batch_evaluator import observations
from mcts_gym.runtime.planner import engine_for
from mcts_gym.runtime.tables import States

CONNECT_FOUR = runpy.run_path(str(Path(__file__).parents[2] / "examples/connect_four.py"))["model"]


def clobber(**options):
    return gym.make("mcts_gym/Clobber-v0", rows=4, columns=5, **options)


class Counter(NamedTuple):
    def action_count(self, state):
        return 2

    def step(self, state, action, rng):
        return (state[0] + action, state[1] * 0.5, state[2] + 1.0), 0.0, False


class Unspeakable(Counter):
    def observe(self, state):
        return np.array([len(format(state[0], "b"))], np.float32)  # Numba has no `format`.


def counter(rules):
    start = (0, np.ones((2, 2), np.float32), 0.5)
    return make_env(CompiledModel(rules, initial_state=start, action_space=spaces.Discrete(2)))


def visited(env, steps=12):
    """States of random play, each with the environment's own observation."""
    agent, rng, over = Agent(env, UCT()), np.random.default_rng(0), True
    env.action_space.seed(0)
    for _ in range(steps):
        if over:
            observation, info = env.reset(seed=int(rng.integers(99)))
        yield agent.model, agent.state, observation
        mask = {"mask": info["action_mask"]} if "action_mask" in info else {}
        observation, _, over, _, info = env.step(env.action_space.sample(**mask))


@pytest.mark.parametrize(
    "make",
    [
        lambda: gym.make("mcts_gym/Sailing-v0"),
        lambda: gym.make("mcts_gym/Clobber-v0", opponent=None),
        lambda: gym.make("mcts_gym/Amazons-v0", opponent=None),
        lambda: gym.make("mcts_gym/PGame-v0", branching=3, depth=5),
        lambda: gym.make("mcts_gym/BernoulliTree-v0", opponent=None),
        lambda: gym.make("Acrobot-v1"),
        lambda: gym.make("Pendulum-v1"),
        lambda: make_env(CONNECT_FOUR, opponent=None),
        lambda: counter(Counter()),
    ],
)
def test_compiled_observations_are_the_environments(make):
    env = make()
    view = EnvObserver(env)
    assert view.compiled_rules is type(view.model.rules)
    for model, state, observation in visited(env):
        engine = engine_for(describe(model), state, np.random.default_rng(0), Heuristics())
        engine.sim.store(column := engine.column(States, 1), 0, engine.sim.root)
        found = observations(engine, column, np.zeros(1, np.int64), env.observation_space)
        assert found[0] == pytest.approx(observation, abs=1e-5)


class Mirrored(ClobberEnv):
    def observe(self, state):
        return super().observe(state)[::-1].copy()


@pytest.mark.parametrize(
    "make",
    [
        lambda: Mirrored(3, 3),
        lambda: gym.wrappers.TransformObservation(clobber(), lambda seen: 1 - seen, None),
        lambda: counter(Unspeakable()),
    ],
)
def test_any_other_observation_is_made_in_python(make):
    env = make()
    view = EnvObserver(env)
    assert view.compiled_rules is None
    for _, state, observation in visited(env):
        assert (view.observe([state]) == observation).all()


def heuristic(sim, weights):
    row = sim.prior_weights(sim.root)
    for index in range(sim.action_count(sim.root)):
        action = sim.action_at(sim.root, index)
        weights[action] = sim.prior_weight(row, sim.root, action)
    return sim.evaluate(sim.root, 0)


def scrambled(kind, make, **options):
    """With weights and statistics far from their first values."""
    envs = VecNormalize(DummyVecEnv([make]), clip_obs=2.0)
    envs.obs_rms.update(
        np.random.default_rng(0).normal(0.1, 0.3, (9, *envs.observation_space.shape))
    )
    envs.ret_rms.var = 9.0
    model = kind(options.pop("policy", "MlpPolicy"), envs, seed=0, **options)
    for parameter in model.policy.parameters():
        torch.nn.init.normal_(parameter, std=0.2)
    return model, envs


@pytest.mark.parametrize(
    ("kind", "make", "options"),
    [
        (MaskablePPO, clobber, {}),
        (PPO, lambda: clobber(seat=1), {"net_arch": {"pi": [], "vf": [7, 9, 5]}}),
        (DQN, clobber, {}),
        (A2C, lambda: gym.make("CartPole-v1"), {"activation_fn": torch.nn.ReLU}),
    ],
)
def test_outputs_equal_pytorchs(kind, make, options):
    (learner, envs), env = scrambled(kind, make, policy_kwargs=options), make()
    planner, network = guided(UCT(), learner, env), learner.policy.requires_grad_(False)
    for model, state, observation in visited(env):
        engine = engine_for(
            describe(model), state, np.random.default_rng(0), planner._heuristics(describe(model))
        )
        assert engine.compiled
        assert not engine.heuristics.batched()
        value = engine.run(heuristic, engine.sim, weights := np.zeros(env.action_space.n))
        seen = torch.as_tensor(envs.normalize_obs(observation[None]))
        legal = model.legal_actions(state)
        if kind is DQN:
            expected, probabilities = (
                network.q_net(seen).max(),
                np.full(len(legal), 0.1 / len(legal)),
            )
            probabilities[network.q_net(seen)[0, legal].argmax()] += 0.9
        else:
            expected = network.predict_values(seen)
            probabilities = network.get_distribution(seen).distribution.probs[0, legal].numpy()
        side = 1 - 2 * getattr(env.unwrapped, "seat", 0)
        assert value == pytest.approx(3 * side * expected.item(), rel=1e-4, abs=1e-5)
        assert weights[legal] / weights.sum() == pytest.approx(
            probabilities / probabilities.sum(), rel=1e-4
        )


def test_tanh():
    points = np.linspace(-30, 30, 2_001)
    assert [tanh(x) for x in points] == pytest.approx(np.tanh(points), abs=1e-8)


class Doubtful(ActorCriticPolicy):
    def predict_values(self, obs):
        return super().predict_values(obs) / 2


class Clamped(FlattenExtractor):
    """It differs only on observations that a test of a few would not meet."""

    def forward(self, observations):
        return super().forward(observations).clamp(-50, 50)


def test_a_network_with_a_hook_or_a_patched_method_is_not_copied():
    policies = [Policy(PPO("MlpPolicy", "CartPole-v1")) for _ in range(3)]
    hooked, patched = (each.model.policy.features_extractor for each in policies[1:])
    hooked.register_forward_hook(lambda module, given, result: result.clamp(-50, 50))
    patched.forward = lambda observations: observations.clamp(-50, 50)
    assert [mlps_of(each, 2) is None for each in policies] == [False, True, True]


@pytest.mark.parametrize(
    "options",
    [
        {"policy": Doubtful},
        {"policy_kwargs": {"activation_fn": torch.nn.GELU}},
        {"policy_kwargs": {"features_extractor_class": Clamped}},
    ],
)
def test_a_network_that_a_copy_would_not_equal_is_batched(options):
    planner = guided(UCT(), scrambled(PPO, clobber, **options)[0], clobber())
    assert planner._heuristics(describe(ClobberModel(4, 5))).batched().keys() == {
        "evaluator",
        "prior",
    }


def test_a_whole_search_is_the_same_compiled_in_batches_of_one_and_in_python():
    learner, env, model = scrambled(MaskablePPO, clobber)[0], clobber(), ClobberModel(4, 5)
    learner.plays_both_seats = True  # Or ties among the other seat's actions would fall at random.
    inside = guided(UCT(simulations=200), learner, env)
    batched = guided(UCT(simulations=200), learner, env, batch_size=1)
    functions = {role: getattr(inside, role).__call__ for role in ("evaluator", "prior")}
    plain = UCT(simulations=200, discount=0.99, **functions)
    first, *others = (each.plan(model, model.initial_state()) for each in (inside, batched, plain))
    for other in others:
        assert other.visits == first.visits
        assert other.values == pytest.approx(first.values, abs=1e-4)


def test_a_guided_planner_can_enter_a_comparison(monkeypatch):
    monkeypatch.setattr(benchmark, "can_solve", lambda env: False)  # Solving takes seconds.
    planner = guided(UCT(simulations=20), scrambled(PPO, clobber)[0], clobber())
    results = compare("Clobber", [planner], env_options={"rows": 4, "columns": 5}, episodes=2)
    assert not results.failures


def test_refusals():
    learner, model = scrambled(PPO, clobber)[0], ClobberModel()
    with pytest.raises(ValueError, match="takes 41 numbers, but this problem's observations have"):
        guided(UCT(), learner, clobber()).plan(model, model.initial_state())
    with pytest.raises(ValueError, match="batch_size"):
        guided(UCT(), learner, clobber(), batch_size=0)
    for wrong in ("model.zip", learner.policy):
        with pytest.raises(TypeError, match="guided by a Stable-Baselines3 model"):
            guided(UCT(), wrong, clobber())
    with pytest.raises(ValueError, match="RecurrentPPO cannot guide"):
        guided(UCT(), RecurrentPPO("MlpLstmPolicy", clobber()), clobber())
