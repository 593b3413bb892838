"""What the tables of a comparison say."""

import dataclasses
import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from mcts_gym.experiments.results.tables import Sheet
from mcts_gym.experiments.rows import Row, agent_of, rival_of

Label = Callable[[str, float | None], str]  # Of an agent at a budget.

_FULL_STATE = (
    "The full state includes anything that is hidden from a policy, unless you resample it."
)


def comparison_sheet(
    summary: list[Row], differences: list[Row], break_even: list[Row], settings: dict[str, Any]
) -> Sheet:
    def interval(name: str) -> Callable[[Row], str]:
        return lambda row: with_interval(row, name, f"{name}_")

    first, unit = summary[0]["agent"], settings["unit"]
    columns: dict[str, Callable[[Row], Any]] = {"agent": lambda row: row["agent"]}
    if settings["matches"]:
        columns["opponent"] = lambda row: row["opponent"]
    columns["budget"] = lambda row: "" if row["budget"] is None else f"{row['budget']:,}"
    if settings["matches"]:
        columns["score"] = interval("score")
        columns["moving\nfirst / second"] = _by_seat
        columns["won-drawn-\nlost"] = lambda row: f"{row['wins']}-{row['draws']}-{row['losses']}"
    else:
        columns["return"] = interval("return")
        columns["paired\ndifference"] = lambda row: _against(row, first, differences)
        columns["regret"] = interval("regret")
    sides = ("", "opponent_")[: 1 + settings["matches"]]
    for heading, cost, show in (("calls", "model_calls", count), ("time", "seconds", duration)):
        columns[f"{heading} a\ndecision"] = lambda row, cost=cost, show=show: " / ".join(  # type: ignore[misc]
            show(row[f"{side}{cost}_per_decision"]) for side in sides
        )
    columns["training\nsteps"] = lambda row: count(row["training_steps"] or None)
    columns["sees full\nstate"] = lambda row: " / ".join(
        "yes" if row[f"{side}sees_full_state"] else "no" for side in sides
    )
    shown = {name: cell for name, cell in columns.items() if any(map(cell, summary))}
    labels = len(shown.keys() & {"agent", "opponent", "budget"})

    played = f"{settings['episodes']:,} " + (
        "pairs of games" if settings["matches"] else "paired episodes"
    )
    legend = ["Intervals are at 95%."]
    if any(row.get("return") is not None and row["return_margin"] is None for row in summary):
        legend.append("Episodes that are all alike give no interval.")
    legend += [f"Budgets are {unit} a decision."] * ("budget" in shown)
    legend += [f"Differences are from {first}."] * ("paired\ndifference" in shown)
    if seeds := max(row["training_seeds"] or 0 for row in summary):
        legend.append(f"Training seeds: {seeds}.")
    missing = sum(row["missing"] for row in summary)
    unfinished = [f"Unfinished: {missing:,} episodes have yet to be run."] * bool(missing)
    alone = {row["agent"] for row in summary if not row["model_calls_per_decision"]}
    payoffs = [_payoff(each) for each in break_even if each["agent"] in alone and each["episodes"]]
    sees_state = any(row[f"{side}sees_full_state"] for row in summary for side in sides)
    failures = [
        f"{row['agent']} failed in {row['failed']:,} episode(s): {row['error']}"
        for row in summary
        if row["error"]
    ]
    return Sheet(
        f"{title_of(settings)}, {played}",
        list(shown),
        [[cell(row) for cell in shown.values()] for row in summary],
        labels,
        [*unfinished, *payoffs, *settings.get("cautions", ()), *failures],
        legend + [_FULL_STATE] * sees_state,
    )


def title_of(settings: dict[str, Any]) -> str:
    parts = [f"{name}={value}" for name, value in settings["env_options"].items()]
    options = ", ".join(parts + settings.get("wrappers", []))
    return f"{settings['env']} ({options})" if options else str(settings["env"])


def label_of(agent: str, budget: float | None) -> str:
    return agent if budget is None else f"{agent} at {budget:,}"


def _payoff(row: Row) -> str:
    verdict = ", but plays worse" * row["plays_worse"] + ", and plays better" * row["plays_better"]
    return (
        f"Counting its training, by episode {row['episodes']:,} {row['agent']} has made fewer "
        f"simulator calls than {label_of(*rival_of(row))}{verdict}."
    )


