"""The experiments of the four source papers."""

from pathlib import Path

from mcts_gym.arguments import check_choice
from mcts_gym.experiments.papers import board_games, certified, leaf_bounds, p_games, sailing
from mcts_gym.experiments.papers.experiment import Experiment, Report, TrialRunner
from mcts_gym.experiments.results.folder import check_folder
from mcts_gym.experiments.trials.runner import open_runner
from mcts_gym.experiments.trials.store import FILE_NAME, open_store

EXPERIMENTS = {
    "pgame-failure": p_games.FAILURE,
    "pgame-scaling": p_games.SCALING,
    "pgame-memory": p_games.MEMORY,
    "sailing-calls": sailing.CALLS,
    "sailing-stopping": sailing.STOPPING,
    "sailing-convergence": sailing.CONVERGENCE,
    "top-winner-samples": certified.TOP_WINNER_SAMPLES,
    "top-winner-error": certified.TOP_WINNER_ERROR,
    "thesis-samples": certified.THESIS_SAMPLES,
    "thesis-single-leaf": leaf_bounds.SINGLE_LEAF,
    "thesis-bound": leaf_bounds.VALIDATION,
    "amazons": board_games.AMAZONS,
    "clobber": board_games.CLOBBER,
}


def find(name: str) -> Experiment:
    check_choice("experiment", name, EXPERIMENTS)
    return EXPERIMENTS[name]


def reproduce(
    name: str,
    scale: str,
    out: Path,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: bool = False,
) -> Report:
    """Run an experiment at the scale "tiny", "default" or "full", and write its plot and data."""
    experiment = find(name)
    check_folder(out)
    with open_runner(jobs, scheduler, progress) as runner, open_store(out / FILE_NAME) as store:
        store.begin_run({"experiment": name, "scale": scale})
        report = experiment.run(TrialRunner(store, runner), **experiment.scales[scale])
    report.save(experiment.title, out, name if scale == "default" else f"{name}-{scale}")
    return report
