"""`make_env`, and the examples that use it."""

import copy
import functools
import pickle
import runpy
import warnings
from pathlib import Path
from typing import NamedTuple

import gymnasium as gym
import numpy as np
import pyspiel
import pytest
from gymnasium.spaces import Box, Discrete
from gymnasium.utils.env_checker import check_env
from scipy import stats
from stable_baselines3.common.env_checker import check_env as check_for_sb3

from mcts_gym import Agent, CompiledModel, make_env
from mcts_gym.experiments import compare
from mcts_gym.guidance.heuristics import Heuristics
from mcts_gym.model.description import describe
from mcts_gym.planners import UCT, MonteCarlo
from mcts_gym.runtime.planner import engine_for

EXAMPLES = Path(__file__).parents[2] / "examples"
CONNECT_FOUR = runpy.run_path(str(EXAMPLES / "connect_four.py"))["model"]
SHOP = runpy.run_path(str(EXAMPLES / "inventory.py"))["model"]


class Puck(NamedTuple):
    """To be pushed to the origin."""

    def step(self, state, push, rng):
        after = state + push + rng.normal(0, 0.01, 2)
        return after, -1.0, np.abs(after).max() < 0.3


PUCK = CompiledModel(Puck(), initial_state=np.full(2, 2.0), action_space=Box(-1, 1, (2,)))


class Stairs:
    """A plain model that ends by its flag alone, and has gaps in its actions."""

    action_space = Discrete(5)

    def initial_state(self):
        return 0

    def legal_actions(self, state):
        return {1, 4}

    def sample(self, state, action, rng):
        return state + action, -1, state + action >= 8


def picture(state):
    return np.full((4, 6, 3), 20 * state, np.uint8)


CASES = {
    "game": (CONNECT_FOUR, {}),
    "second seat": (CONNECT_FOUR, {"seat": 1, "opponent": UCT(simulations=20)}),
    "random start": (SHOP, {"max_episode_steps": 10}),
    "continuous": (PUCK, {"max_episode_steps": 10}),
    "plain": (Stairs(), {"render": picture}),
    "own space": (Stairs(), {"observation_space": Discrete(12)}),
}


@pytest.mark.parametrize("case", CASES)
def test_both_checkers_pass_without_a_warning(case):
    model, options = CASES[case]
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        warnings.filterwarnings("ignore", module="pygame")
        check_env(make_env(model, **options).unwrapped)
        check_for_sb3(make_env(model, **options))


def play(env, agent):
    observation, rewards, ended = env.reset(seed=0)[0], [], False
    while not ended:
        observation, reward, terminated, truncated, info = env.step(agent.act(observation))
        rewards, ended = [*rewards, reward], terminated or truncated
        assert not info["illegal_action"]
    return rewards


@pytest.mark.parametrize(("case", "best"), [("second seat", 1), ("continuous", -3), ("plain", -2)])
@pytest.mark.long
def test_an_agent_plays_well_in_the_model_itself(case, best):
    model, options = CASES[case]
    env = make_env(model, **options)
    agent = Agent(env, UCT(simulations=5_000), seed=0)
    assert sum(play(env, agent)) >= best
    assert agent.model is model
    assert agent.tree._shown.engine.compiled == isinstance(model, CompiledModel)


def test_a_wrapper_that_changes_the_problem_is_obeyed():
    env = gym.wrappers.TransformReward(make_env(SHOP, max_episode_steps=2), lambda paid: -paid)
    agent = Agent(env, UCT(simulations=300), seed=0)
    env.reset(seed=0)
    assert (agent.model_kind, agent.act()) == ("hooks", 8)


def test_connect_four_has_open_spiels_rules():
    game, rng = pyspiel.load_game("connect_four"), np.random.default_rng(0)
    env, results = make_env(CONNECT_FOUR, opponent=None), set()
    for _ in range(400):
        theirs, (_, info) = game.new_initial_state(), env.reset()
        while not theirs.is_terminal():
            assert np.flatnonzero(info["action_mask"]).tolist() == theirs.legal_actions()
            assert info["player"] == theirs.current_player()
            # Moves that end the game are put off, so that boards fill and some games are drawn.
            legal = theirs.legal_actions()
            quiet = [move for move in legal if not theirs.child(move).is_terminal()]
            theirs.apply_action(
                move := int(rng.choice(quiet if rng.random() < 0.7 and quiet else legal))
            )
            _, reward, terminated, _, info = env.step(move)
            assert (reward, terminated) == (theirs.returns()[0], theirs.is_terminal())
        results.add(reward)
    assert results == {-1, 0, 1}


