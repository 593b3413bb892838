"""Each of the anytime planners' options does what it says, by a figure worked out here."""

import dataclasses
import math

import numpy as np
import pytest

from mcts_gym.planners import ARTDP, PGID, UCT, AlphaBeta, MonteCarlo
from tests.toy_models import GAMBLE, ONE_TWO_FOUR, Chain, Scripted, ScriptedGame

REWARDS = np.array([0.2, 0.5, 0.55])
ARMS = {arm: ("end", reward) for arm, reward in enumerate(REWARDS)}
ARMS_BELOW = {"start": {"on": ("arms", 0)}, "arms": ARMS}


def visits_below(planner, kind=Scripted):
    worker = planner.search(kind(ARMS_BELOW), "start", seed=0)._shown
    return [move.visits for move in sorted(worker.moves(worker.node_of("arms", 1)))]


def bandit_counts(plays, bonus):
    """The node's first visit is as a leaf, so N is one more than the plays."""
    counts = np.ones(3)
    for played in range(3, plays):
        counts[np.argmax(REWARDS + bonus(math.log(played + 1) / counts))] += 1
    return counts.tolist()


@pytest.mark.parametrize(("depth_decay", "exponent"), [(True, 2 / 3), (False, 1 / 2)])
def test_the_bonus_of_the_paper_on_games(depth_decay, exponent):
    """One step down and one from the end, (D + d) / (2D + d) is 2/3."""
    planner = UCT.paper_game(simulations=2_001, depth_decay=depth_decay)
    assert visits_below(planner) == bandit_counts(2_000, lambda ratio: 2 * ratio**exponent)


def test_the_bonus_of_the_paper_on_sailing():
    planner = UCT.paper_mdp(simulations=2_001, stop_early=False, evaluator=lambda state: 0.0)
    counts = bandit_counts(2_000, lambda ratio: 10 * np.sqrt(2 * ratio))
    assert visits_below(planner) == counts
    assert planner.plan(Scripted(ARMS_BELOW), "start").value == pytest.approx(
        counts @ REWARDS / 2_001
    )


def test_a_fixed_scale_has_no_floor_under_the_visits():
    planner = UCT(simulations=2_001, scale=0.01, exploration=1)
    assert visits_below(planner) == [1, 1, 1_998]


@pytest.mark.parametrize(
    ("model", "settings", "weight"),
    [
        (Scripted, {}, 2**0.5),
        (Scripted, {"evaluator": lambda state: 0.5}, 0.3),
        (ScriptedGame, {}, 0.8),
    ],
)
def test_the_default_exploration(model, settings, weight):
    planner = UCT(simulations=501, scale=1, solver=False, **settings)
    assert visits_below(planner, model) == bandit_counts(500, lambda ratio: weight * np.sqrt(ratio))


@pytest.mark.parametrize("constant", [False, True, 2.5, 10])
def test_episodes_stop_early_with_the_stated_probability(constant):
    planner = UCT.paper_mdp(simulations=500, stop_early=constant, evaluator=lambda state: 0.0)
    stops = [1_000 - planner.plan(Chain(2), 0, seed=seed).steps for seed in range(60)]
    expected = 1 + sum(min(1, constant / visits) for visits in range(2, 501))
    assert np.mean(stops) == pytest.approx(expected, rel=0.12)


@pytest.mark.parametrize(
    ("make", "by", "not_by"), [(UCT.paper_game, "values", "visits"), (UCT, "visits", "values")]
)
def test_the_answer(make, by, not_by):
    def is_first(found, column):
        return getattr(found, column)[found.action] == max(getattr(found, column).values())

    planner = make(simulations=15, scale=1, exploration=0.5)
    decisions = [planner.plan(Scripted(GAMBLE), "start", seed=seed) for seed in range(100)]
    assert all(is_first(each, by) for each in decisions)
    assert not all(is_first(each, not_by) for each in decisions)


FORK = {
    "max": {"toss": [(0.5, "min", 1), (0.5, "max again", 1)]},
    "min": {"a": ("end", 4), "b": ("end", 2), "c": ("end", 8)},
    "max again": {"a": ("end", 10), "b": ("end", -20)},
}


@pytest.mark.parametrize("extra", [{}, {"table_size": 600, "simulations": 20_000}])
def test_the_max_backup_is_bellmans(extra):
    game = ScriptedGame(FORK)
    game.max_actions = 3
    settings = {"simulations": 4_000, "discount": 0.5, "solver": False, "scale": 1_000} | extra
    values = {b: UCT(backup=b, **settings).plan(game, "max", seed=0).value for b in ("mean", "max")}
    assert values["max"] == pytest.approx(1 + 0.5 * (2 + 10) / 2, abs=0.1)
    assert values["mean"] < 3.5  # With so much exploring.


