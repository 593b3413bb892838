"""Searches that ask a network about many leaves at once."""

import time

import gymnasium as gym
import numpy as np
import pytest
import torch
from pettingzoo.classic import tictactoe_v3
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3 import SAC, TD3
from stable_baselines3.common.vec_env import DummyVecEnv

from mcts_gym import Agent, solve
from mcts_gym.experiments import compare, guided
from mcts_gym.guidance.table import all_states
from mcts_gym.planners import ICEM, UCT, Gumbel, MonteCarlo
from mcts_gym.planners.uct.tree import edges_of
from tests.toy_envs import Corridor
from tests.toy_models import Scripted, Uncompiled


class Oracle:
    """Exact values for the player to move, and a prior that leans to the best actions."""

    def __init__(self, env, lean=1.0):
        env, self.sizes, self.known = env.unwrapped, [], {}
        model, solution = env.model, solve(env.model)
        for state in all_states(model):
            prior = np.zeros(env.action_space.n)
            for action in model.legal_actions(state):
                prior[action] = 1 + lean * (solution.regret(state, action) < 1e-9)
            value = solution.value(state) * (1 - 2 * model.player(state)) if prior.any() else 0
            self.known[env.observe(state).tobytes()] = value, prior

    def __call__(self, observations):
        self.sizes.append(len(observations))
        values, priors = zip(*(self.known[each.tobytes()] for each in observations), strict=True)
        return values, priors


def tree(seed=0, depth=5):
    return gym.make("mcts_gym/PGame-v0", branching=4, depth=depth, tree_seed=seed, opponent=None)


@pytest.mark.parametrize("kind", [UCT, Gumbel])
def test_exact_values_give_perfect_play_from_both_seats(kind):
    for seed in range(6):
        model = (env := tree(seed)).unwrapped.model
        planner = guided(kind(simulations=40), Oracle(env, lean=0), env, batch_size=8)
        for state in map(model.state_after, ([], [0], [1], [2, 3])):
            action = planner.plan(Uncompiled(model), state, seed=seed).action
            assert solve(model).regret(state, action) == 0


def clobber():
    return gym.make("mcts_gym/Clobber-v0", rows=5, columns=6)


def noise(seen, actions=120):
    weights = np.random.default_rng(0).normal(size=(seen.shape[1], actions + 1))
    outputs = np.tanh(seen @ weights / 4)
    return outputs[:, 0], np.exp(outputs[:, 1:])


@pytest.mark.parametrize(("wrap", "simulations"), [(lambda m: m, 3_000), (Uncompiled, 400)])
def test_batches_are_full_and_leave_no_virtual_loss(wrap, simulations):
    env, asked = clobber(), []
    network = lambda seen: asked.append(seen) or noise(seen)  # noqa: E731
    planner, model = guided(UCT(simulations=simulations), network, env), env.unwrapped.model
    found = planner.search(wrap(model), model.initial_state(), seed=0)
    sizes, worker = [len(batch) for batch in asked], found._shown
    assert worker.engine.compiled == (wrap is not Uncompiled)
    assert found.decision.simulations == sum(found.decision.visits.values()) == simulations
    assert max(sizes) == 32
    assert len(sizes) < simulations / 10
    assert sum(sizes) <= simulations + 1  # Once for each leaf's value and prior, and the root's.
    nodes, edges = worker.tree.nodes, worker.tree.edges
    for node in range(1, worker.tree.used.nodes):
        below = sum(edges.visits[edge] for edge in edges_of(nodes, node))
        assert nodes.proven[node] or nodes.visits[node] == below + 1


def test_gumbel_waits_for_its_values_before_each_cut():
    model = (env := clobber()).unwrapped.model
    planner = Gumbel(simulations=64, horizon=1)
    single, batched = (
        guided(planner, noise, env, batch_size=size).plan(Uncompiled(model), model.initial_state())
        for size in (1, 32)
    )
    assert batched.visits == single.visits
    assert sorted(batched.visits.values()) == [1] * 8 + [3] * 4 + [7] * 2 + [15] * 2


