"""MuJoCo, Atari, Box2D and PyBullet are planned on private simulators."""

import contextlib
import gc
import pickle

import ale_py
import Box2D
import gymnasium as gym
import minigrid
import mujoco
import numpy as np
import pytest
from gymnasium.envs.box2d.lunar_lander import LunarLander, heuristic

from mcts_gym import Agent, CloneWarning, ForesightWarning
from mcts_gym.planners import UCT, MonteCarlo
from tests.toy_envs import NO_WARNINGS, Scripted

gym.register_envs(ale_py)
gym.register_envs(minigrid)
pytestmark = NO_WARNINGS
QUICK, BRIEF = UCT(simulations=100), UCT(simulations=3, horizon=2)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("Ant-v5", {}),
        ("Humanoid-v5", {}),
        ("Reacher-v5", {}),
        ("ALE/Breakout-v5", {"repeat_action_probability": 0.0}),
        ("MiniGrid-DoorKey-5x5-v0", {}),
        ("Acrobot-v1", {}),
    ],
)
def test_snapshots_are_exact(name, options):
    env, rng = gym.make(name, **options), np.random.default_rng(0)
    with pytest.warns(ForesightWarning) if "MiniGrid" in name else contextlib.nullcontext():
        agent = Agent(env, BRIEF, seed=0, clone=True)
    env.reset(seed=0)
    env.action_space.seed(0)
    for _ in range(12):
        agent.plan()
        state, action = agent.state, env.action_space.sample()
        planned = int(action) if np.ndim(action) == 0 else tuple(action.tolist())
        agent.model.sample(state, planned, rng)  # So that the next one must restore.
        after, reward, _ = agent.model.sample(state, planned, rng)
        np.testing.assert_equal((after.observation, reward), env.step(action)[:2])


@pytest.mark.long
def test_sticky_atari_actions_stay_random():
    env = gym.make("ALE/Breakout-v5", obs_type="ram")
    agent, rng = Agent(env, QUICK), np.random.default_rng(0)
    env.reset(seed=0)
    env.step(2)
    state = agent.state
    assert len({agent.model.sample(state, 3, rng)[0].observation.tobytes() for _ in range(60)}) > 1


def predicted_and_real(agent, action, seed=0):
    """Give both steps the same random numbers. The clone's follows another, so it must restore."""
    model, state = agent.model, agent.state
    planned = model.legality.actions.from_env(action)
    model.sample(
        model.sample(state, planned, np.random.default_rng(99))[0],
        planned,
        np.random.default_rng(98),
    )
    after, reward, _ = model.sample(state, planned, np.random.default_rng(seed))
    agent.env.unwrapped.np_random = np.random.default_rng(seed)
    observation, real_reward, *ended, _ = agent.env.step(action)
    return np.append(after.observation, reward), np.append(observation, real_reward), any(ended)


class Windy(gym.Env):
    """Holds a MuJoCo task, edits its model at each reset and step, and keeps views into it."""

    def __init__(self):
        self.inner = gym.make("InvertedPendulum-v5")
        self.action_space, self.observation_space = (
            self.inner.action_space,
            self.inner.observation_space,
        )
        self.masses, self.place = (
            self.inner.unwrapped.model.body_mass,
            self.inner.unwrapped.data.qpos[:1],
        )

    def reset(self, *, seed=None, options=None):
        observation, info = self.inner.reset(seed=seed)
        self.masses[1] = 10 + 100 * observation[0]
        return observation, info

    def step(self, action):
        self.inner.unwrapped.model.opt.gravity[0] += action[0]
        observation, _, *rest = self.inner.step(action)
        return observation, float(self.place[0]), *rest


def test_an_inner_mujoco_model_is_private_and_follows_the_real_one():
    env = Windy()
    model = env.inner.unwrapped.model
    env.reset(seed=1)
    before = model.body_mass.copy(), model.opt.gravity.copy()
    agent = Agent(env, UCT(simulations=3, evaluator=lambda state: 1e6 * model.opt.gravity[0]))
    assert abs(agent.plan().value) < 0.1  # So not even in the middle of a search.
    np.testing.assert_equal((model.body_mass, model.opt.gravity), before)
    for seed in (2, 3):
        env.reset(seed=seed)
        for push in (1.0, -0.5):
            np.testing.assert_equal(*predicted_and_real(agent, np.float32([push]))[:2])
    assert len(pickle.dumps(agent.state.snapshot)) < 20_000


