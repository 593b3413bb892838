"""What a comparison on several environments found."""

import itertools
import re
from pathlib import Path
from typing import Any

import numpy as np

from mcts_gym.experiments.results.aggregates import (
    Estimate,
    Strata,
    interquartile_mean,
    normalised,
    performance_profile,
    probability_of_improvement,
)
from mcts_gym.experiments.results.single import Results
from mcts_gym.experiments.results.summaries import (
    environment_sheets,
    improvements_sheet,
    label_of,
    scales_sheet,
    scores_sheet,
)
from mcts_gym.experiments.results.tables import Sheet
from mcts_gym.experiments.rows import Key, Row, agent_of, as_agent, as_pair
from mcts_gym.experiments.statistics import margin_of
from mcts_gym.experiments.trials.store import FILE_NAME, Store, open_store

_THRESHOLDS = 61


class SuiteResults(Results):
    """The rows of `Results` for every environment, named under "env", and summaries across them.

    A score is 0 at random play's mean return, and 1 at the reference's. Matches have no summaries.

    Attributes:
        by_env: Each environment's own `Results`.
        scales: For each environment that has one, the returns that score 0 and 1.
        scores: For each agent, an array of scores by run and by environment, as rliable takes it.
        aggregates: For each agent and budget, the interquartile mean of its scores, as "iqm".
        improvements: For pairs of agents, the probability that a run of one beats one of the other.
        profiles: For each agent, the share of its runs that score more than each threshold.
    """

    _TABLES = (*Results._TABLES, "scales", "aggregates", "improvements", "profiles")

    def __init__(self, store: Store, run: dict[str, Any]) -> None:
        self.settings = run
        common = {name: run[name] for name in ("started", "versions")}
        self.by_env = {name: Results(store, common | own) for name, own in run["envs"].items()}
        for table in Results._TABLES:
            parts = self.by_env.items()
            setattr(self, table, [{"env": n} | row for n, e in parts for row in getattr(e, table)])
        self.scales: list[Row] = []
        self._notes: list[str] = []
        returns = {name: _complete_returns(each) for name, each in self.by_env.items()}
        ends = {name: self._scale(name, tables) for name, tables in returns.items() if tables}
        entered = self._entered(returns)
        strata: dict[Key, Strata] = {
            key: [(returns[name][key], *pair) for name, pair in ends.items() if pair]
            for key in (entered if self.scales else ())
        }
        self.scores = {self._label(*key): normalised(each) for key, each in strata.items()}
        self.aggregates = [
            as_agent(key) | _row(interquartile_mean(each), "iqm") for key, each in strata.items()
        ]
        self.profiles = self._profiles(strata)
        self.improvements: list[Row] = [
            as_pair(own, other)
            | _row(
                probability_of_improvement([(e[own], e[other]) for e in returns.values()]),
                "probability",
            )
            for own, other in itertools.combinations(entered, 2)
            if own[1] == other[1] or None in (own[1], other[1])
        ]

    def _label(self, agent: str, budget: float | None) -> str:
        """With the budget only if there are several."""
        budgets = {row["budget"] for row in self.summary} - {None}
        return label_of(agent, budget if len(budgets) > 1 else None)

    def _entered(self, returns: dict[str, dict[Key, np.ndarray]]) -> list[Key]:
        """Those that finished everywhere, but for the agents that only mark the scales."""
        marks = {
            (name, agent)
            for name, each in self.by_env.items()
            if (scale := each.settings["scale"])
            for agent in (scale["random"], *scale["added"])
        }
        rows = () if self.settings["matches"] else self.summary
        keys = dict.fromkeys(
            agent_of(row) for row in rows if (row["env"], row["agent"]) not in marks
        )
        entered = [key for key in keys if all(key in tables for tables in returns.values())]
        self._notes += [
            f"{self._label(*key)} is left out, since it has not finished in every environment."
            for key in keys
            if key not in entered
        ]
        return entered

    def _scale(self, name: str, returns: dict[Key, np.ndarray]) -> tuple[np.ndarray, ...]:
        """The tables of random play and of the reference; or nothing, if they make no scale."""
        settings = self.by_env[name].settings
        scale, reference = settings["scale"], settings["scale"]["reference"]
        random = returns.get((scale["random"], None))
        if isinstance(reference, float):
            source, top = scale["source"], np.full((1, settings["episodes"]), reference)
        else:
            own = [agent_of(line) for line in settings["lines"] if line["agent"] == reference]
            key = own[-1] if own else max(returns, key=lambda key: returns[key].mean())
            source, top = self._label(*key) + ("" if own else ", the best"), returns.get(key)  # type: ignore[assignment]
        if random is None or top is None:
            self._notes.append(
                f"{name} has no scores, since random play or {source} has not finished."
            )
        elif top.mean() <= random.mean():
            self._notes.append(
                f"{name} has no scores, since its reference does no better than random play."
            )
        else:
            ends = {"random": float(random.mean()), "reference": float(top.mean())}
            self.scales.append({"env": name, **ends, "source": source})
            return random, top
        return ()

    def _profiles(self, strata: dict[Key, Strata]) -> list[Row]:
        if not strata:
            return []
        # A few disasters should not squeeze the rest of the axis.
        least, greatest = np.quantile(np.concatenate(list(self.scores.values())), [0.02, 0.98])
        thresholds = np.linspace(min(least, 0), max(greatest, 1), _THRESHOLDS)
        rows = []
        for key, each in strata.items():
            profile = performance_profile(each, thresholds)
            for at, threshold in enumerate(thresholds):
                point = Estimate(*(None if part is None else part[at] for part in profile))
                rows.append(as_agent(key) | {"threshold": float(threshold)} | _row(point, "share"))
        return rows

    def _save_plots(self, folder: Path) -> list[Path]:
        from mcts_gym.experiments.results.plots import plot_aggregates, plot_profiles

        paths = []
        if self.aggregates:
            paths.append(
                plot_aggregates(
                    self.aggregates, self.improvements, self._label, folder / "aggregates.png"
                )
            )
            paths.append(plot_profiles(self.profiles, self._label, folder / "profiles.png"))
        for own, each in zip(folders_of(self.settings, folder), self.by_env.values(), strict=True):
            paths += each._write(own)
        return paths

    def _sheets(self) -> list[Sheet]:
        sheets = environment_sheets({name: each._sheets()[0] for name, each in self.by_env.items()})
        if self.aggregates:
            sheets.append(scales_sheet(self.scales))
            sheets.append(scores_sheet(self.aggregates, self.scores, self.scales))
        sheets[-1].notes.extend(self._notes)
        if self.improvements:
            sheets.append(improvements_sheet(self.improvements, self._label))
        return sheets


