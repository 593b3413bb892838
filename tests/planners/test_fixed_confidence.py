"""The planners that certify a move."""

import dataclasses
import math

import numpy as np
import pytest

from mcts_gym import solve
from mcts_gym.adapters import SampledTree
from mcts_gym.envs import BernoulliTreeModel, ClobberModel, SailingModel
from mcts_gym.planners import LIL, LUCB, FindTopWinner, UGapE, UniformSampling
from mcts_gym.planners.pac import best_arm
from tests.toy_models import Scripted, ScriptedGame

ROOT = (0, 0)
VARIANTS = [
    (UniformSampling, {}),
    *((FindTopWinner, {"bound": bound}) for bound in ("hoeffding", "bernstein")),
    *((LIL, {"bound": bound}) for bound in ("empirical", "hoeffding", "bernstein")),
    *((kind, {"bound": bound}) for kind in (UGapE, LUCB) for bound in ("mixture", "kl")),
]
every_variant = pytest.mark.parametrize(
    "planner", [kind(epsilon=0.1, delta=0.1, **bound) for kind, bound in VARIANTS], ids=repr
)
HARD_TREES = [
    [[0.5, 0.6], [0.395, 0.9], [0.39, 0.39], [1, 0.399]],  # Just beyond epsilon.
    [[0.999, 1], [0.89, 1], [0, 0.001], [0.895]],  # Extreme means.
    [0.5, [0.9, [0.1, 0.61, 0.2], 0.8], [[[0.5, 1]], 0.7], [[0.3] * 8]],  # Ragged.
]


def mean_samples(planner, trees):
    models = (BernoulliTreeModel(tree_seed=seed) for seed in range(trees))
    return np.mean([planner.plan(model, ROOT, seed=0).simulations for model in models])


@pytest.mark.long
def test_the_benchmark():
    settings = {"epsilon": 0.01, "delta": 0.1}
    assert mean_samples(UniformSampling(**settings), 1) == 198_070_000
    assert 1.8e6 < mean_samples(FindTopWinner(**settings), 200) < 2.7e6
    assert mean_samples(LIL(**settings), 20) < 0.55 * mean_samples(FindTopWinner(**settings), 20)
    assert mean_samples(UGapE(**settings), 100) < 90_000


@pytest.mark.long
def test_find_top_winner_samples_as_its_paper_says():
    """A gap of 1 is pruned in round 2, after ln(2 / (0.1 / 2 / 4)) / (2 / 16) samples a leaf."""
    decision = FindTopWinner(epsilon=0.01, delta=0.1).plan(BernoulliTreeModel(means=[0, 1]), ROOT)
    assert decision.visits == dict.fromkeys([0, 1], math.ceil(8 * math.log(160)))


@every_variant
@pytest.mark.parametrize("means", HARD_TREES)
def test_answers_on_hard_trees(planner, means):
    model = BernoulliTreeModel(means=means)
    solution, decisions = solve(model), [planner.plan(model, ROOT, seed=s) for s in range(60)]
    assert all(each.certified and each.stopped_by == "confidence" for each in decisions)
    assert sum(solution.regret(ROOT, each.action) > 0.1 for each in decisions) < 6
    assert sum(decisions[0].visits.values()) == decisions[0].simulations


@every_variant
def test_the_minimisers_side_extra_turns_and_other_units(planner):
    def coin(heads):
        return [(heads, "end", 100), (1 - heads, "end", -100)]

    moves = {
        "min": {"again": ("min again", 20), "pass": ("max", 0)},
        "min again": {"low": coin(0.1), "high": coin(0.9)},
        "max": {"low": coin(0.1), "high": coin(0.5)},
    }
    planner = dataclasses.replace(planner, epsilon=20, return_range=(-100, 120))
    decision = planner.plan(ScriptedGame(moves), "min", seed=0)
    assert (decision.action, decision.value) == ("again", pytest.approx(-60, abs=25))
    assert decision.bounds["again"][0] <= -60 <= decision.bounds["again"][1]


