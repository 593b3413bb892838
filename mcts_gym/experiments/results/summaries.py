"""The columns and notes of a comparison's tables, with no more digits than the figures deserve."""

import dataclasses
import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from mcts_gym.experiments.results.tables import TextTable
from mcts_gym.experiments.rows import Row, agent_of, baseline_of
from mcts_gym.experiments.trials.store import Run

Labeller = Callable[[str, float | None], str]  # It names an agent at a budget.

_FULL_STATE = (
    "The full state includes anything that is hidden from a policy; full_state=false plans without."
)


def comparison_table(
    summary: list[Row], differences: list[Row], break_even: list[Row], settings: Run
) -> TextTable:
    """Return one environment's table, without the columns that would be empty."""

    def by_side(name: str, show: Callable[[Any], str]) -> Callable[[Row], str]:
        return lambda row: " / ".join(show(row[side + name]) for side in sides)

    sides = ("", "opponent_") if settings["matches"] else ("",)
    first, unit = summary[0]["agent"], settings["unit"]
    columns: dict[str, Callable[[Row], str]] = {"agent": lambda row: row["agent"]}
    if settings["matches"]:
        columns["opponent"] = lambda row: row["opponent"]
    columns["budget"] = lambda row: "" if row["budget"] is None else f"{row['budget']:,}"
    if settings["matches"]:
        columns["score"] = lambda row: _format_interval(row, "score")
        columns["moving\nfirst / second"] = _by_seat
        columns["won-drawn-\nlost"] = lambda row: f"{row['wins']}-{row['draws']}-{row['losses']}"
    else:
        columns["return"] = lambda row: _format_interval(row, "return")
        columns["paired\ndifference"] = lambda row: _difference_from_first(row, first, differences)
        columns["regret"] = lambda row: _format_interval(row, "regret")
    columns["calls a\ndecision"] = by_side("model_calls_per_decision", _format_count)
    columns["time a\ndecision"] = by_side("seconds_per_decision", _format_seconds)
    columns["training\nsteps"] = lambda row: _format_count(row["training_steps"] or None)
    columns["sees full\nstate"] = by_side("sees_full_state", lambda sees: "yes" if sees else "no")
    shown = {name: cell for name, cell in columns.items() if any(map(cell, summary))}
    labels = len(shown.keys() & {"agent", "opponent", "budget"})

    played = "pairs of games" if settings["matches"] else "paired episodes"
    legend = ["Intervals are at 95%."]
    if seats := settings.get("seats"):
        played = f"deals, each in every rotation of {seats} seats"
        if (agents := len({row["agent"] for row in summary})) < seats:
            legend.append(f"{summary[-1]['agent']} takes {seats - agents + 1} of the seats.")
    if any(row.get("return") is not None and row["return_margin"] is None for row in summary):
        legend.append("Episodes that are all alike give no interval.")
    legend += [f"Budgets are {unit} a decision."] * ("budget" in shown)
    legend += [f"Differences are from {first}."] * ("paired\ndifference" in shown)
    if seeds := max(row["training_seeds"] or 0 for row in summary):
        legend.append(f"Training seeds: {seeds}.")
    if any(row[f"{side}sees_full_state"] for row in summary for side in sides):
        legend.append(_FULL_STATE)

    missing = sum(row["missing"] for row in summary)
    notes = [f"Unfinished: {missing:,} episodes have yet to be run."] * bool(missing)
    alone = {row["agent"] for row in summary if not row["model_calls_per_decision"]}
    notes += [_break_even_note(r) for r in break_even if r["agent"] in alone and r["episodes"]]
    notes += filter(None, (_repeats_note(row, settings["matches"]) for row in summary))
    notes += settings.get("cautions", ())
    for row in summary:
        if row["error"]:
            notes.append(f"{row['agent']} failed in {row['failed']:,} episode(s): {row['error']}")
    title = f"{title_of(settings)}, {settings['episodes']:,} {played}"
    rows = [[cell(row) for cell in shown.values()] for row in summary]
    return TextTable(title, list(shown), rows, labels, notes, legend)


def title_of(settings: Run) -> str:
    parts = [f"{name}={value}" for name, value in settings["env_options"].items()]
    options = ", ".join(parts + settings.get("wrappers", []))
    return f"{settings['env']} ({options})" if options else str(settings["env"])


def label_of(agent: str, budget: float | None) -> str:
    return agent if budget is None else f"{agent} at {budget:,}"


def _repeats_note(row: Row, matches: bool) -> str | None:
    """Say so if most of a row's episodes repeat others, in their start, actions and rewards."""
    count = row["episodes"] // (2 if matches else 1) // (row["training_seeds"] or 1)
    if not row.get("distinct") or 2 * row["distinct"] > count:
        return None
    who = label_of(*agent_of(row)) + (f" against {row['opponent']}" if matches else "")
    played = f"{count:,} {'pairs of games' if matches else 'episodes'}"
    if row["distinct"] == 1:
        return f"The {played} of {who} are identical, so they count as one."
    return f"Only {row['distinct']:,} of the {played} of {who} are distinct."