def results_of(store: Store, run: dict[str, Any]) -> Results:
    return SuiteResults(store, run) if "envs" in run else Results(store, run)


def folders_of(run: dict[str, Any], folder: Path) -> list[Path]:
    """Where each environment's files go. The numbers keep the order, and tell like names apart."""
    if "envs" not in run:
        return [folder]
    plain = (re.sub(r"[^\w-]+", "_", name)[:50] for name in run["envs"])
    return [folder / "environments" / f"{at}-{name}" for at, name in enumerate(plain, 1)]


def _complete_returns(results: Results) -> dict[Key, np.ndarray]:
    """By training seed and episode, for each agent that has them all."""
    found: dict[Key, list[float]] = {}
    for row in () if results.settings["matches"] else results.episodes:
        found.setdefault(agent_of(row), []).append(row.get("return", np.nan))
    return {
        agent_of(row): np.reshape(found[agent_of(row)], (-1, results.settings["episodes"]))
        for row in results.summary
        if agent_of(row) in found and not row["missing"] and not row["failed"]
    }


def _row(estimate: Estimate, name: str) -> Row:
    value, low, high = (None if part is None else float(part) for part in estimate)
    margin = None if low is None else margin_of(value, (low, high))  # type: ignore[arg-type]
    return {name: value, f"{name}_margin": margin, f"{name}_low": low, f"{name}_high": high}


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
