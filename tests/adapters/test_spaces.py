"""Any observation, and the actions that are legal at every depth."""

import gymnasium as gym
import networkx as nx
import numpy as np
import pandas as pd
import pyRDDLGym
import pytest
import torch
from gymnasium import spaces, wrappers
from hypothesis import given
from hypothesis import strategies as st
from stable_baselines3.common.vec_env import DummyVecEnv

from mcts_gym import Agent
from mcts_gym.gym_tools.actions import ActionSet
from mcts_gym.planners import ICEM, UCT, ArchiveSearch, Auto, GraphSearch, MonteCarlo
from tests.toy_envs import NO_WARNINGS, Menu, Pennies, Scripted, run_episode, without_fork

pytestmark = NO_WARNINGS
QUICK = UCT(simulations=100)

OBSERVATIONS = {
    "NaN": lambda turn: np.array([turn, np.nan]),
    "bare NaN": lambda turn: (turn, float("nan")),
    "tensor": lambda turn: torch.tensor([turn, np.nan]),
    "table": lambda turn: pd.DataFrame({"turn": [turn, np.nan], "name": ["a", None]}),
    "graph": lambda turn: nx.path_graph(turn + 1),
    "ragged": lambda turn: [[turn], [1, 2], np.zeros(turn)],
    "graph instance": lambda turn: spaces.GraphInstance(np.zeros((turn, 1)), None, None),
    "text": lambda turn: "x" * turn,
    "set": lambda turn: set(range(turn)),
}


@pytest.mark.parametrize("name", OBSERVATIONS)
@without_fork()
def test_any_observation_plans_and_is_told_from_another(name):
    show = OBSERVATIONS[name]
    env = Scripted(lambda e, action: float(action), show=lambda e: show(e.turn), length=3)
    env.observation_space = spaces.Space()
    agent = Agent(env, QUICK, seed=0)
    assert run_episode(env, agent) == 3
    env.reset(seed=0)
    env.step(0)
    assert agent.predict(show(1))[0] == 1
    with pytest.raises(ValueError, match="not the bound environment's"):
        agent.act(show(2))


def test_a_states_observation_stays_as_it_was_shown():
    def act(env, action):
        env.board["moves"].append(action)
        return 0.0

    env = Scripted(act, lambda e: setattr(e, "board", {"moves": []}), show=lambda e: e.board)
    agent, rng = Agent(env, QUICK), np.random.default_rng(0)
    env.reset(seed=0)
    root = agent.state
    states = [agent.model.sample(root, action, rng)[0] for action in (0, 1)]
    assert [state.observation["moves"] for state in (root, *states)] == [[], [0], [1]]


NESTED = spaces.Dict(
    move=spaces.Tuple([spaces.Discrete(3, start=-1), spaces.MultiBinary(2)]),
    stay=spaces.Discrete(2),
)


def paying_sum(space, **attributes):
    def act(env, action):
        assert space.contains(action)
        return float(sum(ActionSet(space).from_env(action)))

    return Scripted(act, length=1, action_space=space, **attributes)


@without_fork()
def test_dict_and_tuple_actions():
    env = paying_sum(NESTED)
    agent = Agent(env, GraphSearch(steps=200), seed=0)
    env.reset(seed=0)
    np.testing.assert_equal(agent.act(), {"move": (1, [1, 1]), "stay": 1})
    mask = {"move": (np.array([1, 1, 0]), None), "stay": np.array([1, 0])}
    np.testing.assert_equal(
        agent.predict(0, action_masks=mask)[0], {"move": (0, [1, 1]), "stay": 0}
    )
    mixed = paying_sum(spaces.Tuple([spaces.Discrete(3), spaces.Box(0, 1, (1,))]))
    assert 2.7 < run_episode(mixed, Agent(mixed, UCT(simulations=2_000), seed=0)) <= 3


@pytest.mark.parametrize("vector", [gym.vector.SyncVectorEnv, DummyVecEnv])
@without_fork()
def test_dict_actions_in_vectors(vector):
    envs = vector([lambda: paying_sum(NESTED)] * 2)
    agent = Agent(envs, GraphSearch(steps=200), seed=0)
    envs.reset()
    assert envs.step(agent.act())[1].tolist() == [4, 4]


@without_fork()
def test_an_action_wrapper_over_a_space_that_planning_does_not_take():
    inner = Scripted(lambda e, action: float(len(action)), action_space=spaces.Text(3))
    env = wrappers.TransformAction(inner, lambda action: "x" * action, spaces.Discrete(3))
    assert run_episode(env, Agent(env, QUICK, seed=0)) == 4


