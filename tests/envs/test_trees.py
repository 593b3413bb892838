import numpy as np
import pytest

from mcts_gym import solve
from mcts_gym.envs import BernoulliTreeEnv, BernoulliTreeModel, PGameEnv, PGameModel
from mcts_gym.planners import UCT


def finish(env, seed):
    env.reset(seed=seed)
    terminated = False
    while not terminated:
        _, reward, terminated, *_ = env.step(0)
    return reward


def test_p_game_results_follow_from_uniform_move_values():
    rng = np.random.default_rng(0)
    first_moves = [
        PGameModel(1000, 1, s).rules.move_value(1, n) for s in (0, 1) for n in range(999)
    ]
    assert set(first_moves) == set(range(128))
    results = [
        (model := PGameModel(2, 2, seed)).sample(model.state_after([0]), 1, rng)[1]
        for seed in range(5000)
    ]
    assert np.mean(results) == pytest.approx(0, abs=0.05)
    assert results.count(0) == pytest.approx(5000 / 128, abs=22)


def test_a_huge_p_game_costs_no_memory():
    assert finish(PGameEnv(depth=60), 0) in (-1, 0, 1)


def test_tree_seed_none_draws_a_tree_at_each_reset():
    env = BernoulliTreeEnv(tree_seed=None)
    values = [(env.reset(seed=seed), solve(env.model).value(env.state))[1] for seed in (1, 2, 1)]
    assert values[0] == values[2] != values[1]


@pytest.mark.parametrize("opponent", ["optimal", UCT(simulations=200)])
def test_a_strong_opponent_finds_the_reply_from_either_seat(opponent):
    assert {finish(BernoulliTreeEnv(means=[[1, 0]], opponent=opponent), s) for s in range(9)} == {0}
    second = BernoulliTreeEnv(means=[[0, 0], [1, 1]], opponent=opponent, seat=1)
    assert {finish(second, seed) for seed in range(9)} == {-1}


def test_an_illegal_move_forfeits_for_whoever_makes_it():
    env = BernoulliTreeEnv(means=[[0, 0], 0, 0], opponent=None)
    env.reset(seed=0)
    env.step(0)
    _, reward, terminated, _, info = env.step(2)
    assert (reward, terminated, info["illegal_action"]) == (1, True, True)


def test_paths_and_states_match_on_a_ragged_tree():
    model = BernoulliTreeModel(means=[0.5, [0.1, [0.2, 0.3]], [0.4]])
    for path in ([], [0], [1, 1, 0], [2, 0]):
        assert model.path_to(model.state_after(path)) == path


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (BernoulliTreeEnv, {"means": [[0.5, 1.2]]}, r"means\[0\]\[1\] is 1.2"),
        (BernoulliTreeEnv, {"means": np.array([0.5, np.nan])}, r"means\[1\] is nan"),
        (BernoulliTreeEnv, {"means": [[], 0.5]}, "non-empty lists"),
        (BernoulliTreeEnv, {"means": ["0.5"]}, "lists of numbers"),
        (BernoulliTreeEnv, {"means": [0.5], "depth": 2}, "leave out"),
        (BernoulliTreeEnv, {"depth": 12}, "10,000,000 leaves"),
        (PGameEnv, {"branching": 10, "depth": 30}, "Lower branching or depth"),
        (PGameEnv, {"depth": 40, "opponent": "optimal"}, "too big"),
        (PGameEnv, {"opponent": "optimum"}, "Did you mean 'optimal'"),
        (PGameEnv, {"seat": 2}, "seat"),
    ],
)
def test_bad_arguments(make, options, message):
    with pytest.raises(ValueError, match=message):
        make(**options)