def random_game(sim, moves):
    state, reward, length = sim.root, 0.0, 0
    for length in range(1, len(moves) + 1):
        moves[length - 1] = sim.rollout_action(state, sim.rollout_u32())[1]
        state, reward, terminated = sim.step(state, moves[length - 1])
        if terminated:
            break
    return length, reward


def test_compiled_connect_four_has_them_too():
    game, start = pyspiel.load_game("connect_four"), CONNECT_FOUR.initial_state()
    engine = engine_for(describe(CONNECT_FOUR), start, np.random.default_rng(0), Heuristics())
    moves = np.zeros(42, np.int64)
    for _ in range(2_000):
        length, reward = engine.run(random_game, engine.sim, moves)
        theirs = game.new_initial_state()
        for move in moves[:length].tolist():
            theirs.apply_action_with_legality_check(move)
        assert (theirs.is_terminal(), theirs.returns()[0]) == (True, reward)


@pytest.mark.long
def test_a_days_expected_profit_in_the_shop():
    stock = np.array([1, 2, 3]), np.array([0, 0])
    sold = stats.poisson(4).expect(lambda demand: np.minimum(demand, 6))
    found = MonteCarlo(simulations=400_000, horizon=1).plan(SHOP, stock, seed=0).values
    assert found == pytest.approx(
        {n: 5 * sold - 2 * n - 0.2 * (6 - sold) for n in range(9)}, abs=0.2
    )


def test_starts_follow_the_seed_or_the_option():
    env = make_env(SHOP)
    starts = [tuple(env.reset(seed=seed)[0]) for seed in (0, 1, 2, 0)]
    assert len(set(starts)) == 3
    observation, _ = env.reset(options={"state": (np.array([8, 0, 4]), np.array([2, 0]))})
    assert observation.tolist() == [1, 0, 0.5, 0.25, 0]
    with pytest.raises(ValueError, match=r"state\.shelf must be"):
        env.reset(options={"state": (np.zeros(2, int), np.zeros(2, int))})


def test_illegal_actions():
    stairs = make_env(Stairs())
    stairs.reset()
    observation, *_, info = stairs.step(3)
    assert (observation.tolist(), info["illegal_action"]) == ([4], True)
    assert stairs.step(4)[2]
    with pytest.raises(gym.error.ResetNeeded):
        stairs.step(4)
    game = make_env(CONNECT_FOUR, opponent=None)
    game.reset()
    assert [game.step(0)[1:3] for _ in range(7)] == [(0, False)] * 6 + [(-1, True)]
    puck = make_env(PUCK)
    puck.reset(seed=0)
    observation, *_, info = puck.step(np.array([-5, 0.5]))
    assert (observation, info["illegal_action"]) == (pytest.approx([1, 2.5], abs=0.05), True)
    with pytest.raises(ValueError, match="point of Box"):
        puck.step([np.nan, 0])


def test_copies_play_alike():
    env = make_env(PUCK)
    env.reset(seed=0)
    copies = copy.deepcopy(env), pickle.loads(pickle.dumps(env)), env
    assert len({tuple(each.step([0, 1])[0]) for each in copies}) == 1


def test_matches_in_a_users_game():
    game = functools.partial(make_env, CONNECT_FOUR)
    results = compare(game, ["uct:simulations=500", "random"], episodes=10, matches=True)
    assert results.summary[0]["score"] == 1


def changed(**attributes):
    return type("Changed", (Stairs,), attributes)()


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (Puck(), {}, "is not a model"),
        (CompiledModel(SHOP.rules), {}, "Pass initial_state="),
        (changed(action_space=None), {}, "Pass action_space="),
        (changed(action_space=Discrete(5, start=1)), {}, "numbered from 0"),
        (changed(action_space=Discrete(4)), {}, "Action 4 is legal .* not in Discrete"),
        (changed(action_space=Box(0, 1)), {}, "need sample_action"),
        (changed(initial_state=lambda self: "hall"), {}, r"Give the model an observe\(state\)"),
        (Stairs(), {"observation_space": Box(1, 2)}, "first observation"),
        (Stairs(), {"seat": 1}, "for games"),
        (Stairs(), {"max_episode_steps": 0}, "max_episode_steps"),
        (Stairs(), {"render": lambda state: None}, "render must return"),
        (Stairs(), {"render_mode": "rgb_array"}, "Choose from: ansi"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make_env(model, **options)
