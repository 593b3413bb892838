"""UCT: its results, its solver, its widening, its tables and its views."""

import dataclasses
import functools
import random
import re

import numpy as np
import pytest

from mcts_gym import Table, solve
from mcts_gym.envs import ClobberModel, PGameModel, SailingModel
from mcts_gym.planners import UCT
from mcts_gym.planners.uct import searcher
from mcts_gym.runtime import budget, compiled_engine
from tests.planners.problems import LAKE, START, cost_ratio
from tests.toy_models import Scripted, ScriptedGame, TicTacToe, Uncompiled


@pytest.mark.parametrize("make", [UCT, UCT.paper_mdp])
@pytest.mark.parametrize("episodes", [12, pytest.param(48, marks=pytest.mark.long)])
def test_sails_near_the_optimum_with_the_papers_evaluator(make, episodes):
    values = Table.of(LAKE, solve(LAKE).value).rows

    def noisy(rng):
        return make(simulations=10_000, evaluator=values * rng.uniform(0.9, 1.1, len(values)))

    assert cost_ratio(noisy, episodes) < 1.05


def test_sails_with_no_evaluator():
    assert cost_ratio(lambda rng: UCT(simulations=10_000), 4) < 1.35


@functools.cache
def best_first_moves(seed):
    solution = solve(PGameModel(2, 20, seed))
    return [action for action in range(2) if solution.regret((0, 0), action) == 0]


@pytest.mark.parametrize(
    ("planner", "most"),
    [(UCT(), 1), (UCT.paper_game(), 1), (UCT.paper_game(table_size=1000), 4)],
    ids=repr,
)
@pytest.mark.parametrize("trees", [20, pytest.param(100, marks=pytest.mark.long)])
@pytest.mark.long
def test_rarely_fails_on_deep_p_games(planner, most, trees):
    planner = dataclasses.replace(planner, simulations=10_000)
    models = [PGameModel(2, 20, seed) for seed in range(trees)]
    actions = [planner.plan(model, (0, 0), seed=0).action for model in models]
    assert sum(a not in best_first_moves(seed) for seed, a in enumerate(actions)) <= most


def test_selection_is_ucb1():
    rewards, counts = np.array([0.2, 0.5, 0.55]), np.ones(3)
    for played in range(3, 500):
        counts[np.argmax(rewards + np.sqrt(2 * np.log(played) / counts))] += 1
    model = Scripted({"start": {arm: ("end", reward) for arm, reward in enumerate(rewards)}})
    decision = UCT(simulations=500, exploration=2**0.5, scale=1).plan(model, "start", seed=0)
    assert list(decision.visits.values()) == counts.tolist()


@pytest.mark.parametrize(
    ("planner", "model"),
    [
        (UCT(), ClobberModel(4, 4)),
        (UCT.paper_game(), PGameModel(3, 8)),
        (UCT(table_size=600), ClobberModel(4, 4)),
    ],
    ids=["default", "paper", "table"],
)
def test_machine_code_does_what_the_python_source_says(planner, model, monkeypatch):
    planner = dataclasses.replace(planner, simulations=200)
    compiled = planner.plan(model, model.initial_state(), seed=0)
    monkeypatch.setattr(compiled_engine, "run_compiled", lambda kernel, *given, **_: kernel(*given))
    assert planner.plan(model, model.initial_state(), seed=0) == compiled


def test_slices_and_growth_do_not_change_the_result(monkeypatch):
    planner, model = UCT(simulations=3000, horizon=8), Uncompiled(LAKE)
    whole = planner.plan(model, START, seed=0)
    monkeypatch.setattr(budget, "_SLICE_SECONDS", 0)
    assert planner.plan(model, START, seed=0) == whole


def test_transpositions_share_a_node():
    moves = {step: {"left": (step + 1, 0), "right": (step + 1, 0)} for step in range(10)}
    tree = UCT().search(Scripted(moves), 0, seed=0)
    assert tree._shown.tree.used.nodes == 10


@pytest.mark.parametrize(
    ("board", "cell", "value"),
    [("xx.oo....", 2, 1), ("xx.oo...x", 5, -1), ("xx..o....", 2, 0), ("oo..x...x", 2, 1)],
)
def test_wins_and_blocks_are_proven(board, cell, value):
    decision = UCT(simulations=20_000).plan(TicTacToe(), board, seed=0)
    assert (decision.action, decision.value, decision.stopped_by) == (cell, value, "solved")


def test_a_win_in_one_is_taken_without_a_known_range():
    moves = {"max": {"win": ("end", 1), **{n: (f"min{n}", 0) for n in range(9)}}}
    moves |= {f"min{n}": {m: ("end", 1 if m else -1) for m in range(50)} for n in range(9)}
    assert {
        UCT(simulations=30).plan(ScriptedGame(moves), "max", seed=s).action for s in range(20)
    } == {"win"}


def test_a_lucky_win_is_not_a_proof():
    game = ScriptedGame(
        {"max": {"sure": ("end", 0.5), "dice": [(0.5, "end", 1), (0.5, "end", -1)]}}
    )
    game.return_range = (-1, 1)
    assert {UCT().plan(game, "max", seed=seed).action for seed in range(10)} == {"sure"}


@pytest.mark.parametrize("shape", [(3, 3), (3, 4), (2, 5)])
def test_the_solver_agrees_with_solve(shape):
    model = ClobberModel(*shape)
    start, decision = (
        model.initial_state(),
        UCT(simulations=10**6).plan(model, model.initial_state(), seed=0),
    )
    assert (decision.value, decision.stopped_by) == (solve(model).value(start), "solved")
    assert solve(model).regret(start, decision.action) == 0


