import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mcts_gym import Table, solve
from mcts_gym.envs import BernoulliTreeModel, ClobberModel, PGameModel, SailingModel
from mcts_gym.planners import (
    ARTDP,
    PGID,
    AlphaBeta,
    GraphSearch,
    MinimaxMonteCarlo,
    MonteCarlo,
    SparseSampling,
)
from mcts_gym.planners.graph import base, graph_search, solving
from tests.planners.test_uct import cost_ratio
from tests.toy_models import GAMBLE, Chain, Scripted, ScriptedGame, TicTacToe

ROOT = (0, 0)


@given(st.integers(2, 4), st.integers(1, 5), st.integers(0, 10**6), st.booleans())
def test_alpha_beta_and_minimax_monte_carlo_agree_with_solve(branching, depth, seed, second):
    model = PGameModel(branching, depth, seed)
    state = model.state_after([0] * (second and depth > 1))
    solution, pruned = solve(model), AlphaBeta().plan(model, state, seed=seed)
    assert (pruned.value, solution.regret(state, pruned.action)) == (solution.value(state), 0)
    sampled = MinimaxMonteCarlo(simulations=20_000).plan(model, state, seed=seed)
    assert sampled.values == solution.action_values(state)


def test_alpha_beta_on_board_games():
    model = ClobberModel(4, 4)
    assert AlphaBeta().plan(model, model.initial_state(), seed=0).value == solve(model).value(
        model.initial_state()
    )
    assert AlphaBeta().plan(TicTacToe(), "." * 9, seed=0).value == 0


def test_alpha_beta_needs_near_the_square_root_of_the_leaves():
    leaves = [
        AlphaBeta().plan(PGameModel(8, 8, seed), ROOT, seed=0).simulations for seed in range(20)
    ]
    assert 8**4 <= min(leaves) <= np.mean(leaves) < 8**5


def test_unfinished_alpha_beta_guesses_unless_it_has_an_evaluator():
    moves = {"max": {"good": ("min good", 0), "bad": ("min bad", 0)}}
    for line in ("good", "bad"):
        moves[f"min {line}"] = {"on": (f"min {line} 0", 0)}
        moves |= {
            f"min {line} {n}": dict.fromkeys("ab", (f"min {line} {n + 1}", 0)) for n in range(30)
        }
    blind, seeing = (
        AlphaBeta(steps=99),
        AlphaBeta(steps=99, evaluator=lambda state: "good" in state),
    )
    for planner, actions in ((blind, {"good", "bad"}), (seeing, {"good"})):
        assert {
            planner.plan(ScriptedGame(moves), "max", seed=s).action for s in range(12)
        } == actions


def test_alpha_beta_refuses_chance():
    with pytest.raises(ValueError, match="Use UCT"):
        AlphaBeta().plan(SailingModel(), (0, 0, 0, 0))


def test_monte_carlo_averages_where_minimax_would_not():
    moves = {"max": {"a": ("min", 0)}, "min": {"x": ("end", 1), "y": ("end", 1), "z": ("end", -1)}}
    assert MonteCarlo(simulations=5000).plan(
        ScriptedGame(moves), "max", seed=0
    ).value == pytest.approx(1 / 3, abs=0.06)


@pytest.mark.parametrize(
    "planner",
    [
        ARTDP(steps=300_000),
        PGID(steps=1_000_000),
        SparseSampling(width=400, horizon=12),
        GraphSearch(steps=100_000),
    ],
    ids=repr,
)
def test_convergence_on_a_small_lake(planner):
    lake = SailingModel(3)
    solution = solve(lake)
    for state in [(0, 0, wind, 0) for wind in (0, 3, 5)]:
        decision = planner.plan(lake, state, seed=0)
        assert decision.value == pytest.approx(solution.value(state), rel=0.05)
        assert solution.regret(state, decision.action) < 0.3


def test_sparse_sampling_takes_its_width_of_samples():
    model = Scripted(GAMBLE)
    decision = SparseSampling(width=7, horizon=3).plan(model, "start", seed=0)
    assert (model.calls, decision.visits, decision.stopped_by) == (
        14,
        {"gamble": 7, "sure": 7},
        "solved",
    )


def test_graph_search_sails_with_no_evaluator():
    assert cost_ratio(lambda rng: GraphSearch(steps=500_000), 8) < 1.05


def test_graph_search_stratifies_its_samples():
    """A hundred independent samples would err by 0.046 on average."""
    python = [
        GraphSearch(steps=200).plan(Scripted(GAMBLE), "start", seed=s).values["gamble"]
        for s in range(20)
    ]
    coin = BernoulliTreeModel(means=[0.3])
    compiled = [GraphSearch(steps=100).plan(coin, ROOT, seed=s).value for s in range(20)]
    assert python + compiled == pytest.approx([0.3] * 40, abs=0.025)