def approximate_agent(env, planner=BRIEF):
    with pytest.warns(CloneWarning, match="approximate"):
        agent = Agent(env, planner, seed=0)
    assert not agent.is_exact
    assert "approximate" in repr(agent)
    return agent


@pytest.fixture(scope="module")
def lander():
    env = gym.make("LunarLander-v3")
    return env, approximate_agent(env)


def test_the_lander_is_close_all_the_way_down(lander):
    env, agent = lander
    observation, _ = env.reset(seed=1)
    in_flight, on_ground, ended = [], [], False
    while not ended:
        predicted, real, ended = predicted_and_real(
            agent, heuristic(env, observation), len(in_flight)
        )
        observation = real[:-1]
        (on_ground if on_ground or any(real[6:8]) else in_flight).append(
            max(abs(predicted - real)[:-1])
        )
    assert real[-1] == 100
    assert max(in_flight) < 1e-3
    assert np.median(on_ground) < 0.01
    assert max(on_ground) < 0.3  # So it is never wrong about which legs touch.


def test_the_lander_foresees_its_crash(lander):
    (env, agent), ended = lander, False
    env.reset(seed=0)
    while not ended:
        predicted, real, ended = predicted_and_real(agent, 0)
    assert predicted[-1] == real[-1] == -100


@pytest.mark.parametrize("name", ["BipedalWalker-v3", "pybullet_envs_gymnasium:HopperBulletEnv-v0"])
@pytest.mark.long
def test_walkers_are_close_and_unharmed(name):
    if "Bullet" in name:
        pytest.importorskip("pybullet_envs_gymnasium")
    env, alone = gym.make(name), gym.make(name)
    for each in (env, alone):
        each.reset(seed=0)
    agent, errors = approximate_agent(env), []
    env.action_space.seed(0)
    for _ in range(8):
        agent.plan()
        predicted, real, _ = predicted_and_real(agent, action := env.action_space.sample())
        np.testing.assert_equal(real[:-1], alone.step(action)[0])
        errors.append(max(abs(predicted - real)))
    assert np.median(errors) < 0.01
    del agent
    gc.collect()
    np.testing.assert_equal(env.step(action)[0], alone.step(action)[0])


@pytest.mark.parametrize(
    ("joint", "options"),
    [
        ("Prismatic", {"anchor": (0, 0), "axis": (1, 1)}),
        ("Wheel", {"anchor": (0, 0), "axis": (1, 1), "frequencyHz": 0.5}),
        ("Weld", {"anchor": (0, 3), "frequencyHz": 0.5}),
        ("Distance", {"anchorA": (2, 3), "anchorB": (0, 0), "frequencyHz": 0.5}),
    ],
)
def test_a_users_own_box2d_world(joint, options):
    def begin(env):
        env.world = Box2D.b2World(gravity=(0, 0))
        rail = env.world.CreateStaticBody()
        env.cart = env.world.CreateDynamicBody(userData={"pushes": 0})
        env.cart.CreateCircleFixture(radius=1, density=1)
        env.joint = getattr(env.world, f"Create{joint}Joint")(bodyA=rail, bodyB=env.cart, **options)

    def act(env, action):
        env.cart.userData["pushes"] += action
        env.cart.ApplyForceToCenter((100 * action, 0), True)
        env.world.Step(0.1, 8, 3)
        return env.cart.position.y + env.cart.userData["pushes"]

    env = Scripted(act, begin, length=1)
    agent = approximate_agent(env, MonteCarlo(simulations=10))
    env.reset(seed=0)
    assert agent.plan().values == {0: 0, 1: pytest.approx(env.step(1)[1])}


def test_box2d_worlds_that_cannot_be_followed_are_refused():
    class Littering(LunarLander):
        def step(self, action):
            self.world.CreateDynamicBody()
            return super().step(action)

    class Roped(LunarLander):
        def reset(self, **options):
            result = super().reset(**options)
            self.world.CreateRopeJoint(bodyA=self.moon, bodyB=self.lander, maxLength=99)
            return result

    for kind, cause in ((Littering, "creates or destroys"), (Roped, "b2RopeJoint")):
        with pytest.raises(ValueError, match=cause):
            Agent(kind(), QUICK)