@every_variant
def test_exact_ties_end_and_one_move_is_free(planner):
    assert planner.plan(BernoulliTreeModel(means=[[0.5, 0.5]] * 3), ROOT, seed=0).certified
    alone = planner.plan(BernoulliTreeModel(means=[[0.1, 0.9]]), ROOT)
    assert (alone.action, alone.simulations, alone.steps, alone.certified) == (0, 0, 0, True)


@every_variant
@pytest.mark.parametrize("budget", [{"simulations": 1}, {"simulations": 1500}, {"steps": 1500}])
def test_a_budget_withholds_the_certificate(planner, budget):
    decision = dataclasses.replace(planner, **budget).plan(BernoulliTreeModel(), ROOT, seed=0)
    ((name, amount),) = budget.items()
    assert (decision.certified, decision.stopped_by, getattr(decision, name)) == (
        False,
        name,
        amount,
    )


@every_variant
def test_a_trace_watches_without_changing_anything(planner, capsys):
    model = BernoulliTreeModel(3, 2)
    traced = dataclasses.replace(planner, trace=True, progress=True).plan(model, ROOT, seed=0)
    assert dataclasses.replace(traced, trace=()) == planner.plan(model, ROOT, seed=0)
    samples = [point.samples for point in traced.trace]
    assert len(samples) > 10
    assert samples == sorted(set(samples))
    assert traced.trace[-1] == (traced.simulations, traced.action, traced.bounds)
    assert "samples" in capsys.readouterr().err


@every_variant
def test_a_users_sampler_is_called_once_a_sample(planner):
    calls = []

    def poll(leaf, rng):
        calls.append(leaf)
        return rng.uniform(0, 0.5) + {"good": 0.5, "bad": 0}[leaf]

    tree = SampledTree({"left": ["good", "bad"], "right": {"only": "good"}}, poll)
    decision = planner.plan(tree, (), seed=0)
    assert (decision.action, decision.simulations) == ("right", len(calls))


def test_a_regular_sampled_tree():
    tree = SampledTree.regular((3, 2), lambda path, rng: (path[0] + path[1]) / 3)
    assert UGapE(epsilon=0.1, delta=0.1).plan(tree, tree.initial_state(), seed=0).action == 2


def test_a_cut_tree_is_certified_on_its_playouts_means():
    model = ClobberModel(3, 3)

    def playout_mean(state):
        moves = [model.sample(state, action, None) for action in model.legal_actions(state)]
        return np.mean([reward if ended else playout_mean(after) for after, reward, ended in moves])

    start = model.initial_state()
    decision = UniformSampling(epsilon=0.05, delta=0.1, depth=1).plan(model, start, seed=0)
    exact = {a: playout_mean(model.sample(start, a, None)[0]) for a in model.legal_actions(start)}
    assert decision.values == pytest.approx(exact, abs=0.025)


def test_refusals():
    planner, uniform = LIL(epsilon=0.1, delta=0.1), UniformSampling(epsilon=0.1, delta=0.1)
    with pytest.raises(ValueError, match="Use UCT"):
        uniform.plan(SailingModel(), (0, 0, 0, 0))
    with pytest.raises(ValueError, match=r"\['b'\] returned 2, outside the range"):
        planner.plan(Scripted({"s": {"a": ("end", 0), "b": ("end", 2)}}), "s")
    with pytest.raises(ValueError, match=r"4,000,000 nodes.*depth=3"):
        uniform.plan(ClobberModel(), ClobberModel().initial_state())
    with pytest.raises(ValueError, match="for this range"):
        LIL(epsilon=2, delta=0.1).plan(BernoulliTreeModel(), ROOT)
    for settings in ({"epsilon": 0}, {"delta": 1}, {"bound": "kl"}, {"return_range": (1, 0)}):
        with pytest.raises(ValueError, match=r"must be|Unknown bound"):
            dataclasses.replace(planner, **settings)


@pytest.mark.parametrize("seed", [31, 61, 146, 260])
def test_lucb_ends_when_its_guess_is_stuck_below_a_narrow_rival(seed):
    planner = LUCB(epsilon=0.01, delta=0.1, simulations=10**6)
    assert planner.plan(BernoulliTreeModel(means=[0.5, 0.49]), ROOT, seed=seed).certified