@pytest.mark.parametrize(("parts", "planner"), [(4, MonteCarlo(simulations=200)), (25, QUICK)])
def test_masks_over_large_spaces_hold_at_every_depth(parts, planner):
    class Dials(Scripted):
        def action_masks(self):
            return np.tile(np.isin(range(10), (self.turn, self.turn + 5)), parts)

    def act(env, action):
        assert set(action) <= {env.turn, env.turn + 5}
        return float(action[0] > 4)

    env = Dials(act, length=3, action_space=spaces.MultiDiscrete([10] * parts))
    agent = Agent(env, planner, seed=0)
    assert run_episode(env, agent) == 3
    env.reset(seed=0)
    assert agent.act(action_masks=np.tile(np.arange(10) == 0, parts)).tolist() == [0] * parts


def test_a_large_space_whose_mask_comes_in_the_info():
    class Dials(Menu):
        def step(self, action):
            assert max(action) < 2
            return 0, float(sum(action)), True, False, self.info()

    env = Dials(spaces.MultiDiscrete([10] * 4), mask=np.tile(np.arange(10) < 2, 4))
    assert run_episode(env, Agent(env, GraphSearch(steps=200), seed=0)) == 4


@pytest.mark.parametrize("planner", [QUICK, MonteCarlo(), GraphSearch(steps=200)], ids=repr)
@without_fork()
def test_legal_actions_holds_in_tree_and_rollout(planner):
    def act(env, action):
        env.jobs.remove(action)
        return float(action * env.turn)

    env = Scripted(
        act, lambda e: setattr(e, "jobs", {5, 6, 9}), 3, action_space=spaces.Discrete(6, start=4)
    )
    env = wrappers.TimeLimit(env, 9)
    assert run_episode(env, Agent(env, planner, seed=0, legal_actions=lambda e: e.jobs)) == 24


@without_fork()
def test_legal_actions_narrows_a_table_and_lists_continuous_actions():
    lake = gym.make("FrozenLake-v1", is_slippery=False)
    lake.reset(seed=0)
    assert set(Agent(lake, QUICK, legal_actions=lambda env: [0, 3]).plan().values) == {0, 3}
    box = paying_sum(spaces.Box(-1, 1, (2,)))
    assert (
        run_episode(
            box, Agent(box, GraphSearch(steps=200), legal_actions=lambda e: [[0, 0.5], [1, -1]])
        )
        == 0.5
    )


@pytest.mark.parametrize("masked", [True, False])
def test_a_game_whose_actions_start_elsewhere(masked):
    game = Pennies(shows=True, start=7, masked=masked)
    agent = Agent(game, QUICK, seed=0)
    for coin in (7, 8):
        game.reset()
        game.step(coin)
        assert agent.act() == coin


DOMAIN = """
domain lamps {
    types { lamp : object; };
    pvariables {
        WORTH(lamp) : { non-fluent, real, default = 1.0 };
        lit(lamp) : { state-fluent, bool, default = false };
        light(lamp) : { action-fluent, %s };
    };
    cpfs { lit'(?l) = lit(?l) | (light(?l) > 0.5); };
    reward = sum_{?l : lamp} [ WORTH(?l) * light(?l) ];
    action-preconditions {
        forall_{?l : lamp} [ lit(?l) => (light(?l) <= 0) ];
        forall_{?l : lamp} [ light(?l) >= 0 ];
        forall_{?l : lamp} [ light(?l) <= 1 ];
    };
}
non-fluents room {
    domain = lamps;
    objects { lamp : {a, b, c, d, e, f, g, h, i, j, k, l, m, n}; };
    non-fluents { WORTH(a) = 40.0; WORTH(b) = 30.0; WORTH(c) = 20.0; WORTH(d) = 10.0; };
}
instance evening {
    domain = lamps; non-fluents = room; max-nondef-actions = 2; horizon = 2; discount = 1.0;
}
"""


def lamps(folder, fluent, **options):
    domain, instance = (DOMAIN % fluent).split("non-fluents room")
    (folder / "domain.rddl").write_text(domain)
    (folder / "instance.rddl").write_text("non-fluents room" + instance)
    paths = (str(folder / f"{name}.rddl") for name in ("domain", "instance"))
    return pyRDDLGym.make(*paths, enforce_action_constraints=True, **options)