def test_pybullet_through_its_module_is_refused_unharmed():
    pybullet = globals()["pybullet"] = pytest.importorskip("pybullet")
    pybullet.connect(pybullet.DIRECT)
    with pytest.raises(ValueError, match="BulletClient"):
        Agent(Scripted(step_the_default_client), QUICK)
    assert pybullet.isConnected()


def step_the_default_client(env, action):
    pybullet.stepSimulation()  # noqa: F821
    return 0.0


BALL = """<mujoco><asset><hfield name="h" nrow="2" ncol="2" size="1 1 1 1"/></asset><worldbody>
<geom type="plane" size="5 5 1"/><geom type="hfield" hfield="h" pos="9 9 0"/><body pos="0 0 .1">
<freejoint/><geom name="ball" size=".1"/></body></worldbody></mujoco>"""


def contact_force(model, data):
    mujoco.mj_contactForce(model, data, 0, force := np.zeros(6))
    return force[0]


def raise_ground(model, data):
    model.hfield_data[0] += 0.125
    return model.hfield_data[0]


@pytest.mark.parametrize(
    "read",
    [
        lambda model, data: data.ncon,
        lambda model, data: data.efc_force.sum(),
        lambda model, data: data.qfrc_constraint[2],
        lambda model, data: data.geom("ball").xmat[0],
        contact_force,
        raise_ground,
    ],
)
def test_whatever_a_step_reads_of_the_last_ones_results_is_restored(read):
    def act(env, action):
        reward = float(read(env.model, env.data))
        env.data.qvel[[2, 4]] += 3.0 * action
        mujoco.mj_step(env.model, env.data, 10)
        return reward

    model = mujoco.MjModel.from_xml_string(BALL)
    env = Scripted(act, length=50, model=model, data=mujoco.MjData(model))
    env.reset(seed=0)
    env.step(0)
    agent = Agent(env, BRIEF, seed=0)
    for action in (1, 0):
        np.testing.assert_equal(*predicted_and_real(agent, action)[:2])


def scaling(part, name, factor=1.5):
    return lambda env: setattr(part(env), name, factor * getattr(part(env), name))


@pytest.mark.parametrize(
    "change",
    [
        scaling(lambda env: env.wheel, "inertia"),
        scaling(lambda env: env.wheel, "mass"),
        scaling(lambda env: env.wheel, "angularDamping"),
        scaling(lambda env: env.wheel, "gravityScale"),
        scaling(lambda env: env.post, "position"),
        scaling(lambda env: env.wheel.fixtures[0], "friction"),
    ],
)
def test_what_is_set_on_a_body_is_copied_and_restored(change):
    def begin(env):
        env.world = Box2D.b2World((0, -1))
        env.wheel = env.world.CreateDynamicBody(angularDamping=5)
        env.wheel.CreateCircleFixture(radius=1, density=1)
        env.post = env.world.CreateStaticBody(position=(9, 9))
        change(env)

    def act(env, action):
        env.wheel.ApplyForce((50, 0), (0, 1), True)
        env.world.Step(0.02, 6, 2)
        if action:
            change(env)
        return env.post.position.x + env.wheel.fixtures[0].friction

    def show(env):
        return np.array([env.wheel.angularVelocity, *env.wheel.linearVelocity])

    env = Scripted(act, begin, 9, show)
    with pytest.warns(CloneWarning, match="approximate"):
        agent = Agent(env, BRIEF, seed=0)
    env.reset(seed=0)
    for action in (1, 0, 1):
        np.testing.assert_allclose(*predicted_and_real(agent, action)[:2], rtol=1e-4)


def test_a_standard_task_is_not_taken_to_write_files():
    assert Agent(gym.make("InvertedPendulum-v5"), BRIEF).model.clone.native_writer() is None


def test_atari_with_sound_is_refused_for_that():
    with pytest.raises(ValueError, match="sound_obs=True"):
        Agent(gym.make("ALE/Breakout-v5", sound_obs=True), BRIEF)
