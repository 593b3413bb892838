"""The papers' baselines: alpha-beta, Monte-Carlo planning, sparse sampling, ARTDP and PG-ID."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mcts_gym import solve
from mcts_gym.envs import ClobberModel, PGameModel, SailingModel
from mcts_gym.planners import (
    ARTDP,
    PGID,
    AlphaBeta,
    GraphSearch,
    MinimaxMonteCarlo,
    MonteCarlo,
    SparseSampling,
)
from tests.toy_models import GAMBLE, Scripted, ScriptedGame, TicTacToe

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
    start = (model := ClobberModel(3, 4)).initial_state()
    assert AlphaBeta().plan(model, start, seed=0).value == solve(model).value(start)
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


def test_alpha_beta_refuses_random_steps():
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


def test_a_state_first_met_past_the_time_limit_is_evaluated_once_it_is_met_sooner():
    moves = {
        "start": {
            "walk": ("a", 0),
            "jump": [(0.3, "prize", 0), (0.7, "end", 0)],
            "quit": ("end", 1),
        },
        "a": {"on": ("prize", 0)},
        "prize": {"cash": ("end", 100)},
    }
    met = []
    for seed in range(20):
        met.clear()
        planner = ARTDP(simulations=100, temperature=50, evaluator=lambda s: met.append(s) or 0.0)
        planner.within(2).plan(Scripted(moves), "start", seed=seed)
        assert met.count("prize") == 1
