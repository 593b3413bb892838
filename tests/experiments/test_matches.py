"""Matches on other libraries' games, and on users' own."""

import gymnasium as gym
import numpy as np
import pettingzoo
import pyspiel
import pytest
from pettingzoo.classic.tictactoe import tictactoe
from sb3_contrib import MaskablePPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack

from mcts_gym import make_env
from mcts_gym.adapters import OpenSpielModel
from mcts_gym.experiments import compare, load_results, train
from mcts_gym.experiments.problems.problem import Problem
from mcts_gym.experiments.results.plots import plot_comparison
from tests.toy_games import LastToLeave, TreeModel, random_tree

ZOO = "pettingzoo/tictactoe_v3"


class Nim:
    """Whoever takes the last stone wins. It has no spaces, and its actions are tuples."""

    def __init__(self, heaps=(1, 2)):
        self.heaps = tuple(heaps)

    def initial_state(self):
        return self.heaps, 0

    def player(self, state):
        return state[1]

    def legal_actions(self, state):
        return [(at, count + 1) for at, heap in enumerate(state[0]) for count in range(heap)]

    def sample(self, state, action, rng):
        heaps = tuple(heap - action[1] * (at == action[0]) for at, heap in enumerate(state[0]))
        return (heaps, 1 - state[1]), (1 - 2 * state[1]) * (not any(heaps)), not any(heaps)


class Greedy:
    def predict(self, position):
        return Nim().legal_actions(position)[-1], None


class Lowest:
    """Against itself at tic-tac-toe, it wins as the first player, along a diagonal."""

    def predict(self, observation, action_masks):
        return np.flatnonzero(action_masks)[0]


def by_seat(game, agents, **options):
    (row,) = compare(game, agents, matches=True, **{"episodes": 2} | options).summary
    assert row["error"] is None
    return row["score_moving_first"], row["score_moving_second"]


@pytest.mark.parametrize(
    "game",
    [
        "open_spiel/tic_tac_toe",
        pyspiel.load_game("tic_tac_toe"),
        OpenSpielModel("tic_tac_toe"),
        lambda: make_env(OpenSpielModel("tic_tac_toe"), seat=1),
        ZOO,
        "pettingzoo/classic/tictactoe-v3",
        lambda: pettingzoo.make("aec", "classic/tictactoe-v3"),
    ],
)
def test_every_way_to_name_a_game(game):
    assert by_seat(game, {"a": Lowest(), "b": Lowest()}) == (1, 0)
    assert by_seat(game, ["uct:simulations=60", Lowest()], episodes=1)[0] == 1


@pytest.mark.parametrize("game", ["open_spiel/tic_tac_toe", ZOO])
def test_random_play_wins_as_often_as_it_is_known_to(game):
    first, second = by_seat(game, ["random", "random:name=b"], episodes=150)
    assert (first + 1 - second) / 2 == pytest.approx(737 / 1260 + 160 / 1260 / 2, abs=0.07)


@pytest.mark.parametrize("game", [Nim(), Nim, f"{__name__}:Nim"])
def test_a_model_with_no_spaces(game):
    assert by_seat(game, ["alpha-beta", "uct:simulations=50"]) == (1, 0)
    assert by_seat(game, ["optimal", Greedy()]) == (1, 1)


def test_options_reach_the_game():
    lost = {"heaps": [2, 2], "max_episode_steps": 9}
    assert by_seat(Nim, ["alpha-beta", "optimal"], env_options=lost) == (0, 1)
    with Problem("open_spiel/connect_four(rows=4)", {"columns": 5}).make() as env:
        assert env.observation_space.shape == (3 * 4 * 5,)


def test_pettingzoos_functions_are_named_by_their_game():
    assert Problem(tictactoe.env).name == "tictactoe"


def test_a_game_with_dice_scores_the_same_in_other_processes():
    game, agents = "open_spiel/pig(winscore=6,horizon=30)", ["uct:simulations=10", "random"]
    here, there = (compare(game, agents, matches=True, episodes=6, jobs=n) for n in (1, 2))
    scores = [row["score"] for row in here.episodes]
    assert scores == [row["score"] for row in there.episodes]
    assert len(set(scores)) > 1


