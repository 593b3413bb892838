"""What a comparison on one environment found."""

import itertools
import json
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from rich.console import Group
from rich.text import Text

from mcts_gym.experiments.results.costs import break_even, has_cost
from mcts_gym.experiments.results.folder import as_png, replace_reports
from mcts_gym.experiments.results.summaries import comparison_table
from mcts_gym.experiments.results.tables import TextTable, as_latex, as_markdown, as_text
from mcts_gym.experiments.rows import Row, agent_of, as_csv, as_pair
from mcts_gym.experiments.statistics import UNBOUNDED, Bounds, interval_ends, margin_of
from mcts_gym.experiments.trials.store import ResultStore, Run

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BySeed = list[dict[int, Row]]  # For each training seed, each finished trial's result by its number.


class Results:
    """What a comparison found, as rows that are plain dicts, ready for ``pandas.DataFrame``.

    A mean such as "return" has a 95% interval from "return_low" to "return_high", whose longer side
    is "return_margin". They are None where the episodes give no interval.

    Attributes:
        summary: A row for each agent and budget; in matches of two zero-sum players, for each pair.
        differences: The paired difference in return between each two rows of the summary.
        episodes: A row for each episode or game, failed ones included.
        break_even: For each trained agent, the episodes after which it has used fewer simulator
            calls than the cheapest planner that is not clearly worse.
        settings: What was run, each cell's settings, and the libraries' versions.
    """

    _TABLES: tuple[str, ...] = ("summary", "differences", "episodes", "break_even")

    def __init__(self, store: ResultStore, run: Run) -> None:
        self.settings = run
        self.summary: list[Row] = []
        self.episodes: list[Row] = []
        self._bounds = _bounds_of(store, run)
        tables = []
        for layout in run["lines"]:
            layout["cell_settings"] = [store.settings(cell) for cell in layout["cells"]]
            tables.append(self._add_row(store, layout))
        pairs = itertools.combinations(zip(self.summary, tables, strict=True), 2)
        found = () if run["matches"] else (_difference(*b, *a, self._bounds) for a, b in pairs)
        self.differences = [row for row in found if row]
        self.break_even = break_even(self.summary, self.differences)

    @property
    def failures(self) -> list[Row]:
        """The rows of the summary that had a failure, with the first message under "error"."""
        return [row for row in self.summary if row["error"]]

    def to_markdown(self) -> str:
        """Return the tables that `print` shows, as Markdown."""
        return "\n".join(map(as_markdown, self._text_tables()))

    def to_latex(self) -> str:
        """Return the tables that `print` shows, as LaTeX. They need the booktabs package."""
        return "\n".join(map(as_latex, self._text_tables()))

    def save(self, folder: str | Path) -> list[Path]:
        """Write the tables and the plots in place of any earlier run's, and return their paths."""
        return replace_reports(Path(folder), self._reports())

    def _reports(self) -> dict[Path, bytes]:
        tables = {name: getattr(self, name) for name in self._TABLES}
        data = json.dumps({"settings": self.settings, **tables}, indent=1)
        reports = {
            **{f"{name}.csv": as_csv(rows) for name, rows in tables.items() if rows},
            "results.json": data.encode(),
            "summary.md": self.to_markdown().encode(),
            "summary.tex": self.to_latex().encode(),
            **{f"{name}.png": as_png(figure) for name, figure in self._figures()},
        }
        return {Path(name): content for name, content in reports.items()}

    def _figures(self) -> Iterator[tuple[str, "Figure"]]:
        from mcts_gym.experiments.results.plots import plot_comparison, plot_cost

        for measure in ("score",) if self.settings["matches"] else ("return", "regret"):
            if any(row[measure] is not None for row in self.summary):
                yield measure, plot_comparison(self.summary, self.settings, measure)
        if any(map(has_cost, self.summary)):
            yield "cost", plot_cost(self.summary, self.break_even, self.settings)

    def _text_tables(self) -> list[TextTable]:
        return [comparison_table(self.summary, self.differences, self.break_even, self.settings)]

    def __rich__(self) -> Group:
        return Group(*[part for table in self._text_tables() for part in (Text(), table)][1:])

    def __str__(self) -> str:
        return as_text(self)

    def _add_row(self, store: ResultStore, layout: Run) -> BySeed:
        """Summarise one agent at one budget, and return its episodes."""
        matches = self.settings["matches"]
        wanted = range(self.settings["episodes"] * (2 if matches else 1))
        labels = {key: layout[key] for key in ("agent", "opponent", "budget") if key in layout}
        by_seed: BySeed = []
        errors = []
        for seed, cell in enumerate(layout["cells"]):
            results, failed = _results_in(store, layout, cell), store.errors(cell)
            by_seed.append({trial: results[trial] for trial in wanted if trial in results})
            errors += [failed[trial] for trial in wanted if trial in failed]
            own = labels | {"training_seed": seed if layout["is_trained"] else None}
            self.episodes += [
                own | {"episode": trial, **results.get(trial, {}), "error": failed.get(trial)}
                for trial in wanted
                if trial in results or trial in failed
            ]
        by_seed = [results for results in by_seed if results]
        finished = [result for results in by_seed for result in results.values()]
        distinct = _distinct_plays(by_seed, matches)
        row = labels | {"episodes": len(finished), "distinct": distinct}
        for measure in ("score",) if matches else ("return", "regret"):
            table = _measure_table(by_seed, measure, _common_trials(by_seed, matches))
            if matches and table.size:  # The two games of a pair are not independent.
                table = table.reshape(len(table), -1, 2).mean(axis=2)
            bounds = UNBOUNDED if measure == "regret" else self._bounds
            row |= _estimate(
                _counted_once(table) if distinct == 1 else table, bounds, measure, f"{measure}_"
            )
        if matches:
            signs = [np.sign(result["score"] - 0.5) for result in finished]
            row |= {"wins": signs.count(1), "draws": signs.count(0), "losses": signs.count(-1)}
            for seat, name in enumerate(("first", "second")):
                scores = [r["score"] for each in by_seed for t, r in each.items() if t % 2 == seat]
                row[f"score_moving_{name}"] = float(np.mean(scores)) if scores else None
        sides = ("", "opponent_") if matches else ("",)
        for side, cost in itertools.product(sides, ("model_calls", "seconds")):
            decisions = sum(result[f"{side}decisions"] for result in finished)
            spent = sum(result[side + cost] for result in finished)
            row[f"{side}{cost}_per_decision"] = spent / decisions if decisions else None
        specs = layout["cell_settings"][0]["agents"]
        seen = layout.get("sees_full_state") or map(_sees_full_state, specs)
        row |= {f"{side}sees_full_state": each for side, each in zip(sides, seen, strict=True)}
        calls = [result["model_calls"] + result["decisions"] for result in finished]
        row["calls_per_episode"] = float(np.mean(calls)) if calls else None
        row["training_steps"] = max([0, *(each.get("training_steps", 0) for each in finished)])
        row["training_seeds"] = len(by_seed) if layout["is_trained"] else None
        row["missing"] = len(wanted) * len(layout["cells"]) - len(finished) - len(errors)
        self.summary.append(row | {"failed": len(errors), "error": errors[0] if errors else None})
        return by_seed


