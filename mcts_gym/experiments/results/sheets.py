"""What the tables of a comparison say."""

from collections.abc import Callable
from typing import Any

from mcts_gym.experiments.results.files import Row
from mcts_gym.experiments.results.keys import rival_of
from mcts_gym.experiments.results.numerals import count, duration, with_interval
from mcts_gym.experiments.results.tables import Sheet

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
