import math

import gymnasium as gym
import numpy as np
import pytest

from mcts_gym.envs import SailingEnv, SailingModel

N, NE, E, SE, S, SW, W, NW = range(8)


@pytest.mark.parametrize(
    ("wind", "tack", "action", "cost", "cell", "new_tack"),
    [
        (N, 0, N, 1, (2, 3), 0),
        (N, 1, E, 3, (3, 2), 1),
        (N, 2, E, 6, (3, 2), 1),
        (N, 1, SW, 4 * math.sqrt(2) + 3, (1, 1), 2),
        (NE, 2, NE, math.sqrt(2), (3, 3), 0),
    ],
)
def test_a_leg(wind, tack, action, cost, cell, new_tack):
    after, reward, _ = SailingModel().sample((2, 2, wind, tack), action, np.random.default_rng(0))
    assert (after[:2], after[3], reward) == (cell, new_tack, pytest.approx(-cost))


def test_shore_and_head_wind_are_illegal():
    assert SailingModel().legal_actions((0, 0, SW, 0)) == [N, E]
    assert SailingModel().legal_actions((9, 4, E, 0)) == [N, S, SW, NW]


def test_an_illegal_action_costs_the_dearest_leg():
    env = SailingEnv()
    env.reset(seed=0, options={"state": (3, 3, N, 1)})
    _, reward, terminated, _, info = env.step(S)
    assert (reward, terminated, info["illegal_action"]) == (
        pytest.approx(-8.657, abs=1e-3),
        False,
        True,
    )
    assert (env.state[:2], env.state[3]) == ((3, 3), 1)


def test_states_are_numbered_one_to_one():
    model = SailingModel(3)
    assert [model.state_index(model.state_at(i)) for i in range(24 * 9)] == list(range(24 * 9))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": 0}, "size must be a whole number from 2"),
        ({"size": 10**9}, "size must be"),
        ({"tack_delay": float("nan")}, "tack_delay"),
        ({"wind_changes": np.eye(8) * 0.9}, "Row 0 .* sums to 0.9"),
        ({"wind_changes": [[1]]}, "8 rows of 8"),
        ({"render_mode": "rgb"}, "render_mode"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        SailingEnv(**options)


def test_an_episode_must_be_under_way():
    env = SailingEnv(size=2)
    with pytest.raises(gym.error.ResetNeeded):
        env.step(N)
    with pytest.raises(ValueError, match="terminal"):
        env.reset(options={"state": (1, 1, 0, 0)})