def _results_in(store: ResultStore, layout: Run, cell: str) -> dict[int, Row]:
    """Return a line's results. Where seats are rotated, one trial holds those of all the agents."""
    results = store.results(cell)
    if "place" not in layout:
        return results
    return {
        trial: result["agents"][layout["place"]] | {"regret": None, "play": result["play"]}
        for trial, result in results.items()
    }


def _bounds_of(store: ResultStore, run: Run) -> Bounds:
    """Return the bounds of a mean: 0 and 1 for scores, and for returns that are all 0 or 1."""
    cells = ((layout, cell) for layout in run["lines"] for cell in layout["cells"])
    are_wins = all(
        result["return"] in (0, 1)
        for layout, cell in (() if run["matches"] else cells)
        for trial, result in _results_in(store, layout, cell).items()
        if trial < run["episodes"]
    )
    return (0.0, 1.0) if are_wins else UNBOUNDED


def _sees_full_state(spec: Row) -> bool:
    """Tell from an agent's stored settings what it saw, for a run that did not record that."""
    planner = spec["planner"]
    is_random = isinstance(planner, dict) and planner.get("type") == "RandomPlay"
    return planner is not None and not is_random and "resample" not in spec.get("options", ())


def _estimate(table: np.ndarray, bounds: Bounds, name: str, prefix: str) -> Row:
    names = (name, *(prefix + part for part in ("margin", "low", "high")))
    if not table.size or np.isnan(table).any():
        return dict.fromkeys(names)
    mean, ends = float(table.mean()), interval_ends(table, bounds)
    return dict(zip(names, (mean, margin_of(mean, ends), *(ends or (None, None))), strict=True))


def _common_trials(by_seed: BySeed, in_pairs: bool = False) -> list[int]:
    """Return the trials that every seed has finished; in pairs, only with both of their games."""
    shared = set.intersection(*map(set, by_seed)) if by_seed else set()
    return sorted(trial for trial in shared if not in_pairs or trial ^ 1 in shared)


def _distinct_plays(by_seed: BySeed, in_pairs: bool) -> int | None:
    """Return how many of the episodes, or of the pairs of games, differ under any training seed.

    Early releases stored nothing that tells, and then this is None.
    """
    plays: dict[int, list[str | None]] = {}
    for trial in _common_trials(by_seed, in_pairs):
        plays.setdefault(trial >> in_pairs, []).extend(each[trial].get("play") for each in by_seed)
    is_known = plays and not any(None in each for each in plays.values())
    return len(set(map(tuple, plays.values()))) if is_known else None


def _counted_once(table: np.ndarray) -> np.ndarray:
    """Return a table of identical episodes with only the training seeds as its samples."""
    return table[:, :1].T


def _measure_table(by_seed: BySeed, measure: str, trials: list[int]) -> np.ndarray:
    return np.array([[results[trial][measure] for trial in trials] for results in by_seed], float)


def _difference(row: Row, own: BySeed, base: Row, other: BySeed, bounds: Bounds) -> Row | None:
    """Return the paired difference in return between two rows, if they share any episodes."""
    trials = _common_trials(own + other)
    if not (own and other and trials):
        return None
    first, second = _measure_table(own, "return", trials), _measure_table(other, "return", trials)
    if len(first) != len(second) and len(first) > 1:  # A failed training leaves no seed to pair.
        second = second.mean(axis=0)
    table = first - second
    table = _counted_once(table) if row["distinct"] == base["distinct"] == 1 else table
    width = bounds[1] - bounds[0]
    estimate = _estimate(table, (-width, width), "difference", "")
    return as_pair(agent_of(row), agent_of(base)) | estimate | {"episodes": len(trials)}