def test_policies_learn_and_play_there():
    brief = {"n_envs": 1, "n_steps": 8, "batch_size": 8}
    policy = train("open_spiel/tic_tac_toe", "maskable-ppo", steps=1, hyperparameters=brief)
    found = compare("open_spiel/tic_tac_toe", [policy, "random"], matches=True, episodes=3)
    assert found.summary[0]["model_calls_per_decision"] == 0
    assert min(row["decisions"] + row["opponent_decisions"] for row in found.episodes) >= 5
    board = gym.wrappers.TransformObservation(
        env := Problem(ZOO).make(),
        lambda seen: seen["observation"],
        env.observation_space["observation"],
    )
    stack = VecFrameStack(DummyVecEnv([lambda: board]), 2)
    agents = {"plain": MaskablePPO("MlpPolicy", board), "stacked": MaskablePPO("MlpPolicy", stack)}
    found = compare(ZOO, agents, matches=True, episodes=3, frame_stack=2)
    assert min(row["decisions"] + row["opponent_decisions"] for row in found.episodes) >= 5


def test_an_illegal_move_loses():
    class Stuck:
        def predict(self, observation):
            return 4

    for game in ("open_spiel/tic_tac_toe", ZOO):
        assert by_seat(game, [Stuck(), "random"]) == (0, 0)


@pytest.mark.parametrize(
    ("game", "options", "message"),
    [
        ("open_spiel/tictactoe", {}, "Did you mean 'tic_tac_toe'"),
        ("open_spiel/goofspiel", {}, "simultaneous"),
        ("open_spiel/hex", {"env_options": {"sise": 3}}, "cannot make hex.*sise"),
        ("pettingzoo/noughts", {}, "cannot make noughts"),
        (ZOO, {"matches": False}, "A PettingZoo game .* Ask for matches"),
        (ZOO, {"wrappers": ["FlattenObservation"]}, "leave them out"),
        (Nim, {"wrappers": ["ClipReward:min_reward=0"]}, "observations only"),
        (Nim, {"matches": False}, "Ask for matches"),
        (Nim, {"env_options": {"heap": 1}}, "Unknown option"),
    ],
)
def test_mistakes(game, options, message):
    with pytest.raises(ValueError, match=message):
        compare(game, ["uct", "random"], **{"matches": True} | options)


class Always:
    def __init__(self, action):
        self.action = action

    def predict(self, observation):
        return self.action


def test_seats_are_rotated_and_each_agent_has_its_mean_return(tmp_path):
    agents = {"leaves": Always(1), "stays": Always(0)}
    results = compare(LastToLeave, agents, matches=True, episodes=2, out=tmp_path)
    assert [(row["agent"], row["return"]) for row in results.summary] == [
        ("leaves", 1),
        ("stays", 2.5),
    ]
    assert "stays takes 2 of the seats" in " ".join(str(results).split())
    assert load_results(tmp_path).summary == results.summary


def test_agents_that_play_alike_earn_alike_on_every_deal():
    rules = random_tree(0)
    agents = dict.fromkeys("abcd", Always(0))
    results = compare(TreeModel(rules), agents, matches=True, episodes=2)
    mean = rules.rewards[[1, 4, 13, 40]].sum(axis=0).mean()
    assert [row["return"] for row in results.summary] == pytest.approx([mean] * 4)


@pytest.mark.long
def test_a_fair_planner_beats_random_play_at_three_player_poker():
    game, agents = "open_spiel/kuhn_poker(players=3)", ["random", "uct:simulations=60"]
    results = compare(game, agents, matches=True, episodes=40, full_state=False)
    assert results.differences[0]["low"] > 0
    assert not any(row["sees_full_state"] for row in results.summary)


def test_each_agent_has_one_curve_over_the_budgets():
    agents = {"uct": "uct", "random": "random"}
    results = compare(TreeModel(random_tree(0)), agents, matches=True, episodes=2, budgets=[2, 5])
    (axes,) = plot_comparison(results.summary, results.settings, "return").axes
    assert [list(line.get_xdata()) for line in axes.lines] == [[2, 5]] * 2
