"""What a comparison on one environment found."""

import itertools
import json
from pathlib import Path
from typing import Any

import numpy as np
from rich.console import Group
from rich.text import Text

from mcts_gym.experiments.results.costs import break_even, has_cost
from mcts_gym.experiments.results.folder import replace_reports
from mcts_gym.experiments.results.summaries import comparison_sheet
from mcts_gym.experiments.results.tables import Sheet, as_latex, as_markdown, as_text
from mcts_gym.experiments.rows import Row, agent_of, as_pair, write_csv
from mcts_gym.experiments.statistics import UNBOUNDED, Bounds, interval_ends, margin_of
from mcts_gym.experiments.trials.store import Store


class Results:
    """Rows are plain dicts, ready for ``pandas.DataFrame``.

    A mean such as "return" has a 95% interval from "return_low" to "return_high", whose longer side
    is "return_margin". They are None where the episodes give no interval.

    Attributes:
        summary: A row for each agent and budget; in matches, for each pair.
        differences: The paired difference in return between each two rows of the summary.
        episodes: A row for each episode or game, failed ones included.
        break_even: For each trained agent, the episodes after which it has used fewer simulator
            calls than the cheapest planner that is not clearly worse.
        settings: What was run, each cell's settings, and the libraries' versions.
    """

    _TABLES: tuple[str, ...] = ("summary", "differences", "episodes", "break_even")

    def __init__(self, store: Store, run: dict[str, Any]) -> None:
        self.settings = run
        self.summary: list[Row] = []
        self.episodes: list[Row] = []
        self._bounds = _bounds_of(store, run)
        tables = []
        for line in run["lines"]:
            line["cell_settings"] = [store.settings(cell) for cell in line["cells"]]
            tables.append(self._add(store, line))
        pairs = itertools.combinations(zip(self.summary, tables, strict=True), 2)
        found = () if run["matches"] else (_difference(*b, *a, self._bounds) for a, b in pairs)
        self.differences = [row for row in found if row]
        self.break_even = break_even(self.summary, self.differences)

    @property
    def failures(self) -> list[Row]:
        """The rows of the summary that had a failure, with the first message under "error"."""
        return [row for row in self.summary if row["error"]]

    def to_markdown(self) -> str:
        """The tables that `print` shows."""
        return "\n".join(map(as_markdown, self._sheets()))

    def to_latex(self) -> str:
        """The tables that `print` shows. They need the booktabs package."""
        return "\n".join(map(as_latex, self._sheets()))

    def save(self, folder: str | Path) -> list[Path]:
        """Write the tables and the plots, in place of any earlier run's. Returns their paths."""
        return replace_reports(Path(folder), self._write)

    def _write(self, folder: Path) -> list[Path]:
        folder.mkdir(parents=True, exist_ok=True)
        tables = {name: getattr(self, name) for name in self._TABLES}
        paths = [write_csv(folder / f"{name}.csv", rows) for name, rows in tables.items() if rows]
        texts = {
            "results.json": json.dumps({"settings": self.settings, **tables}, indent=1),
            "summary.md": self.to_markdown(),
            "summary.tex": self.to_latex(),
        }
        for name, text in texts.items():
            (folder / name).write_text(text, "utf-8")
        return [*paths, *(folder / name for name in texts), *self._save_plots(folder)]

    def _save_plots(self, folder: Path) -> list[Path]:
        from mcts_gym.experiments.results.plots import plot_comparison, plot_cost

        paths = [
            plot_comparison(self.summary, self.settings, measure, folder / f"{measure}.png")
            for measure in (("score",) if self.settings["matches"] else ("return", "regret"))
            if any(row[measure] is not None for row in self.summary)
        ]
        if any(map(has_cost, self.summary)):
            paths.append(
                plot_cost(self.summary, self.break_even, self.settings, folder / "cost.png")
            )
        return paths

    def _sheets(self) -> list[Sheet]:
        return [comparison_sheet(self.summary, self.differences, self.break_even, self.settings)]

    def __rich__(self) -> Group:
        return Group(*[part for sheet in self._sheets() for part in (Text(), sheet)][1:])

    def __str__(self) -> str:
        return as_text(self)

    def _add(self, store: Store, line: dict[str, Any]) -> list[dict[int, Row]]:
        """Summarise one agent at one budget. Returns each training seed's episodes."""
        matches = self.settings["matches"]
        wanted = range(self.settings["episodes"] * (2 if matches else 1))
        labels: Row = {name: line[name] for name in ("agent", "opponent", "budget") if name in line}
        by_seed: list[dict[int, Row]] = []
        errors = []
        for seed, cell in enumerate(line["cells"]):
            results, failed = store.results(cell), store.errors(cell)
            by_seed.append({trial: results[trial] for trial in wanted if trial in results})
            errors += [failed[trial] for trial in wanted if trial in failed]
            self.episodes += [
                {**labels, "training_seed": seed if line["is_trained"] else None, "episode": trial}
                | results.get(trial, {})
                | {"error": failed.get(trial)}
                for trial in wanted
                if trial in results or trial in failed
            ]
        by_seed = [results for results in by_seed if results]
        finished = [result for results in by_seed for result in results.values()]
        row = labels | {"episodes": len(finished)}
        for measure in ("score",) if matches else ("return", "regret"):
            table = _table(by_seed, measure, _common(by_seed, matches))
            if matches and table.size:  # The two games of a pair are not independent.
                table = table.reshape(len(table), -1, 2).mean(axis=2)
            bounds = UNBOUNDED if measure == "regret" else self._bounds
            row |= _estimate(table, bounds, measure, f"{measure}_")
        if matches:
            signs = [np.sign(result["score"] - 0.5) for result in finished]
            row |= {"wins": signs.count(1), "draws": signs.count(0), "losses": signs.count(-1)}
            for seat, name in enumerate(("first", "second")):
                scores = [r["score"] for each in by_seed for t, r in each.items() if t % 2 == seat]
                row[f"score_moving_{name}"] = float(np.mean(scores)) if scores else None
        for side, cost in itertools.product(
            ("", "opponent_")[: 1 + matches], ("model_calls", "seconds")
        ):
            decisions = sum(result[f"{side}decisions"] for result in finished)
            spent = sum(result[side + cost] for result in finished)
            row[f"{side}{cost}_per_decision"] = spent / decisions if decisions else None
        for side, entrant in zip(
            ("", "opponent_"), line["cell_settings"][0]["agents"], strict=False
        ):
            row[f"{side}sees_full_state"] = _sees_full_state(entrant)
        calls = [result["model_calls"] + result["decisions"] for result in finished]
        row["calls_per_episode"] = float(np.mean(calls)) if calls else None
        row["training_steps"] = max(
            (result.get("training_steps", 0) for result in finished), default=0
        )
        row["training_seeds"] = len(by_seed) if line["is_trained"] else None
        row["missing"] = len(wanted) * len(line["cells"]) - len(finished) - len(errors)
        self.summary.append(row | {"failed": len(errors), "error": errors[0] if errors else None})
        return by_seed


