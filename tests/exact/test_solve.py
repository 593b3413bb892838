import functools
import pickle

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mcts_gym import OptimalPlay, solve
from mcts_gym.envs import AmazonsModel, BernoulliTreeModel, ClobberModel, PGameModel, SailingModel
from tests.toy_models import GAMBLE, ONE_TWO_FOUR, Chain, Scripted, TicTacToe, Uncompiled

# From a separate value iteration.
SAILING = [
    ({"size": 5}, "12.135553 9.407349 11.858886 17.082856 23.579494 27.714899 23.172050 17.046128"),
    ({}, "30.357192 26.848064 29.848631 36.868312 44.674636 48.552108 44.645113 37.011991"),
    (
        {"size": 5, "tack_delay": 0, "diagonal_factor": 1},
        "8.562 6.652 8.383 12.082 16.765 19.956 16.292 11.995",
    ),
]


@pytest.mark.parametrize(("options", "costs"), SAILING)
def test_sailing_costs(options, costs):
    solution, digits = solve(SailingModel(**options)), len(costs.split(".")[-1])
    found = [-solution.value((0, 0, wind, 0)) for wind in range(8)]
    assert found == pytest.approx([float(cost) for cost in costs.split()], abs=10**-digits)


@pytest.mark.parametrize(
    ("model", "state"),
    [(SailingModel(3), (1, 0, 5, 2)), (PGameModel(3, 5, 4), (0, 0)), (PGameModel(3, 5, 4), (1, 2))],
)
def test_python_models_get_the_same_values(model, state):
    plain = solve(Uncompiled(model)).action_values(state)
    assert solve(model).action_values(state) == pytest.approx(plain)


def minimax(tree, choose=max):
    other = min if choose is max else max
    return choose(minimax(child, other) for child in tree) if isinstance(tree, list) else tree


subtrees = st.recursive(st.floats(0, 1), lambda inner: st.lists(inner, min_size=1, max_size=4))


@given(st.lists(subtrees, min_size=1, max_size=4))
def test_ragged_trees(means):
    values = solve(BernoulliTreeModel(means=means)).action_values((0, 0))
    assert list(values.values()) == pytest.approx([minimax(child, min) for child in means])


def test_clobber_against_plain_recursion():
    model = ClobberModel(3, 4)

    @functools.cache
    def mover_wins(state):
        moves = model.legal_actions(state)
        return any(not mover_wins(model.sample(state, move, None)[0]) for move in moves)

    start = model.initial_state()
    for move, value in solve(model).action_values(start).items():
        assert value == (-1 if mover_wins(model.sample(start, move, None)[0]) else 1)


def test_tic_tac_toe_is_a_draw():
    assert solve(TicTacToe()).value("." * 9) == 0


def test_discount_and_horizon():
    model = Scripted(ONE_TWO_FOUR)
    assert solve(model, discount=0.5).value("a") == 3
    solution = solve(model)
    assert [solution.within(steps).value("a") for steps in (9, 2, 1, 3)] == [7, 3, 1, 7]
    assert solution.value("end") == 0


def test_settled_values_serve_a_shrinking_horizon(monkeypatch):
    solution, start = solve(SailingModel(4)), (0, 0, 0, 0)
    longest, shortest = solution.within(1_000).value(start), solve(SailingModel(4), horizon=2)
    with monkeypatch.context() as patched:
        patched.delattr("mcts_gym.exact.value_iteration.extend_horizon")
        assert solution.within(500).value(start) == longest == pytest.approx(solution.value(start))
    assert solution.within(2).value(start) == shortest.value(start) > longest


def test_regret_and_optimal_play():
    solution = pickle.loads(pickle.dumps(solve(Scripted(GAMBLE))))
    assert solution.regret("start", "gamble") == pytest.approx(0.2)
    assert OptimalPlay().plan(Scripted(GAMBLE), "start").action == "sure"


@pytest.mark.parametrize(
    "model", [SailingModel(1000), PGameModel(2, 40), ClobberModel(), AmazonsModel(6)]
)
def test_too_big(model):
    with pytest.raises(ValueError, match="too big to solve"):
        solve(model)


def test_what_cannot_be_solved_says_why():
    with pytest.raises(ValueError, match="more than 2,000 states"):
        solve(Chain(), max_states=2000).value(0)
    with pytest.raises(ValueError, match="Give a horizon"):
        solve(Scripted({"a": {"stay": ("a", 1)}})).value("a")
    with pytest.raises(ValueError, match="sum to 1"):
        solve(Scripted({"a": {"go": [(0.5, "b", 1)]}})).value("a")
    coin = Chain(1)
    coin.sample = lambda state, action, rng: (1, rng.random(), True)
    with pytest.raises(ValueError, match="is random"):
        solve(coin).value(0)
