"""What the tables of a comparison on several environments say."""

import dataclasses
from typing import TYPE_CHECKING

from mcts_gym.experiments.results.numerals import with_interval
from mcts_gym.experiments.results.sheets import label_of
from mcts_gym.experiments.results.tables import Sheet

if TYPE_CHECKING:
    from mcts_gym.experiments.results.suite import SuiteResults


def suite_sheets(parts: dict[str, Sheet], results: "SuiteResults", notes: list[str]) -> list[Sheet]:
    """Each environment's, and then the summaries."""
    shared = set.intersection(*(set(sheet.notes) for sheet in parts.values()))
    sheets = [
        dataclasses.replace(
            sheet,
            title=sheet.title if name in sheet.title else f"{name}: {sheet.title}",
            notes=[note for note in sheet.notes if at == len(parts) or note not in shared],
        )
        for at, (name, sheet) in enumerate(parts.items(), 1)
    ]
    if results.aggregates:
        sheets.append(_scores(results))
    sheets[-1].notes.extend(notes)
    return [*sheets, _improvements(results)] if results.improvements else sheets


def _scores(results: "SuiteResults") -> Sheet:
    rows = [
        [
            label,
            with_interval(row, "iqm", "iqm_"),
            *(f"{round(mean, 2) + 0:.2f}" for mean in scores.mean(axis=0)),
        ]
        for row, (label, scores) in zip(results.aggregates, results.scores.items(), strict=True)
    ]
    scales = "; ".join(
        f"{scale['env']} from {scale['random']:,.5g} to {scale['reference']:,.5g} "
        f"({scale['source']})"
        for scale in results.scales
    )
    return Sheet(
        "Scores, from 0 for random play to 1 for the reference",
        ["agent", "interquartile\nmean", *(scale["env"] for scale in results.scales)],
        rows,
        1,
        [f"The returns that score 0 and 1: {scales}."],
    )


def _improvements(results: "SuiteResults") -> Sheet:
    rows = [
        [
            label_of(row["agent"], row["budget"]),
            label_of(row["against"], row["against_budget"]),
            with_interval(row, "probability", "probability_"),
        ]
        for row in results.improvements
    ]
    note = (
        "That an episode of the agent beats one of the other's, in an environment drawn at random."
    )
    return Sheet("Probability of improvement", ["agent", "against", "probability"], rows, 2, [note])