def _break_even_note(row: Row) -> str:
    remark = ", but plays worse" * row["plays_worse"] + ", and plays better" * row["plays_better"]
    return (
        f"Counting its training, by episode {row['episodes']:,} {row['agent']} has made fewer "
        f"simulator calls than {label_of(*baseline_of(row))}{remark}."
    )


def _by_seat(row: Row) -> str:
    scores = row["score_moving_first"], row["score_moving_second"]
    return "" if None in scores else "{:.2f} / {:.2f}".format(*scores)


def _difference_from_first(row: Row, first: str, differences: list[Row]) -> str:
    """Format a row's difference from the first agent, at the same budget or else at its last."""
    own = [d for d in differences if agent_of(d) == agent_of(row) and d["against"] == first]
    if row["agent"] == first or not own:
        return ""
    found = next((d for d in own if d["against_budget"] == row["budget"]), own[-1])
    return _format_interval(found, "difference", "", "+")


def environment_tables(parts: dict[str, TextTable]) -> list[TextTable]:
    """Put each table under its environment's name, without the legends of earlier ones."""
    tables: list[TextTable] = []
    for name, table in parts.items():
        shown = {sentence for earlier in tables for sentence in earlier.legend}
        legend = [sentence for sentence in table.legend if sentence not in shown]
        is_named = re.match(rf"(mcts_gym/)?{re.escape(name)}(-v\d+)?[ ,]", table.title)
        title = table.title if is_named else f"{name}: {table.title}"
        tables.append(dataclasses.replace(table, title=title, legend=legend))
    return tables


def scores_table(
    aggregates: list[Row], scores: dict[str, np.ndarray], scales: list[Row]
) -> TextTable:
    rows = []
    for row, (label, table) in zip(aggregates, scores.items(), strict=True):
        means = (f"{round(mean, 2) + 0:.2f}" for mean in table.mean(axis=0))
        rows.append([label, _format_interval(row, "iqm"), *means])
    headings = ["agent", "interquartile\nmean", *(scale["env"] for scale in scales)]
    return TextTable("Scores over all environments, and their mean in each", headings, rows, 1)


def scales_table(scales: list[Row]) -> TextTable:
    rows = [
        [row["env"], row["source"], _format_mean(row["random"]), _format_mean(row["reference"])]
        for row in scales
    ]
    headings = ["environment", "reference", "0 (random)", "1 (reference)"]
    return TextTable("The returns that score 0 and 1", headings, rows, 2)


def improvements_table(improvements: list[Row], label: Labeller) -> TextTable:
    rows = [
        [label(*agent_of(row)), label(*baseline_of(row)), _format_interval(row, "probability")]
        for row in improvements
    ]
    note = "The chance that the agent's episode beats the other's, averaged over the environments."
    headings = ["agent", "against", "probability"]
    return TextTable("Probability of improvement", headings, rows, 2, [note])


def _format_mean(mean: float, sign: str = "") -> str:
    return f"{round(mean, 9) + 0.0:{sign}{',.0f' if abs(mean) >= 1_000 else '.4g'}}"


def _format_interval(row: Row, name: str, prefix: str | None = None, sign: str = "") -> str:
    """Format a row's estimate, rounded to its margin's first two digits.

    The interval's columns start with `prefix`, or else with the name. One that is lopsided, or that
    stops at a score's bound, is shown by its ends.
    """
    prefix = f"{name}_" if prefix is None else prefix
    mean, margin, low, high = row[name], *(row[prefix + n] for n in ("margin", "low", "high"))
    if mean is None or (margin or 0) < 1e-9:
        return "" if mean is None else _format_mean(mean, sign)
    digits = f",.{min(max(1 - math.floor(math.log10(margin)), 0), 4)}f"
    hides_verdict = (low <= 0 <= high) != (abs(mean) <= margin)
    if high - low <= 1.8 * margin or hides_verdict or {low, high} & {-1, 0, 1}:
        return f"{mean:{sign}{digits}} ({low:{digits}} to {high:{digits}})"
    is_exact = margin < 1e-9 * abs(mean)
    return _format_mean(mean, sign) if is_exact else f"{mean:{sign}{digits}} ± {margin:{digits}}"


def _format_seconds(seconds: float | None) -> str:
    if seconds is None:
        return ""
    return f"{seconds:.2f} s" if seconds >= 1 else f"{seconds * 1e3:.{1 + (seconds < 1e-3)}f} ms"


def _format_count(number: float | None) -> str:
    if number is None:
        return ""
    return f"{number / 1e6:.1f}M" if number >= 1e6 else f"{number:,.0f}"
