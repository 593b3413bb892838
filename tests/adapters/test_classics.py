"""The classics' compiled models, against Gymnasium's own `step`."""

import inspect
import textwrap
from fractions import Fraction
from unittest import mock

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.envs.classic_control import CartPoleEnv, pendulum

from mcts_gym import Agent
from mcts_gym.adapters.classic_control.model import model_of
from mcts_gym.guidance.heuristics import Heuristics
from mcts_gym.model.description import describe
from mcts_gym.planners import UCT, MonteCarlo
from mcts_gym.runtime.planner import engine_for
from tests.toy_envs import uncompiled

# Another value for every parameter that each one's step reads.
CHANGES = {
    "CartPole-v1": {
        **{"gravity": 3, "masspole": 0.3, "total_mass": 2, "length": 0.7, "polemass_length": 0.1},
        **{"force_mag": 4, "tau": 0.05, "kinematics_integrator": "semi-implicit"},
        **{"x_threshold": 0.2, "theta_threshold_radians": 0.6, "_sutton_barto_reward": True},
    },
    "Acrobot-v1": {
        **{"dt": 0.1, "LINK_LENGTH_1": 1.3, "LINK_MASS_1": 0.5, "LINK_MASS_2": 0.8},
        **{"LINK_COM_POS_1": 0.4, "LINK_COM_POS_2": 0.7, "LINK_MOI": 0.6, "MAX_VEL_1": 3},
        **{"MAX_VEL_2": 6, "AVAIL_TORQUE": [-6, 1, 6], "book_or_nips": "nips"},
    },
    "MountainCar-v0": {
        **{"min_position": -0.7, "max_position": -0.2, "max_speed": 0.03, "goal_position": -0.3},
        **{"goal_velocity": 0.01, "force": 0.01, "gravity": 0.004},
    },
    "MountainCarContinuous-v0": {
        **{"min_position": -0.7, "max_position": -0.2, "max_speed": 0.03, "goal_position": -0.3},
        **{"goal_velocity": 0.01, "power": 0.02, "min_action": -0.5, "max_action": 0.7},
    },
    "Pendulum-v1": {"g": 4, "m": 0.5, "l": 1.5, "dt": 0.1, "max_speed": 3, "max_torque": 1},
}
QUICK = UCT(simulations=30, horizon=10)


def started(name, planner=QUICK, wrap=lambda env: env, **options):
    env = wrap(gym.make(name))
    agent = Agent(env, planner, seed=0, **options)
    return env, agent, env.reset(seed=0)[0]


def one_step(sim, state, action):
    return sim.step(state, action)[1:]


@pytest.mark.parametrize("is_changed", [False, True])
@pytest.mark.parametrize("name", CHANGES)
def test_compiled_steps_agree_with_gymnasiums(name, is_changed):
    env, agent, _ = started(name)
    vars(env.unwrapped).update(CHANGES[name] if is_changed else {})
    rng, ours, theirs = np.random.default_rng(0), [], []
    model, identical = agent.model, 0
    engine = engine_for(describe(model), agent.state, rng, Heuristics())
    assert (agent.model_kind, engine.compiled) == ("equations", True)
    for code in rng.integers(getattr(env.action_space, "n", 2**31 - 1), size=3_000).tolist():
        state, action = agent.state, engine.model_action(code)
        reward, ends = engine.run(one_step, engine.sim, engine.kernel_state(state), code)
        after = engine.state_in([engine.sim.rules.result], 0)
        identical += after == model.sample(state, action, rng)[0]
        real = env.step(np.float32(action) if isinstance(action, tuple) else action)
        ours.append([*after.observation, reward, ends])
        theirs.append([*real[0], real[1], real[2]])
        if real[2] or real[3]:
            env.reset()
    assert (np.abs(np.subtract(ours, theirs)) <= 1e-6 * np.maximum(1, np.abs(theirs))).all()
    assert any(ends for *_, ends in theirs) or not is_changed or name == "Pendulum-v1"
    # Only then does a reused tree hold the state that the binding predicts in Python.
    assert identical > 0.95 * len(ours)


@uncompiled()
def test_noise_is_drawn_afresh():
    env, agent, _ = started("Acrobot-v1")
    env.unwrapped.torque_noise_max = 0.5
    for _ in range(3):
        env.step(agent.act())
    state, rng = agent.state, np.random.default_rng(0)
    ours, theirs = [agent.model.sample(state, 1, rng)[0].elbow_spin for _ in range(300)], []
    for _ in range(300):
        env.unwrapped.state = np.array(state)
        theirs.append(env.unwrapped.step(1)[0][-1])
    assert agent.model_kind == "equations"
    assert np.ptp(ours) == pytest.approx(np.ptp(theirs), rel=0.05)