@pytest.mark.parametrize(
    ("settings", "leaf_weight"), [({}, 8), ({"backup": "power", "rollout_steps": 1}, 1)]
)
def test_the_power_backup(settings, leaf_weight):
    model = Scripted(
        {
            "start": {"on": ("hall", 0)},
            "hall": {a: ("door", r) for a, r in enumerate(REWARDS)},
            "door": {0: ("end", 0)},
        }
    )
    planner = UCT(
        simulations=31, scale=1e6, evaluator=lambda state: 7.0 * (state == "hall"), **settings
    )
    tree = planner.search(model, "start", seed=0)
    first = dataclasses.replace(planner, simulations=1).plan(model, "start", seed=0).value
    power = 16 + int(2 * math.sqrt(30))
    power_mean = 0.2 + np.mean((REWARDS - 0.2) ** power) ** (1 / power)
    expected = (30 * power_mean + leaf_weight * first) / (30 + leaf_weight)
    assert tree.decision.value == pytest.approx(expected)


@pytest.mark.parametrize("backup", ["max", "power"])
def test_more_outcomes_than_an_edge_links_to(backup):
    faces = [(1 / 100, face, 0) for face in range(100)]
    model = Scripted({"hand": {"roll": faces}, **{n: {"cash": ("end", n)} for n in range(100)}})
    planner = UCT(simulations=5_000, backup=backup, outcome_widening=1)
    assert planner.plan(model, "hand", seed=0).value == pytest.approx(49.5, abs=2)


@pytest.mark.parametrize("simulations", [2, 300])
def test_a_reused_tree_keeps_its_outcomes_values(simulations):
    """With few simulations some outcomes' nodes are dropped, and with many none is."""
    moves = {
        "start": {"on": ("hand", 0)},
        "hand": {"roll": [(1 / 8, face, 0) for face in range(8)]},
    }
    model = Scripted(
        {"before": {"on": ("start", 0)}} | moves | {n: {"cash": ("end", 6)} for n in range(8)}
    )
    tree = UCT(simulations=300, backup="max").search(model, "before", seed=0)
    tree = UCT(simulations=simulations, backup="max").search(model, "start", seed=0, reuse=tree)
    found = UCT(simulations=1, backup="max").search(model, "hand", seed=0, reuse=tree).decision
    assert (found.value, found.visits["roll"]) == (pytest.approx(6), 299 + simulations)


def test_a_reused_tree_does_not_look_past_a_time_limit():
    game = ScriptedGame(
        {"max": {"on": ("max 1", 0)}, "max 1": {"on": ("max 2", 0)}, "max 2": {"on": ("end", 1)}}
    )
    tree = UCT(horizon=3).search(game, "max", seed=0)
    assert UCT(horizon=1).search(game, "max 1", seed=0, reuse=tree).decision.value == 0


def test_the_solver_can_be_turned_off():
    game = ScriptedGame({"max": {"win": ("end", 1), "lose": ("end", -1)}})
    found = [UCT(solver=solver).plan(game, "max", seed=0).stopped_by for solver in (True, False)]
    assert found == ["solved", "simulations"]


@pytest.mark.parametrize(
    ("count", "exponent", "tried"), [(500, 0.25, 10), (500, None, 500), (5_000, None, 50)]
)
def test_action_widening(count, exponent, tried):
    model = Scripted({"start": dict.fromkeys(range(count), ("end", 0))})
    planner = UCT(simulations=625, action_widening=exponent)
    assert len(planner.plan(model, "start", seed=0).visits) == tried


@pytest.mark.parametrize("kind", [UCT, MonteCarlo])
def test_rollout_steps(kind):
    values = [
        kind(simulations=1, rollout_steps=n).plan(Scripted(ONE_TWO_FOUR), "a").value
        for n in range(3)
    ]
    assert values == [1, 3, 7]


@pytest.mark.parametrize("kind", [ARTDP, PGID])
@pytest.mark.parametrize("temperature", [0.1, 1.0])
def test_boltzmann_exploration(kind, temperature):
    planner = kind(simulations=6_000, temperature=temperature, evaluator=lambda state: 1.0)
    visits = planner.plan(Scripted({"start": ARMS}), "start", seed=0).visits
    weights = np.exp(REWARDS / temperature)
    assert [*visits.values()] == pytest.approx(6_000 * weights / weights.sum(), abs=130)


def test_pgid_deepens_after_each_batch_that_leaves_the_error_alone():
    def steps(**settings):
        return PGID(simulations=60, **settings).plan(Chain(), 0, seed=0).steps

    assert steps(batch=10) == 10 * sum(range(1, 7))
    assert steps(batch=20) == 20 * sum(range(1, 4))
    # A discount of a half halves the error at each level, which then takes a second batch.
    assert steps(batch=10, discount=0.5, leaf_error=100) == 10 * (1 + 1 + 2 + 2 + 3 + 3)
    assert steps(batch=10, discount=0.5, leaf_error=1) == 10 * sum(range(1, 7))
    assert steps(batch=10, discount=0.5, leaf_error=100, tolerance=50) == 10 * sum(range(1, 7))


def test_alpha_beta_tries_the_killer_move_first():
    """Each move is refuted by the last of nine replies."""
    moves = {"max": {n: (f"min {n}", 0) for n in range(30)}}
    moves |= {f"min {n}": {r: ("end", float(r < 8)) for r in range(9)} for n in range(30)}
    assert AlphaBeta().plan(ScriptedGame(moves), "max", seed=0).simulations == 9 + 9 + 28
