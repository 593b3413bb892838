import csv
import math
from types import SimpleNamespace

import pytest
from PIL import Image

from mcts_gym.experiments import papers
from mcts_gym.experiments.papers import board_games
from mcts_gym.experiments.results.tables import as_text
from mcts_gym.experiments.statistics import first_crossing
from mcts_gym.planners import UCT, MonteCarlo


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.long] * (name in ("amazons", "sailing-convergence")))
        for name in papers.EXPERIMENTS
    ],
)
@pytest.mark.long
def test_each_experiment_runs_and_resumes(name, tmp_path, request):
    if name.startswith("sailing"):  # The tests of their figures need only one planner compiled.
        request.getfixturevalue("in_python")
    report = papers.reproduce(name, "tiny", tmp_path)
    picture, data = report.paths
    with Image.open(picture) as image:
        assert image.width > 600
    with data.open() as file:
        assert len(list(csv.DictReader(file))) == len(report.data) > 1
    assert as_text(papers.reproduce(name, "tiny", tmp_path)) == as_text(report)


def test_crossings_are_interpolated_in_the_logarithm():
    assert first_crossing([10, 1000], [0.3, 0.1], 0.2) == pytest.approx(100)
    assert first_crossing([10, 1000], [0.3, 0.1], 0.05) is None


@pytest.fixture
def figures(tmp_path, monkeypatch):
    """Runs an experiment at a scale just large enough to show its figures, keyed by columns."""

    def run(name, value, *keys, **scale):
        monkeypatch.setitem(papers.find(name).scales, "checked", scale)
        data = papers.reproduce(name, "checked", tmp_path).data
        return {tuple(row[key] for key in keys): row[value] for row in data}

    return run


def test_on_p_games_only_uct_and_alpha_beta_stop_failing(figures):
    scale = {"shapes": [(2, 12)], "most": 1_024, "trees": 150, "runs": 1}
    rate = figures("pgame-failure", "failure_rate", "planner", "leaves", **scale)
    assert rate["UCT", 1_024] == rate["alpha-beta", 1_024] == 0 < rate["MC", 1_024]
    assert rate["UCT", 4] > 0.05
    assert rate["UCT", 64] < rate["alpha-beta", 64]


@pytest.mark.long
def test_uct_needs_about_the_square_root_of_the_leaves(figures):
    scale = {"depths": [4, 12], "branchings": [2, 4], "fixed": (2, 6), "trees": 150, "runs": 1}
    needed = figures("pgame-scaling", "episodes", "branching", "depth", "failure_rate", **scale)
    for branching, depth in [(2, 4), (2, 12), (4, 6)]:
        assert 1 / 4 < needed[branching, depth, 0.01] / branching ** (depth / 2) < 16


def test_a_table_fails_only_when_it_is_very_small(figures):
    scale = {"shape": (2, 12), "sizes": [4, 1_000], "most": 2_048, "trees": 150, "runs": 1}
    rate = figures("pgame-memory", "failure_rate", "planner", "leaves", **scale)
    assert rate["unlimited", 2_048] == rate["1,000 entries", 2_048] == 0 < rate["4 entries", 2_048]


@pytest.mark.long
def test_the_papers_sailing_counts_reproduce_with_the_fitted_constant_alone(figures):
    error = figures("sailing-stopping", "error", "planner", "size", sizes=[5, 7, 10], states=1_000)
    assert max(error["UCT, 10/N", size] for size in (5, 7, 10)) <= 0.14
    assert min(error["UCT", size] for size in (5, 7)) > 0.2


@pytest.mark.long
def test_calls_to_reach_the_papers_error(figures):
    tuning = {"sizes": [3], "temperatures": [1.0, 3.0], "most": 64, "states": 20}
    scale = {"sizes": [2, 5], "most": 256, "states": 400, "tuning": tuning}
    calls = figures("sailing-calls", "calls", "planner", "size", **scale)
    assert calls["UCT", 2] == pytest.approx(4, abs=2)
    assert calls["GraphSearch", 5] < calls["UCT, 10/N", 5] < 3 * 55
    assert calls["UCT", 5] is None


@pytest.mark.long
def test_the_roots_value_is_far_out_under_the_mean_backup_alone(figures):
    scale = {"size": 5, "most": 16_384, "states": 60}
    error = figures("sailing-convergence", "value_error", "planner", "calls", **scale)
    assert error["GraphSearch", 16_384] < 0.1
    assert error["default UCT", 16_384] < 1 < error["UCT", 16_384]


@pytest.mark.long
def test_the_certified_planners_rank_as_published(figures):
    scale = {"branching": 4, "epsilon": 0.02, "trees": 12}
    samples = figures("top-winner-samples", "samples", "planner", **scale)
    assert samples["naive",] == 64 * math.ceil(2 * math.log(2 * 64 / 0.1) / 0.02**2)
    assert samples["FindTopWinner",] < samples["naive",] / 10
    samples = figures("thesis-samples", "samples", "planner", **scale)
    order = ["UGapE, mixture", "LIL, empirical", "FindTopWinner, Hoeffding", "LIL, Hoeffding"]
    assert sorted(order, key=lambda name: samples[name,]) == order


@pytest.mark.long
def test_find_top_winner_overtakes_uct(figures):
    scale = {"branching": 10, "epsilon": 0.01, "most": 512_000, "trees": 20}
    loss = figures("top-winner-error", "mean_loss", "planner", "samples", **scale)
    assert loss["UCT", 500] > loss["UCT", 512_000] > loss["FindTopWinner", 512_000]


def test_the_figures_on_one_leaf(figures, tmp_path):
    samples = figures("thesis-single-leaf", "samples", "bound", "precision", rounds=6)
    assert samples["Hoeffding, one test", 1 / 64] == math.ceil(math.log(20) * 64**2 / 2)
    assert samples["LIL, empirical", 1 / 64] < samples["FindTopWinner", 1 / 64]
    assert (
        "after 88,659 samples" in papers.reproduce("thesis-single-leaf", "tiny", tmp_path).notes[1]
    )
    scale = {"batches": 2, "paths": 2_000, "length": 5_000, "smallest": 1}
    assert 0.02 < figures("thesis-bound", "strays", "delta", **scale)[0.1,] / 4_000 < 0.1


@pytest.mark.parametrize("name", ["amazons", "clobber"])
@pytest.mark.long
def test_the_matches_count_ucts_wins(name, figures, monkeypatch):
    """Counts end each search before its time does, so that the games repeat."""
    uct = SimpleNamespace(paper_game=lambda seconds: UCT.paper_game(simulations=300))
    monkeypatch.setattr(board_games, "UCT", uct)
    monkeypatch.setattr(board_games, "_OPPONENTS", {"MC": MonteCarlo(simulations=1)})
    assert figures(name, "wins", "opponent", times=[60.0], games=6)["MC",] == 6
