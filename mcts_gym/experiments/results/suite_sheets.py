"""What the tables of a comparison on several environments say."""

import dataclasses
import re

import numpy as np

from mcts_gym.experiments.results.files import Row
from mcts_gym.experiments.results.keys import agent_of, rival_of
from mcts_gym.experiments.results.numerals import with_interval, with_margin
from mcts_gym.experiments.results.sheets import Label
from mcts_gym.experiments.results.tables import Sheet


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