@pytest.mark.parametrize(
    ("settings", "roles"),
    [
        ({}, ["rollout_policy"]),
        ({}, ["prior", "rollout_policy"]),
        ({"rollout_steps": 2}, ["evaluator", "prior", "rollout_policy"]),
    ],
)
def test_rollouts_of_a_perfect_policy_take_turns_and_find_exact_values(settings, roles):
    model = (env := tree(3, depth=6)).unwrapped.model
    oracle, solution = Oracle(env, lean=1e12), solve(model)
    planner = guided(Gumbel(simulations=4, **settings), oracle, env, roles=roles, batch_size=4)
    for state in map(model.state_after, ([], [0], [1], [2], [3])):
        values = planner.plan(Uncompiled(model), state, seed=0).values
        assert values == {a: solution.value(model.sample(state, a, None)[0]) for a in range(4)}
    assert np.median(oracle.sizes) == 4


@pytest.mark.parametrize("roles", [["evaluator"], ["prior"], ["evaluator", "rollout_policy"]])
@pytest.mark.parametrize("steps", [1, 7, 300])
def test_steps_are_never_exceeded(roles, steps):
    env = clobber()
    model, start = Uncompiled(env.unwrapped.model), env.unwrapped.model.initial_state()
    decision = guided(UCT(steps=steps), noise, env, roles=roles).plan(model, start, seed=0)
    assert decision.steps == steps
    assert decision.simulations == sum(decision.visits.values()) > 0


def test_the_solver_is_exact_in_batches():
    for seed in range(8):
        model = (env := tree(seed, depth=4)).unwrapped.model
        planner = guided(UCT(simulations=10**5), lambda s: noise(s, 4), env, batch_size=16)
        decision = planner.plan(Uncompiled(model), (0, 0), seed=0)
        assert (decision.stopped_by, decision.value) == ("solved", solve(model).value((0, 0)))


@pytest.mark.parametrize("planner", [UCT(simulations=60), Gumbel(simulations=60), MonteCarlo()])
@pytest.mark.parametrize("reuse", [False, True])
def test_on_a_clone(planner, reuse):
    """Only the network knows that the far end is worth the walk."""
    env, sizes = Corridor(length=1_000), []

    def network(positions):
        sizes.append(len(positions))
        return torch.full((len(positions), 1), 10.0, requires_grad=True), [[1, 1]] * len(positions)

    env.reset(seed=0)
    agent = Agent(env, guided(planner, network, env), seed=0, reuse=reuse and type(planner) is UCT)
    for _ in range(3):
        assert agent.act() == Corridor.RIGHT
        env.step(Corridor.RIGHT)
    assert agent.model_kind == "snapshot"
    assert sizes


@pytest.mark.parametrize(
    ("network", "message"),
    [
        (lambda seen: noise(seen)[0], r"must return \(values, priors\)"),
        (lambda seen: noise(seen)[::-1], r"values must have the shape \(1,\)"),
        (lambda seen: noise(seen, 7), r"priors must have the shape \(1, 120\)"),
        (lambda seen: (noise(seen)[0], None), "not None"),
        (lambda seen: (noise(seen)[0], -noise(seen)[1]), "apply a softmax"),
        (lambda seen: (noise(seen)[0] * np.nan, noise(seen)[1]), "network's value .* is nan"),
    ],
)
def test_wrong_answers(network, message):
    model = (env := clobber()).unwrapped.model
    with pytest.raises(ValueError, match=message):
        guided(UCT(), network, env).plan(Uncompiled(model), model.initial_state())


@pytest.mark.parametrize(("kind", "clone"), [(SAC, False), (TD3, True)])
def test_a_critic_values_icems_ends_and_an_actor_proposes(kind, clone):
    """With calls for only the actor's sequence, its value can be worked out with PyTorch alone."""
    env = gym.make("Pendulum-v1")
    learner = kind("MlpPolicy", env, seed=0, buffer_size=1, policy_kwargs={"net_arch": [16]})
    agent = Agent(env, guided(ICEM(steps=10, horizon=5), learner, env), clone=clone, seed=0)
    observation, _ = env.reset(seed=0)
    decision, expected = agent.plan(), 0.0
    for step in range(5):
        action = learner.predict(observation, deterministic=True)[0]
        assert step or decision.action == pytest.approx(action, abs=1e-5)
        observation, reward, *_ = env.step(action)
        expected += 0.99**step * reward
    last = torch.as_tensor(learner.predict(observation[None], deterministic=True)[0] / 2)
    critics = learner.critic(torch.as_tensor(observation[None]), last)
    assert decision.value == pytest.approx(expected + 0.99**5 * min(critics).item(), abs=1e-4)
    assert decision.steps == 10