def test_a_parameter_that_changes_between_moves_is_obeyed():
    env, agent, _ = started("CartPole-v1", UCT(simulations=500))
    env.unwrapped.state = np.array([0, 0, 0.15, 0.5])
    assert agent.act() == 1
    env.unwrapped.force_mag = -10
    assert (agent.act(), agent.model_kind) == (0, "equations")


class Generous(CartPoleEnv):
    def step(self, action):
        observation, reward, *rest = super().step(action)
        return observation, 2 * reward, *rest


def doubled(step):
    def patched(*arguments):
        observation, reward, *rest = step(*arguments)
        return observation, 2 * reward, *rest

    return patched


def first_reward(agent):
    agent.planner = MonteCarlo(simulations=2, horizon=1)
    return agent.plan().value


@pytest.mark.parametrize(
    "wrap",
    [lambda env: Generous(), lambda env: wrappers.TransformReward(env, lambda paid: 2 * paid)],
    ids=["subclass", "wrapper"],
)
def test_another_problem_is_cloned(wrap):
    _, agent, _ = started("CartPole-v1", wrap=wrap)
    assert (agent.model_kind, first_reward(agent)) == ("snapshot", 2)


@uncompiled()
def test_a_step_that_is_patched_later_is_obeyed():
    _, agent, _ = started("CartPole-v1")
    assert first_reward(agent) == 1
    with mock.patch.object(CartPoleEnv, "step", doubled(CartPoleEnv.step)):
        assert (first_reward(agent), agent.model_kind) == (2, "snapshot")


@uncompiled()
def test_a_patched_helper_is_found_by_the_trial_or_by_a_real_step():
    env, agent, _ = started("Pendulum-v1")
    with mock.patch.object(pendulum, "angle_normalize", lambda angle: angle + 1):
        assert started("Pendulum-v1")[1].model_kind == "snapshot"
        assert agent.model_kind == "equations"
        env.step(agent.act())
        assert agent.model_kind == "snapshot"


class AnyVelocity:
    __array_ufunc__ = None

    def __le__(self, velocity):
        return True


def test_other_reasons_to_clone():
    assert started("CartPole-v1", clone=True)[1].model_kind == "snapshot"
    assert started("FrozenLake-v1", clone=True)[1].model_kind == "snapshot"
    assert started("CartPole-v1", legal_actions=lambda env: [0])[1].act() == 0
    env, agent, _ = started("CartPole-v1")
    env.unwrapped.action_masks = lambda: [False, True]
    assert list(agent.plan().values) == [1]
    env, agent, _ = started("MountainCar-v0")
    env.unwrapped.force = Fraction(1, 1000)
    assert agent.model_kind == "equations"
    env.unwrapped.goal_velocity = AnyVelocity()
    assert agent.model_kind == "snapshot"


@pytest.fixture
def next_release(monkeypatch):
    """Gymnasium 1.5, with a function that edits a classic's source as that release might."""

    def edit(name, old, new):
        kind = type(gym.make(name).unwrapped)
        source = textwrap.dedent(inspect.getsource(kind.step))
        assert old in source
        defined = {}
        exec(source.replace(old, new), vars(inspect.getmodule(kind)), defined)
        monkeypatch.setattr(kind, "step", defined["step"])

    monkeypatch.setattr(gym, "__version__", "1.5.0")
    return edit


@pytest.mark.usefixtures("next_release")
@pytest.mark.parametrize("name", CHANGES)
def test_a_new_release_keeps_the_equations(name):
    assert started(name)[1].model_kind == "equations"


END = "\n    return "  # The start of a step's last statement.


def at_the_end(statement):
    return END, f"\n    {statement}{END}"


def test_a_new_release_may_keep_a_log_which_the_trial_leaves_alone(next_release):
    next_release("MountainCar-v0", *at_the_end("self.log.append(action)"))
    env = gym.make("MountainCar-v0")
    env.unwrapped.log = []
    assert (Agent(env, QUICK).model_kind, env.unwrapped.log) == ("equations", [])