@every_variant
def test_gaps_near_epsilon_end_within_the_worst_case(planner):
    """By Hoeffding's inequality no bound here needs 40,000 samples a leaf to be narrow enough."""
    planner = dataclasses.replace(planner, simulations=4 * 40_000)
    gaps = 300 if isinstance(planner, LUCB | UGapE) else 60  # Only a guess can get stuck.
    for seed, gap in enumerate(np.linspace(0.05, 0.15, gaps)):
        model = BernoulliTreeModel(means=[[0.5, 0.55], [0.5 - gap, 0.5]])
        assert planner.plan(model, ROOT, seed=seed).certified


@pytest.mark.parametrize("kind", [UGapE, LUCB])
@pytest.mark.parametrize("bound", ["mixture", "kl"])
def test_delta_is_shared_among_many_near_misses(kind, bound):
    model = BernoulliTreeModel(means=[0.5] + [0.399] * 29)
    planner = kind(epsilon=0.1, delta=0.1, bound=bound)
    assert sum(planner.plan(model, ROOT, seed=seed).action != 0 for seed in range(120)) <= 12


def test_the_bounds_that_an_answer_rests_on(monkeypatch):
    """Nine other moves' lower bounds rest on ten leaves each, and the best's upper one on ten."""
    seen, settings = [], best_arm.BestArmSettings
    monkeypatch.setattr(
        best_arm, "BestArmSettings", lambda *given: seen.append(given) or settings(*given)
    )
    UGapE(epsilon=0.5, delta=0.1).plan(BernoulliTreeModel(10, 3), ROOT, seed=0)
    lower_risk, upper_risk = np.exp(-np.array(seen[-1][1:3]))
    assert 90 * lower_risk + 10 * upper_risk == pytest.approx(0.1)
    UGapE(epsilon=0.5, delta=0.1, bound="kl").plan(BernoulliTreeModel(10, 3), ROOT, seed=0)
    assert np.exp(-np.array(seen[-1][1:3])) == pytest.approx([0.1 / 1_000] * 2)


@pytest.mark.parametrize(("bound", "factor"), [("empirical", 0.5), ("hoeffding", 3)])
@pytest.mark.parametrize("leaves", [2, 30])
def test_lil_samples_until_the_thesiss_radius_is_epsilon(bound, factor, leaves):
    """Where every sample is 1, an interval is one radius wide."""
    needed = factor / 0.1**2 * (2 * math.log(math.log(1.5 / 0.1)) + math.log(2 * leaves / 0.1))
    planner = LIL(epsilon=0.1, delta=0.1, bound=bound)
    visits = planner.plan(BernoulliTreeModel(means=[1] * leaves), ROOT, seed=0).visits
    assert max(visits.values()) == math.ceil(needed)


@pytest.mark.parametrize("kind", [FindTopWinner, LIL])
def test_bernsteins_bound_saves_samples_where_the_variance_is_small(kind):
    model = BernoulliTreeModel(means=[0.01, 0.012])
    hoeffding, bernstein = (
        kind(epsilon=0.005, delta=0.1, bound=bound).plan(model, ROOT, seed=0).simulations
        for bound in ("hoeffding", "bernstein")
    )
    assert bernstein < hoeffding / 4


def test_find_top_winner_checks_a_variance_that_it_has_assumed():
    """Round 1 takes the variance for 0, and aims at 29 samples; a fair coin's needs more."""
    planner = FindTopWinner(epsilon=1, delta=0.1, bound="bernstein")
    visits = planner.plan(BernoulliTreeModel(means=[0, 0.5]), ROOT, seed=0).visits
    assert visits[0] == math.ceil(6 * math.log(3 * 2 * 2 / 0.1))
    assert visits[1] > 1.4 * visits[0]


def test_lucb_guesses_the_best_mean_and_ugape_the_least_beatable():
    model, follows_the_mean = BernoulliTreeModel(means=[0.9, 0.9, 0.8, 0.7]), {}
    for kind in (LUCB, UGapE):
        planner = kind(epsilon=0.01, delta=0.1, simulations=40, bound="kl")
        found = [planner.plan(model, ROOT, seed=seed) for seed in range(100)]
        follows_the_mean[kind] = all(each.value == max(each.values.values()) for each in found)
    assert follows_the_mean == {LUCB: True, UGapE: False}
