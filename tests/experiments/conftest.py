import pytest

from mcts_gym.experiments import Results
from mcts_gym.guidance.heuristics import Heuristics


@pytest.fixture
def in_python(monkeypatch):
    """Run searches uncompiled, where they are so small that compiling would take all the time."""
    monkeypatch.setattr(Heuristics, "run_compiled_in", lambda *_: False)


@pytest.fixture
def unplotted(monkeypatch):
    """Draw no plots of single environments, which take most of a small comparison's time."""
    monkeypatch.setattr(Results, "_figures", lambda *_: [])