def _by_seat(row: Row) -> str:
    scores = row["score_moving_first"], row["score_moving_second"]
    return "" if None in scores else "{:.2f} / {:.2f}".format(*scores)


def _against(row: Row, first: str, differences: list[Row]) -> str:
    """Against the first agent at the same budget, or failing that, at its last."""
    own = [
        d
        for d in differences
        if (d["agent"], d["budget"], d["against"]) == (row["agent"], row["budget"], first)
    ]
    if row["agent"] == first or not own:
        return ""
    found = next((d for d in own if d["against_budget"] == row["budget"]), own[-1])
    return with_interval(found, "difference", "", "+")


def environment_sheets(parts: dict[str, Sheet]) -> list[Sheet]:
    """Each under its environment's name, without the legends that an earlier one gave."""
    sheets: list[Sheet] = []
    for name, sheet in parts.items():
        told = {sentence for earlier in sheets for sentence in earlier.legend}
        legend = [sentence for sentence in sheet.legend if sentence not in told]
        is_named = re.match(rf"(mcts_gym/)?{re.escape(name)}(-v\d+)?[ ,]", sheet.title)
        title = sheet.title if is_named else f"{name}: {sheet.title}"
        sheets.append(dataclasses.replace(sheet, title=title, legend=legend))
    return sheets


def scores_sheet(aggregates: list[Row], scores: dict[str, np.ndarray], scales: list[Row]) -> Sheet:
    rows = [
        [
            label,
            with_interval(row, "iqm", "iqm_"),
            *(f"{round(mean, 2) + 0:.2f}" for mean in table.mean(axis=0)),
        ]
        for row, (label, table) in zip(aggregates, scores.items(), strict=True)
    ]
    headings = ["agent", "interquartile\nmean", *(scale["env"] for scale in scales)]
    return Sheet("Scores over all environments, and their mean in each", headings, rows, 1, [])


def scales_sheet(scales: list[Row]) -> Sheet:
    rows = [
        [
            row["env"],
            row["source"],
            with_margin(row["random"], None),
            with_margin(row["reference"], None),
        ]
        for row in scales
    ]
    headings = ["environment", "reference", "0 (random)", "1 (reference)"]
    return Sheet("The returns that score 0 and 1", headings, rows, 2, [])


def improvements_sheet(improvements: list[Row], label: Label) -> Sheet:
    rows = [
        [
            label(*agent_of(row)),
            label(*rival_of(row)),
            with_interval(row, "probability", "probability_"),
        ]
        for row in improvements
    ]
    note = "The chance that the agent's episode beats the other's, averaged over the environments."
    return Sheet("Probability of improvement", ["agent", "against", "probability"], rows, 2, [note])


def with_margin(mean: float | None, margin: float | None, sign: str = "") -> str:
    """Rounded to the margin's first two digits."""
    if mean is None:
        return ""
    if not margin or margin < 1e-9 * max(abs(mean), 1):
        return f"{round(mean, 9) + 0.0:{sign}{',.0f' if abs(mean) >= 1_000 else '.4g'}}"
    return f"{mean:{sign},.{_digits(margin)}f} ± {margin:,.{_digits(margin)}f}"


def with_interval(row: Row, name: str, prefix: str, sign: str = "") -> str:
    """An interval that is lopsided, or that stops at a score's bound, is shown by its ends."""
    mean, margin, low, high = row[name], *(row[prefix + n] for n in ("margin", "low", "high"))
    if (margin or 0) < 1e-9 or (high - low > 1.8 * margin and not {low, high} & {-1, 0, 1}):
        return with_margin(mean, margin, sign)
    shown = f",.{_digits(margin)}f"
    return f"{mean:{sign}{shown}} ({low:{shown}} to {high:{shown}})"


def _digits(margin: float) -> int:
    return min(max(1 - math.floor(math.log10(margin)), 0), 4)


def duration(seconds: float | None) -> str:
    if seconds is None:
        return ""
    return f"{seconds:.2f} s" if seconds >= 1 else f"{seconds * 1e3:.{1 + (seconds < 1e-3)}f} ms"


def count(number: float | None) -> str:
    if number is None:
        return ""
    return f"{number / 1e6:.1f}M" if number >= 1e6 else f"{number:,.0f}"
