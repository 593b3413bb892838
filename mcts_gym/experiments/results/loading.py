"""Reading a results file back."""

from pathlib import Path

from mcts_gym.experiments.results.single import Results
from mcts_gym.experiments.results.suite import results_of
from mcts_gym.experiments.running.store import FILE_NAME, open_store


def load_results(path: str | Path, run: int = -1) -> Results:
    """Read a results file, or the folder that holds one, even from a run that was cut short.

    Args:
        run: Which of the comparisons made into the file, counted as in a list.
    """
    path = Path(path)
    with open_store(path / FILE_NAME if path.is_dir() else path, create=False) as store:
        runs = [each for each in store.runs() if "lines" in each or "envs" in each]
        if not -len(runs) <= run < len(runs):
            raise ValueError(f"{path} holds {len(runs)} comparison(s), so there is no run {run}.")
        return results_of(store, runs[run])