@pytest.mark.filterwarnings("ignore:.*precondition")
@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.long
def test_rddl_keeps_its_limit_and_its_preconditions(tmp_path, vectorized):
    env = lamps(tmp_path, "bool, default = false", vectorized=vectorized)
    agent = Agent(env, GraphSearch(steps=110, horizon=1), seed=0)
    env.reset(seed=0)
    assert len(agent.model.legal_actions(agent.state)) == 1 + 14 + 14 * 13 // 2
    assert run_episode(env, agent) == 100


@pytest.mark.filterwarnings("ignore:.*precondition", "ignore:.*precision lowered")
@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.long
def test_rddl_with_continuous_actions(tmp_path, vectorized):
    env = lamps(tmp_path, "real, default = 0.0", vectorized=vectorized)
    assert 20 < run_episode(env, Agent(env, UCT(simulations=300), seed=0)) <= 140


def test_a_late_agent_takes_the_mask_from_the_observation():
    env = Scripted(
        lambda e, action: float(action), length=3, show=lambda e: {"action_mask": [1, 0]}
    )
    env.reset(seed=0)
    observation = env.step(0)[0]
    assert Agent(env, QUICK, seed=0).act(observation) == 0


def wide_boxes():
    for dtype in np.float16, np.float32, np.float64:
        most = np.finfo(dtype).max
        for low, high in (-most, most), (0, most), (-np.inf, np.inf), (-np.inf, -3), (5, np.inf):
            yield spaces.Box(np.array([low, -1], dtype), np.array([high, 1], dtype), dtype=dtype)
    yield spaces.Box(-np.inf, np.inf, (2,), np.int64)
    yield spaces.Box(0, np.iinfo(np.uint64).max, (2,), np.uint64)


@given(st.sampled_from(list(wide_boxes())), st.lists(st.floats(0, 1), min_size=2, max_size=2))
def test_every_action_tried_lies_in_the_space(box, entries):
    actions = ActionSet(box)
    for action in actions.from_normalised(entries), actions.draw(np.random.default_rng(0)):
        assert actions.to_env(action) in box
        assert np.isfinite(action).all()


@pytest.mark.parametrize(
    ("low", "high", "best"), [(-np.inf, np.inf, 25), (-3e38, 3e38, -0.5), (-np.inf, 2, -40)]
)
@pytest.mark.filterwarnings("ignore:The chosen action")
@without_fork()
def test_an_open_side_is_searched_near_and_far(low, high, best):
    env = Scripted(lambda e, action: -abs(float(action[0]) - best), length=1)
    env.action_space = spaces.Box(low, high, (1,))
    env.reset(seed=0)
    assert Agent(env, ICEM(steps=1_500), seed=0).act()[0] == pytest.approx(best, rel=0.1)


@without_fork()
def test_an_action_far_along_an_open_side_asks_for_bounds_once():
    env = Scripted(lambda e, action: -abs(float(action[0]) - 1e6), length=1)
    env.action_space = spaces.Box(0, np.inf, (1,))
    env.reset(seed=0)
    agent = Agent(env, ICEM(steps=300), seed=0)
    with pytest.warns(UserWarning, match="Give the space bounds"):
        agent.act()
    agent.act()


@without_fork()
def test_the_entries_of_a_drawn_action_are_independent():
    env = Scripted(lambda e, action: float(action[0] >= 35 > action[1]), length=1)
    env.action_space = spaces.MultiDiscrete([70, 70])
    env.reset(seed=0)
    assert Agent(env, ArchiveSearch(steps=100), seed=0).plan().value == 1


def test_small_values_of_a_very_wide_box_can_be_reached():
    actions = ActionSet(spaces.Box(-1e9, 1e9, (1,)))
    assert actions.from_normalised([0.5 + 25 / 2e9])[0] == pytest.approx(25, abs=0.01)
    actions.warn_if_bounds_mislead((4e8,))
    with pytest.warns(UserWarning, match="far wider"):
        actions.warn_if_bounds_mislead((25,))


@without_fork()
def test_a_vast_list_of_actions_is_sampled_or_refused_at_once():
    env = Scripted(lambda e, action: -abs(action / 1e12 - 0.1))
    env.action_space = spaces.Discrete(10**12)
    env.reset(seed=0)
    assert Agent(env, Auto(steps=500), seed=0).act() == pytest.approx(1e11, rel=0.5)
    with pytest.raises(ValueError, match="1,000,000,000,000 rows"):
        Agent(env, GraphSearch(steps=500)).act()