COUNTED = "self.count = vars(self).get('count', 0) + 1; reward -= self.count > 30"
NEW_STEPS = {
    "reward": ("CartPole-v1", *at_the_end("reward -= terminated")),
    "threshold": ("CartPole-v1", "x > self.x_threshold", "x > 2.6"),
    "truncation": ("CartPole-v1", "terminated, False,", "terminated, terminated,"),
    "bounce at the wall": ("MountainCar-v0", "velocity = 0", "velocity = -velocity"),
    "speed limit": ("MountainCar-v0", "-self.max_speed", "-1"),
    "hidden counter": ("MountainCar-v0", *at_the_end(COUNTED)),
    "rare slip": ("MountainCar-v0", *at_the_end("reward -= self.np_random.random() < 1e-6")),
    "prize": ("MountainCarContinuous-v0", "100.0", "101.0"),
    "shoulder's limit": ("Acrobot-v1", "-self.MAX_VEL_1", "-99"),
    "elbow's limit": ("Acrobot-v1", "-self.MAX_VEL_2", "-99"),
    "order of the state": ("Acrobot-v1", "self._get_ob(),", "(self._get_ob(), ns.sort())[0],"),
    "spin's limit": ("Pendulum-v1", "-self.max_speed", "-99"),
}


@pytest.mark.parametrize("change", NEW_STEPS)
def test_a_new_release_whose_step_differs_loses_them(next_release, change):
    name, old, new = NEW_STEPS[change]
    next_release(name, old, new)
    env = gym.make(name).unwrapped
    env.reset(seed=0)
    env.step(env.action_space.sample())  # The edited step works.
    assert model_of(env) is None


def test_a_new_release_whose_step_fails_in_the_trial_loses_them(next_release):
    next_release("MountainCar-v0", *at_the_end("raise NotImplementedError"))
    assert model_of(gym.make("MountainCar-v0").unwrapped) is None


def test_a_changed_step_is_planned_in_a_clone(next_release):
    next_release("CartPole-v1", *at_the_end("reward *= 2"))
    _, agent, _ = started("CartPole-v1")
    assert (agent.model_kind, first_reward(agent)) == ("snapshot", 2)


def negated(env):
    return wrappers.TransformObservation(env, np.negative, env.observation_space)


@pytest.mark.parametrize("wrap", [lambda env: env, negated], ids=["plain", "wrapped"])
@pytest.mark.parametrize("name", ["CartPole-v1", "Acrobot-v1"])
def test_an_evaluator_reads_what_the_agent_would_observe(name, wrap):
    seen = []
    planner = UCT(simulations=3, horizon=1, evaluator=lambda s: seen.append(s.observation) or 0.0)
    env, agent, observation = started(name, planner, wrap)
    assert np.array_equal(agent.state.observation, observation)
    observation = env.step(agent.act(observation))[0]
    assert any(each.dtype == np.float32 and np.allclose(each, observation) for each in seen)


def test_wrappers_of_observations_alone_leave_the_search_compiled():
    def wrap(env):
        return wrappers.FrameStackObservation(wrappers.NormalizeObservation(env), 2)

    env, agent, observation = started("CartPole-v1", wrap=wrap)
    for _ in range(3):
        observation = env.step(agent.act(observation))[0]
    assert agent.model_kind == "equations"
    with pytest.raises(ValueError, match="not the bound environment's latest"):
        agent.act(observation + 1)


@pytest.mark.parametrize("name", ["Acrobot-v1", "Pendulum-v1"])
@uncompiled()
def test_a_tree_is_reused_though_rounding_differs(name):
    env, agent, _ = started(name, UCT(simulations=60, horizon=5), reuse=True)
    env.step(agent.act())
    reused = 0
    for _ in range(20):
        env.step(agent.act())
        reused += sum(agent.decision.visits.values()) > 60
    assert reused >= 15


@uncompiled()
def test_planning_leaves_the_environment_alone():
    env, agent, _ = started("Pendulum-v1")
    before = {name: repr(value) for name, value in vars(env.unwrapped).items()}
    rng_state = env.np_random.bit_generator.state
    Agent(env, QUICK).act(), agent.act()
    assert {name: repr(value) for name, value in vars(env.unwrapped).items()} == before
    assert env.np_random.bit_generator.state == rng_state


def test_a_state_of_the_wrong_size_is_refused():
    env, agent, _ = started("CartPole-v1")
    env.unwrapped.state = np.zeros(3)
    with pytest.raises(ValueError, match=r"\(x, speed, angle, spin\)"):
        agent.act()
    with pytest.raises(gym.error.ResetNeeded):
        Agent(CartPoleEnv(), QUICK).act()
