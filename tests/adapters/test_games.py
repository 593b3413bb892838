import numpy as np
import pyspiel
import pytest
from pettingzoo.classic import chess_v6, connect_four_v3, tictactoe_v3
from pettingzoo.test import api_test

from mcts_gym import Agent, solve
from mcts_gym.adapters import OpenSpielModel, PettingZooModel
from mcts_gym.envs import ClobberModel
from mcts_gym.envs.aec import GameAECEnv
from mcts_gym.planners import UCT, AlphaBeta


@pytest.mark.parametrize(
    ("moves", "best"), [([0, 3, 1, 4], 2), ([0, 4, 1], 2), ([0, 3, 1, 4, 8], 5)]
)
def test_wins_and_blocks_in_both_libraries(moves, best):
    model, env = OpenSpielModel("tic_tac_toe"), tictactoe_v3.env()
    state, agent = model.game.new_initial_state(), Agent(env, UCT(simulations=500), seed=0)
    env.reset()
    for move in moves:
        state.apply_action(move)
        env.step(move)
    assert UCT(simulations=500).plan(model, state, seed=0).action == best
    assert agent.act(env.last()[0]) == best
    assert (state.history(), np.count_nonzero(env.unwrapped.board.squares)) == (moves, len(moves))


def test_capture_returns_a_snapshot_and_leaves_the_clone_there():
    env = tictactoe_v3.env()
    env.reset()
    model = PettingZooModel(env)
    empty = model.capture()
    env.step(4)
    assert len({empty, model.capture(), model.capture()}) == 2
    after, _, _ = model.play(0)
    assert (after.actions, sum(map(bool, env.unwrapped.board.squares))) == (
        (1, 2, 3, 5, 6, 7, 8),
        1,
    )


def test_open_spiels_clobber_has_our_values():
    theirs, ours = OpenSpielModel("clobber(rows=3,columns=3)"), ClobberModel(3, 3)
    assert solve(theirs).action_values(theirs.initial_state()) == solve(ours).action_values(
        ours.initial_state()
    )
    assert AlphaBeta().plan(theirs, theirs.initial_state()).value == solve(ours).value(
        ours.initial_state()
    )


def test_chance_nodes():
    model = OpenSpielModel("pig(winscore=4,horizon=6,diceoutcomes=3)")
    start = model.initial_state()
    assert [p for p, *_ in model.transitions(start, 0)] == pytest.approx([1 / 3] * 3)
    decision = UCT(simulations=20_000).plan(model, start, seed=0)
    assert decision.value == pytest.approx(solve(model).value(start), abs=0.08)


def test_a_game_for_one_that_starts_with_chance():
    model = OpenSpielModel("catch")
    state, rng = model.initial_state(seed=1), np.random.default_rng(0)
    while model.legal_actions(state):
        state, reward, _ = model.sample(state, UCT().plan(model, state, seed=rng).action, rng)
    assert reward == 1
    with pytest.raises(ValueError, match="Chance is to move"):
        UCT().plan(model, model.game.new_initial_state())


@pytest.mark.parametrize(
    ("game", "fault"),
    [
        ("morpion_solitaire", "crashes"),
        ("matrix_rps", "simultaneous"),
    ],
)
def test_other_games_are_refused(game, fault):
    with pytest.raises(ValueError, match=fault):
        OpenSpielModel(pyspiel.load_game(game))


def test_connect_four_and_chess():
    env = connect_four_v3.env()
    env.reset()
    for move in (3, 0, 3, 0, 3):
        env.step(move)
    assert Agent(env, UCT(simulations=300), seed=0).act() == 3
    env = chess_v6.env()
    env.reset()
    action = Agent(env, UCT(simulations=5, horizon=3), seed=0).act()
    assert env.last()[0]["action_mask"][action]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["PGame", "BernoulliTree", "Clobber", "Amazons"])
def test_our_games_pass_petting_zoos_api_test(name):
    api_test(GameAECEnv(f"mcts_gym/{name}-v0"), num_cycles=150)


def test_an_agent_plays_both_sides_of_our_aec_game():
    env = GameAECEnv("mcts_gym/Clobber-v0", rows=3, columns=4)
    agent, rewards = Agent(env, AlphaBeta(), seed=0), {}
    env.reset(seed=0)
    value = solve(agent.model).value(agent.state)
    for name in env.agent_iter():
        observation, rewards[name], terminated, *_ = env.last()
        env.step(None if terminated else agent.act(observation))
    assert (rewards, agent.model_kind) == ({"player_0": value, "player_1": -value}, "built-in")