def test_a_role_that_cannot_be_served_is_refused_before_any_work(tmp_path):
    env = gym.make("Pendulum-v1")
    with pytest.raises(ValueError, match="prior only where actions are Discrete"):
        guided(UCT(), SAC("MlpPolicy", env, buffer_size=1), env, roles="prior")
    with pytest.raises(ValueError, match="function's priors need Discrete"):
        guided(ICEM(), noise, env, roles="rollout_policy")
    agents = {"memory": RecurrentPPO("MlpLstmPolicy", env), "ICEM": "icem:evaluator=memory"}
    with pytest.raises(ValueError, match="RecurrentPPO cannot guide"):
        compare("Pendulum-v1", agents, out=tmp_path)
    assert not list(tmp_path.iterdir())


def test_the_second_seats_model_keeps_its_side_in_a_clone():
    env = gym.make("mcts_gym/Clobber-v0", rows=5, columns=5, seat=1)
    learner = MaskablePPO("MlpPolicy", env, seed=0)
    learner.policy.value_net.weight.data[:], learner.policy.value_net.bias.data[:] = 0, 0.7
    planner = guided(Gumbel(simulations=4, horizon=1), learner, env, batch_size=8)
    agent = Agent(env, planner, clone=True)
    env.reset(seed=0)
    assert agent.plan().value == pytest.approx(0.99 * 0.7)


def test_a_tabulated_network_also_serves_a_clone():
    env = gym.make("FrozenLake-v1", is_slippery=False)
    planner = guided(Gumbel(simulations=2, horizon=1), lambda s: (s, np.ones((len(s), 4))), env)
    agent = Agent(env, planner, legal_actions=lambda _: [1, 2])
    env.reset(seed=0)
    assert agent.plan().values == {1: 4, 2: 1}


def test_an_agent_that_is_made_in_mid_episode():
    env, asked = Corridor(), []
    env.reset(seed=0)
    observation = env.step(Corridor.RIGHT)[0]
    network = lambda seen: asked.append(seen[0]) or (0.0 * seen, np.ones((len(seen), 2)))  # noqa: E731
    agent = Agent(env, guided(Gumbel(simulations=2), network, env))
    with pytest.raises(ValueError, match="Pass it to act"):
        agent.plan()
    agent.act(observation)
    assert asked[0] == 1


@pytest.mark.usefixtures("in_python")
def test_a_wide_root_grows_its_table_when_a_batch_asks_nothing():
    model = Scripted({"start": dict.fromkeys(range(3_000), ("end", 0))})
    planner = guided(UCT(simulations=3_100), noise, clobber(), roles="evaluator")
    assert len(planner.plan(model, "start").visits) == 3_000


def test_icem_counts_a_slow_networks_time():
    """The network is so slow that the time is up after its first call."""
    model, sizes = (env := gym.make("mcts_gym/Sailing-v0")).unwrapped.model, []

    def slow(seen):
        sizes.append(len(seen))
        time.sleep(0.3)
        return np.ones(len(seen)), None

    planner = guided(ICEM(seconds=0.25, horizon=2), slow, env, roles="evaluator", batch_size=32)
    planner.plan(Uncompiled(model), (0, 0, 2, 0), seed=0)
    assert sizes == [1]


class Dials(Corridor):
    """Of each dial's three settings, one is allowed."""

    action_space = gym.spaces.MultiDiscrete([3, 3])

    def action_masks(self):
        return np.array([0, 1, 0, 0, 0, 1], bool)

    def step(self, action):
        assert list(action) == [1, 2]
        return super().step(self.RIGHT)


def test_a_maskable_model_with_actions_of_several_parts():
    env = Dials()
    agent = Agent(
        env, guided(ICEM(steps=20, horizon=2), MaskablePPO("MlpPolicy", env, seed=0), env)
    )
    assert list(agent.act(env.reset(seed=0)[0])) == [1, 2]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("make", "actions"),
    [
        (tictactoe_v3.env, 9),
        (lambda: gym.make("Blackjack-v1"), 2),
        (lambda: DummyVecEnv([Corridor]), 2),
    ],
)
def test_a_game_of_pettingzoos_a_tuple_and_a_vector(make, actions):
    def network(seen):
        first = seen["observation"] if isinstance(seen, dict) else seen
        count = len(first[0] if isinstance(first, tuple) else first)
        return np.zeros(count), np.tile(np.arange(actions) == 1, (count, 1))

    env = make()
    agent = Agent(env, guided(Gumbel(simulations=1), network, env), seed=0)
    env.reset()
    assert agent.plan().policy[1] > 0.99