def test_graph_search_sees_through_a_noisy_evaluator():
    lake, rng = SailingModel(), np.random.default_rng(0)
    solution = solve(lake)
    values = Table.of(lake, solution.value).rows
    regrets = []
    for index in rng.integers(24 * 99, size=300):
        planner = GraphSearch(steps=1000, evaluator=values * rng.uniform(0.9, 1.1, len(values)))
        state = lake.state_at(index)
        regrets.append(solution.regret(state, planner.plan(lake, state, seed=rng).action))
    assert np.mean(regrets) < 0.07


def test_a_full_graph_stops_the_search(monkeypatch):
    monkeypatch.setitem(base.MAX_ROWS, "nodes", 600)
    assert (
        GraphSearch(steps=10**6).plan(SailingModel(), (0, 0, 0, 0), seed=0).stopped_by == "memory"
    )


def test_stratifying_leaves_a_models_draws_independent():
    class Dice(Chain):
        def sample(self, state, action, rng):
            return 1, float(len({rng.integers(6), rng.integers(6), int(6 * rng.random())})), True

    distinct = 6 * (1 - (5 / 6) ** 3)
    assert GraphSearch(steps=3000).plan(Dice(1), 0, seed=0).value == pytest.approx(
        distinct, abs=0.04
    )


@pytest.mark.parametrize("size", [3, 400, 800])
def test_graph_search_counts_a_cycle_up_to_the_horizon(size):
    ring = {cell: {step: ((cell + step) % size, 1) for step in (1, 8)} for cell in range(size)}
    assert GraphSearch(horizon=100).plan(Scripted(ring), 0, seed=0).value == pytest.approx(100)


DETOUR = {
    "start": {"walk": ("a", 0), "jump": [(0.3, "prize", 0), (0.7, "end", 0)], "quit": ("end", 1)},
    "a": {"on": ("b", 0)},
    "b": {"on": ("prize", 0)},
    "prize": {"cash": ("end", 100)},
}


def test_graph_search_opens_a_state_that_it_first_met_at_the_horizon():
    found = [
        GraphSearch(horizon=3, steps=1_000).plan(Scripted(DETOUR), "start", seed=s)
        for s in range(20)
    ]
    assert [each.value for each in found] == pytest.approx([30] * 20, abs=2)


def test_a_state_first_met_past_the_time_limit_is_evaluated_once_it_is_met_sooner():
    moves = DETOUR | {"b": {"on": ("end", 0)}, "a": {"on": ("prize", 0)}}
    met = []
    for seed in range(20):
        met.clear()
        planner = ARTDP(simulations=100, temperature=50, evaluator=lambda s: met.append(s) or 0.0)
        planner.within(2).plan(Scripted(moves), "start", seed=seed)
        assert met.count("prize") == 1


def test_graph_search_explores_past_an_evaluator_that_agrees_with_itself():
    moves = {n: {"stop": ("end", 0), "invest": (n + 1, -1)} for n in range(6)}
    model = Scripted(moves | {6: {"cash": ("end", 100)}})
    found = GraphSearch(steps=5_000, evaluator=lambda state: 0.0).plan(model, 0, seed=0)
    assert (found.action, found.value) == ("invest", pytest.approx(94, abs=10))


@pytest.fixture
def shortest_lookahead(monkeypatch):
    monkeypatch.setattr(graph_search, "_BACKUPS_PER_PYTHON_CALL", 0)
    monkeypatch.setattr(solving, "_LEAST_WORK", 0)


@pytest.mark.usefixtures("shortest_lookahead")
def test_a_short_lookahead_does_not_make_waiting_look_cheap():
    corridor = {n: {"wait": (n, -0.01), "on": (n + 1 if n < 5 else "end", -1)} for n in range(6)}
    found = GraphSearch(steps=100).plan(Scripted(corridor), 0, seed=0)
    assert (found.action, found.value) == ("on", pytest.approx(-6))


@pytest.mark.usefixtures("shortest_lookahead")
@pytest.mark.parametrize(("discount", "value"), [(1, 1_000), (0.99, 100)])
def test_a_short_lookahead_still_counts_the_whole_horizon(discount, value):
    ring = Scripted({n: {"on": ((n + 1) % 3, 1)} for n in range(3)})
    assert GraphSearch(discount=discount).plan(ring, 0).value == pytest.approx(value, rel=1e-3)


@pytest.mark.usefixtures("shortest_lookahead")
def test_a_horizon_that_is_given_is_solved_exactly():
    moves = {
        0: {"annuity": (1, 0), "lump": (2, 50)},
        1: {"on": (1, 1)},
        2: {"on": (2, 0)},
    }
    for planner in (GraphSearch(horizon=100), GraphSearch(horizon=200).within(100)):
        assert planner.plan(Scripted(moves), 0).values == pytest.approx({"annuity": 99, "lump": 50})