def _bounds_of(store: Store, run: dict[str, Any]) -> Bounds:
    """Scores run from 0 to 1. So do returns, presumably, if all of them are 0 or 1."""
    cells = (cell for line in run["lines"] for cell in line["cells"])
    are_wins = all(
        result["return"] in (0, 1)
        for cell in (() if run["matches"] else cells)
        for trial, result in store.results(cell).items()
        if trial < run["episodes"]
    )
    return (0.0, 1.0) if are_wins else UNBOUNDED


def _sees_full_state(entrant: dict[str, Any]) -> bool:
    """From an agent's stored settings, so that this is known of every run in the file."""
    planner = entrant["planner"]
    is_random = isinstance(planner, dict) and planner.get("type") == "RandomPlay"
    return planner is not None and not is_random and "resample" not in entrant.get("options", ())


def _estimate(table: np.ndarray, bounds: Bounds, name: str, prefix: str) -> Row:
    names = (name, *(prefix + part for part in ("margin", "low", "high")))
    if not table.size or np.isnan(table).any():
        return dict.fromkeys(names)
    mean, ends = float(table.mean()), interval_ends(table, bounds)
    return dict(zip(names, (mean, margin_of(mean, ends), *(ends or (None, None))), strict=True))


def _common(by_seed: list[dict[int, Row]], in_pairs: bool = False) -> list[int]:
    shared = set.intersection(*map(set, by_seed)) if by_seed else set()
    return sorted(trial for trial in shared if not in_pairs or trial ^ 1 in shared)


def _table(by_seed: list[dict[int, Row]], measure: str, trials: list[int]) -> np.ndarray:
    return np.array([[results[trial][measure] for trial in trials] for results in by_seed], float)


def _difference(
    row: Row, own: list[dict[int, Row]], base: Row, other: list[dict[int, Row]], bounds: Bounds
) -> Row | None:
    trials = _common(own + other)
    if not (own and other and trials):
        return None
    first, second = _table(own, "return", trials), _table(other, "return", trials)
    if len(first) != len(second) and len(first) > 1:  # A failed training leaves no seed to pair.
        second = second.mean(axis=0)
    width = bounds[1] - bounds[0]
    estimate = _estimate(first - second, (-width, width), "difference", "")
    return as_pair(agent_of(row), agent_of(base)) | estimate | {"episodes": len(trials)}