class Lock:
    """Two right presses pay 1; the state also holds noise that never repeats."""

    def legal_actions(self, state):
        return [0, 1, 2] if state[0] < 2 else []

    def sample(self, state, action, rng):
        if action == state[0]:
            return (state[0] + 1, rng.random()), float(state[0] == 1), state[0] == 1
        return (2, 0.0), 0.6 * (state[0] == 0), True


def test_the_tree_deepens_under_continuous_noise():
    assert UCT(simulations=5000).plan(Lock(), (0, 0.0), seed=0).action == 0
    assert UCT(simulations=5000, outcome_widening=1).plan(Lock(), (0, 0.0), seed=0).action != 0


def test_widening_keeps_all_faces_of_a_die():
    faces = [(1 / 20, face, 0) for face in range(20)]
    model = Scripted({"hand": {"roll": faces}, **{n: {"cash": ("end", n)} for n in range(20)}})
    values = [UCT(simulations=4000).plan(model, "hand", seed=seed).value for seed in range(5)]
    assert values == pytest.approx([9.5] * 5, abs=0.5)


def test_continuous_actions_are_widened():
    class Dial:
        def sample_action(self, state, rng):
            return rng.random()

        def sample(self, state, action, rng):
            return "end", -abs(action - 0.7), True

    decision = UCT(simulations=2500).plan(Dial(), "start", seed=0)
    assert (decision.action, len(decision.visits)) == (pytest.approx(0.7, abs=0.05), 100)


@pytest.mark.parametrize("tabulate", [True, False])
def test_an_optimal_rollout_policy_gives_optimal_returns(tabulate):
    lake = SailingModel(5)
    solution = solve(lake)

    def best(state, rng=None):
        values = solution.action_values(state)
        return max(values, key=values.get, default=0)

    policy = Table.of(lake, lambda state: {best(state): 1}) if tabulate else best
    value = (
        UCT(simulations=30, rollout_policy=policy, exploration=0).plan(lake, START, seed=0).value
    )
    assert -25 < value < -8 < -UCT(simulations=30).plan(lake, START, seed=0).value / 10


@pytest.mark.parametrize("tabulate", [True, False])
def test_visits_follow_the_prior_where_values_are_equal(tabulate):
    lake, weights = SailingModel(5, diagonal_factor=1), {1: 0.8, 7: 0.2}
    prior = Table.of(lake, lambda state: weights) if tabulate else lambda state: weights
    visits = UCT(prior=prior, horizon=1, scale=10).plan(lake, (2, 2, 0, 0), seed=0).visits
    assert visits[1] / visits[7] == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize("weight", [0, 1])
def test_no_prior_keeps_an_action_from_being_tried(weight):
    arms = Scripted({"start": {n: ("end", 1.0 + 9 * (n == 77) - (n % 9 > 0)) for n in range(99)}})
    planner = UCT(simulations=1_000, prior=lambda state: dict.fromkeys(range(99), 1) | {77: weight})
    assert planner.plan(arms, "start", seed=0).action == 77


def test_an_illegal_rollout_action_is_named():
    with pytest.raises(ValueError, match="rollout policy chose 99"):
        UCT(rollout_policy=lambda state, rng: 99).plan(LAKE, START)


def test_threads_share_the_budget_and_repeat():
    planner = UCT(simulations=3001, threads=3, horizon=20)
    decision = planner.plan(LAKE, START, seed=0)
    assert decision == planner.plan(LAKE, START, seed=0)
    assert decision.simulations == sum(decision.visits.values()) == 3001


def test_a_table_does_not_grow():
    trees = [
        UCT.paper_game(simulations=n, table_size=1000).search(PGameModel(), (0, 0), seed=0)
        for n in (10, 20_000)
    ]
    assert [len(each._shown.tree.edges.value) for each in trees] == [1000, 1000]
    with pytest.raises(ValueError, match="at least 224"):
        UCT(table_size=100).plan(ClobberModel(), ClobberModel().initial_state())


def test_at_the_cap_the_search_goes_on(monkeypatch):
    monkeypatch.setattr(searcher, "MAX_NODES", 500)
    tree = UCT(simulations=20_000, horizon=30).search(LAKE, START, seed=0)
    assert (tree.decision.simulations, tree._shown.tree.used.nodes) == (20_000, 500)


def test_the_views_show_the_best_line_and_escape_names():
    tricky = 'say "hi"\\'
    model = Scripted(
        {"a": {tricky: ("b", 0), "quit": ("end", 1)}, "b": {"x": ("end", 0), "y": ("end", 5)}}
    )
    tree = UCT().search(model, "a", seed=0)
    assert tree.principal_line() == [tricky, "y"]
    assert tree.text().splitlines()[2].startswith("│  ├─ y: value 5, visits")
    labels = re.findall(r'label="((?:[^"\\]|\\.)*)"\]', tree.dot())
    assert labels[1].startswith('say \\"hi\\"\\\\\\n')
    assert len(labels) == 6


def test_the_views_follow_random_outcomes_in_compiled_models():
    text = UCT(horizon=10).search(LAKE, START, seed=0).text(width=1)
    assert re.search(r"\d\d% to \(\d, \d, \d, \d\)", text)


def test_every_one_of_thousands_of_actions_is_tried():
    model = Scripted({"start": dict.fromkeys(range(3000), ("end", 0))})
    assert len(UCT(simulations=3100).plan(model, "start", seed=0).visits) == 3000


def test_a_model_that_draws_from_a_global_generator_is_not_taken_for_deterministic():
    game = ScriptedGame({"max": {"toss": ("end", 0)}})
    game.sample = lambda state, action, rng: ("end", random.random(), True)
    assert UCT(simulations=50).plan(game, "max").stopped_by == "simulations"
