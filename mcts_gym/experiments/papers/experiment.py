"""What an experiment is, and what it produces."""

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from matplotlib.figure import Figure

from mcts_gym.experiments.parsing import Options
from mcts_gym.experiments.results.folder import as_png, replace_reports
from mcts_gym.experiments.results.tables import TextTable
from mcts_gym.experiments.rows import Row, as_csv
from mcts_gym.experiments.trials.runner import Runner
from mcts_gym.experiments.trials.store import CellRecord, ResultStore

Label = TypeVar("Label", bound=Hashable)


@dataclass
class Report:
    """What an experiment found. `rows` set it beside the paper's, and `data` is what is plotted."""

    figure: Figure
    data: list[Row]
    headings: Sequence[str]
    rows: Sequence[Sequence[object]]
    notes: Sequence[str]
    labels: int = 1
    title: str = ""
    paths: list[Path] = field(default_factory=list)

    def save(self, title: str, folder: Path, stem: str) -> None:
        self.title = title
        reports = {Path(f"{stem}.png"): as_png(self.figure), Path(f"{stem}.csv"): as_csv(self.data)}
        self.paths = replace_reports(folder, reports, stem)

    def __rich__(self) -> TextTable:
        written = f"Wrote {' and '.join(map(str, self.paths))}"
        return TextTable(self.title, self.headings, self.rows, self.labels, [*self.notes, written])


@dataclass(frozen=True)
class Experiment:
    """One figure or table of a paper."""

    title: str
    run: Callable[..., Report]  # It takes a `TrialRunner` and one scale's settings.
    scales: Mapping[str, Options]
    minutes: tuple[float, float]  # How long the default scale and the full one take on one core.

    def minutes_text(self) -> list[str]:
        return [f"{m:g} min" if m < 100 else f"{m / 60:.0f} hours" for m in self.minutes]


class TrialRunner:
    """Runs numbered trials in parallel, and never one that is already stored."""

    def __init__(self, store: ResultStore, runner: Runner) -> None:
        self._store, self._runner = store, runner

    def run(
        self,
        title: str,
        trial: Callable[..., object],
        cases: Mapping[Label, Options],
        count: int,
        **shared: object,
    ) -> dict[Label, list[Any]]:
        """Return, for each case, the results of ``trial(number, **shared, **case)``.

        These must fit in JSON. They are stored under the case, and the name of the trial and of its
        module.
        """
        name = f"{trial.__module__.rpartition('.')[2]}.{trial.__name__}"
        cases = {label: {**shared, **case} for label, case in cases.items()}
        cells = {label: CellRecord.of({"trial": name, **case}) for label, case in cases.items()}
        self._store.add_cells(cells.values())
        calls = {
            (cells[label].key, number): functools.partial(trial, number, **case)
            for label, case in cases.items()
            for number in range(count)
        }
        self._runner.fill(self._store, title, calls)
        results = {}
        for label, (cell, _) in cells.items():
            for number, error in self._store.errors(cell).items():
                if number < count:
                    raise ValueError(f"Trial {number} of {label} failed with {error}")
            stored = self._store.results(cell)
            results[label] = [stored[number] for number in range(count)]
        return results


def rounded(count: float | None, otherwise: str = "") -> str:
    """Format a count to three significant digits."""
    return otherwise if count is None else f"{float(f'{count:.3g}'):,.0f}"
