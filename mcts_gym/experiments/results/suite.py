"""What a comparison on several environments found, and reading either kind of results back."""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mcts_gym.experiments.results import aggregates, summaries
from mcts_gym.experiments.results.aggregates import IntervalEstimate, Strata
from mcts_gym.experiments.results.single import Results
from mcts_gym.experiments.results.tables import TextTable
from mcts_gym.experiments.rows import AgentKey, Row, agent_of, as_agent, as_pair
from mcts_gym.experiments.statistics import margin_of
from mcts_gym.experiments.trials.store import FILE_NAME, ResultStore, Run, open_store

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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
        profiles: For each agent, the "share" of its runs that score more than each threshold.
    """

    _TABLES = (*Results._TABLES, "scales", "aggregates", "improvements", "profiles")

    def __init__(self, store: ResultStore, run: Run) -> None:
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
        complete = self._complete_agents(returns)
        strata: dict[AgentKey, Strata] = {
            key: [(returns[name][key], *pair) for name, pair in ends.items() if pair]
            for key in (complete if self.scales else ())
        }
        self.scores = {self._label(*key): aggregates.normalised(s) for key, s in strata.items()}
        self.aggregates = [
            as_agent(key) | _columns(aggregates.interquartile_mean(each), "iqm")
            for key, each in strata.items()
        ]
        self.profiles = self._profiles(strata)
        self.improvements: list[Row] = []
        for own, other in itertools.combinations(complete, 2):
            if own[1] == other[1] or None in (own[1], other[1]):  # The budgets are comparable.
                pairs = [(each[own], each[other]) for each in returns.values()]
                found = aggregates.probability_of_improvement(pairs)
                self.improvements.append(as_pair(own, other) | _columns(found, "probability"))

    def _label(self, agent: str, budget: float | None) -> str:
        """Name an agent, with its budget only if there are several."""
        budgets = {row["budget"] for row in self.summary} - {None}
        return summaries.label_of(agent, budget if len(budgets) > 1 else None)

    def _complete_agents(self, returns: dict[str, dict[AgentKey, np.ndarray]]) -> list[AgentKey]:
        """Return the agents that finished everywhere, but for those that only set the scales."""
        scale_only = {
            (name, agent)
            for name, each in self.by_env.items()
            if (scale := each.settings["scale"])
            for agent in (scale["random"], *scale["added"])
        }
        rows = () if self.settings["matches"] else self.summary
        keys = {agent_of(row): None for row in rows if (row["env"], row["agent"]) not in scale_only}
        complete = [key for key in keys if all(key in tables for tables in returns.values())]
        self._notes += [
            f"{self._label(*key)} is left out, since it has not finished in every environment."
            for key in keys
            if key not in complete
        ]
        return complete

    def _scale(self, name: str, returns: dict[AgentKey, np.ndarray]) -> tuple[np.ndarray, ...]:
        """Record an environment's scale, and return random play's and the reference's returns.

        If they make no scale, a note says why, and nothing is returned.
        """
        settings = self.by_env[name].settings
        scale, reference = settings["scale"], settings["scale"]["reference"]
        random = returns.get((scale["random"], None))
        best: np.ndarray | None
        if isinstance(reference, float):
            source, best = scale["source"], np.full((1, settings["episodes"]), reference)
        else:
            own = [agent_of(line) for line in settings["lines"] if line["agent"] == reference]
            key = own[-1] if own else max(returns, key=lambda key: returns[key].mean())
            source, best = self._label(*key) + ("" if own else ", the best"), returns.get(key)
        if random is None or best is None:
            reason = f"random play or {source} has not finished"
        elif best.mean() <= random.mean():
            reason = "its reference does no better than random play"
        else:
            ends = {"random": float(random.mean()), "reference": float(best.mean())}
            self.scales.append({"env": name, **ends, "source": source})
            return random, best
        self._notes.append(f"{name} has no scores, since {reason}.")
        return ()

    def _profiles(self, strata: dict[AgentKey, Strata]) -> list[Row]:
        if not strata:
            return []
        # A few disasters should not squeeze the rest of the axis.
        least, greatest = np.quantile(np.concatenate(list(self.scores.values())), [0.02, 0.98])
        thresholds = np.linspace(min(least, 0), max(greatest, 1), _THRESHOLDS)
        rows = []
        for key, each in strata.items():
            profile = aggregates.performance_profile(each, thresholds)
            for at, threshold in enumerate(thresholds):
                point = IntervalEstimate(*(None if part is None else part[at] for part in profile))
                columns = {"threshold": float(threshold)} | _columns(point, "share")
                rows.append(as_agent(key) | columns)
        return rows

    def _reports(self) -> dict[Path, bytes]:
        reports = super()._reports()
        for own, each in zip(folders_of(self.settings, Path()), self.by_env.values(), strict=True):
            reports |= {own / name: content for name, content in each._reports().items()}
        return reports

    def _figures(self) -> Iterator[tuple[str, "Figure"]]:
        from mcts_gym.experiments.results.plots import plot_aggregates, plot_profiles

        if self.aggregates:
            yield "aggregates", plot_aggregates(self.aggregates, self.improvements, self._label)
            yield "profiles", plot_profiles(self.profiles, self._label)

    def _text_tables(self) -> list[TextTable]:
        parts = {name: each._text_tables()[0] for name, each in self.by_env.items()}
        tables = summaries.environment_tables(parts)
        if self.aggregates:
            tables.append(summaries.scales_table(self.scales))
            tables.append(summaries.scores_table(self.aggregates, self.scores, self.scales))
        tables[-1].notes.extend(self._notes)
        if self.improvements:
            tables.append(summaries.improvements_table(self.improvements, self._label))
        return tables


def results_of(store: ResultStore, run: Run) -> Results:
    return SuiteResults(store, run) if "envs" in run else Results(store, run)


def folders_of(run: Run, folder: Path) -> list[Path]:
    """Return each environment's folder. The numbers keep the order, and tell like names apart."""
    if "envs" not in run:
        return [folder]
    safe = (re.sub(r"[^\w-]+", "_", name)[:50] for name in run["envs"])
    return [folder / "environments" / f"{at}-{name}" for at, name in enumerate(safe, 1)]


def _complete_returns(results: Results) -> dict[AgentKey, np.ndarray]:
    """Return the returns by training seed and episode, of each agent that has them all."""
    found: dict[AgentKey, list[float]] = {}
    for row in () if results.settings["matches"] else results.episodes:
        found.setdefault(agent_of(row), []).append(row.get("return", np.nan))
    return {
        agent_of(row): np.reshape(found[agent_of(row)], (-1, results.settings["episodes"]))
        for row in results.summary
        if agent_of(row) in found and not row["missing"] and not row["failed"]
    }


def _columns(estimate: IntervalEstimate, name: str) -> Row:
    value = float(estimate.value)
    ends = None if estimate.low is None else (float(estimate.low), float(estimate.high))
    (low, high), margin = ends or (None, None), margin_of(value, ends)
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
