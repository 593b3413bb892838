import csv

import pytest
from PIL import Image

from mcts_gym.experiments import papers
from mcts_gym.experiments.papers.experiment import crossing
from mcts_gym.experiments.tables import as_text


@pytest.mark.parametrize("name", papers.EXPERIMENTS)
def test_each_experiment_runs_and_resumes(name, tmp_path):
    report = papers.reproduce(name, "tiny", tmp_path)
    picture, data = report.paths
    assert Image.open(picture).width > 600
    with data.open() as file:
        assert len(list(csv.DictReader(file))) == len(report.data) > 1
    assert as_text(papers.reproduce(name, "tiny", tmp_path)) == as_text(report)


def test_crossings_are_interpolated_in_the_logarithm():
    assert crossing([10, 1000], [0.3, 0.1], 0.2) == pytest.approx(100)
    assert crossing([10, 1000], [0.3, 0.1], 0.05) is None
