"""What the tables of a comparison on several environments say."""

import dataclasses
import re
from typing import TYPE_CHECKING

from mcts_gym.experiments.results.numerals import with_interval, with_margin
from mcts_gym.experiments.results.sheets import Label
from mcts_gym.experiments.results.tables import Sheet

if TYPE_CHECKING:
    from mcts_gym.experiments.results.suite import SuiteResults


def suite_sheets(
    parts: dict[str, Sheet], results: "SuiteResults", label: Label, notes: list[str]
) -> list[Sheet]:
    """Each environment's, and then the summaries."""
    sheets: list[Sheet] = []
    for name, sheet in parts.items():
        told = {sentence for earlier in sheets for sentence in earlier.legend}
        legend = [sentence for sentence in sheet.legend if sentence not in told]
        is_named = re.match(rf"(mcts_gym/)?{re.escape(name)}(-v\d+)?[ ,]", sheet.title)
        title = sheet.title if is_named else f"{name}: {sheet.title}"
        sheets.append(dataclasses.replace(sheet, title=title, legend=legend))
    if results.aggregates:
        sheets += [_scales(results), _scores(results)]
    sheets[-1].notes.extend(notes)
    return [*sheets, _improvements(results, label)] if results.improvements else sheets


def _scores(results: "SuiteResults") -> Sheet:
    rows = [
        [
            label,
            with_interval(row, "iqm", "iqm_"),
            *(f"{round(mean, 2) + 0:.2f}" for mean in scores.mean(axis=0)),
        ]
        for row, (label, scores) in zip(results.aggregates, results.scores.items(), strict=True)
    ]
    headings = ["agent", "interquartile\nmean", *(scale["env"] for scale in results.scales)]
    return Sheet("Scores over all environments, and their mean in each", headings, rows, 1, [])


def _scales(results: "SuiteResults") -> Sheet:
    rows = [
        [
            row["env"],
            row["source"],
            with_margin(row["random"], None),
            with_margin(row["reference"], None),
        ]
        for row in results.scales
    ]
    headings = ["environment", "reference", "0 (random)", "1 (reference)"]
    return Sheet("The returns that score 0 and 1", headings, rows, 2, [])


def _improvements(results: "SuiteResults", label: Label) -> Sheet:
    rows = [
        [
            label(row["agent"], row["budget"]),
            label(row["against"], row["against_budget"]),
            with_interval(row, "probability", "probability_"),
        ]
        for row in results.improvements
    ]
    note = "The chance that the agent's episode beats the other's, averaged over the environments."
    return Sheet("Probability of improvement", ["agent", "against", "probability"], rows, 2, [note])
