import numpy as np
import pyspiel
import pytest

from mcts_gym.envs import AmazonsModel, ClobberEnv, ClobberModel

RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("model", "game", "games"),
    [
        pytest.param(ClobberModel(), "clobber(rows=8,columns=8)", 1000, marks=pytest.mark.long),
        pytest.param(AmazonsModel(), "amazons(board_size=10)", 1000, marks=pytest.mark.long),
        (ClobberModel(), "clobber(rows=8,columns=8)", 100),
        (ClobberModel(5, 6), "clobber(rows=5,columns=6)", 50),
        (ClobberModel(4, 3), "clobber(rows=4,columns=3)", 50),
        (AmazonsModel(), "amazons(board_size=10)", 100),
        (AmazonsModel(8), "amazons(board_size=8)", 30),
        (AmazonsModel(6), "amazons(board_size=6)", 30),
    ],
)
def test_random_games_equal_open_spiels(model, game, games):
    rng = np.random.default_rng(1)
    for _ in range(games):
        state, referee = model.initial_state(), pyspiel.load_game(game).new_initial_state()
        while not referee.is_terminal():
            legal = referee.legal_actions()
            assert (model.legal_actions(state), model.player(state)) == (
                legal,
                referee.current_player(),
            )
            action = legal[rng.integers(len(legal))]
            referee.apply_action(action)
            state, reward, terminated = model.sample(state, action, rng)
            assert (reward, terminated) == (referee.returns()[0], referee.is_terminal())


def sequences(model, state, length):
    legal = model.legal_actions(state)
    if length == 1:
        return len(legal)
    return sum(sequences(model, model.sample(state, a, RNG)[0], length - 1) for a in legal)


def test_move_counts():
    clobber, amazons = ClobberModel(), AmazonsModel()
    counts = [sequences(clobber, clobber.initial_state(), length) for length in (1, 2, 3)]
    assert counts == [112, 11_848, 1_182_276]
    assert sequences(amazons, amazons.initial_state(), 3) == 2_176


@pytest.mark.parametrize("seat", [0, 1])
def test_an_illegal_move_loses(seat):
    env = ClobberEnv(seat=seat)
    env.reset(seed=0)
    assert env.step(0)[1:3] == (-1, True)


def test_sizes_past_the_limits():
    with pytest.raises(ValueError, match="64 cells"):
        ClobberModel(9, 9)
    with pytest.raises(ValueError, match="6, 8, 10"):
        AmazonsModel(7)
    with pytest.raises(ValueError, match="too big"):
        ClobberEnv(opponent="optimal")
