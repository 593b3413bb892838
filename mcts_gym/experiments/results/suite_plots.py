"""The summaries across environments, as pictures."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np

from mcts_gym.experiments.results.files import Row
from mcts_gym.experiments.results.keys import agent_of, rival_of
from mcts_gym.experiments.results.plots import (
    COLOURS,
    add_legend,
    draw_curve,
    margins_of,
    new_figure,
    plain,
    style_of,
)
from mcts_gym.experiments.results.sheets import Label

_SCORE = "score: 0 is random play, and 1 the reference"
_MOST_INCHES = 200


def plot_aggregates(
    aggregates: list[Row], improvements: list[Row], label: Label, path: Path
) -> Path:
    figure, axes = new_figure(1 + bool(improvements), width=5.6)
    figure.set_figheight(min(1.4 + 0.35 * max(len(aggregates), len(improvements), 3), _MOST_INCHES))
    colours = [style_of(number)["color"] for number in range(len(aggregates))]
    names = [plain(label(*agent_of(row))) for row in aggregates]
    _draw_intervals(axes[0], aggregates, "iqm", names, colours)
    axes[0].set_title("Interquartile mean, with its 95% interval", loc="left")
    axes[0].set_xlabel(_SCORE)
    if improvements:
        pairs = [
            plain(label(*agent_of(row))) + " over " + plain(label(*rival_of(row)))
            for row in improvements
        ]
        _draw_intervals(axes[1], improvements, "probability", pairs, [COLOURS[-2]] * len(pairs))
        axes[1].axvline(0.5, color="black", linewidth=0.8, linestyle="--")
        axes[1].set_title("Probability of improvement", loc="left")
        axes[1].set(xlim=(-0.02, 1.02), xlabel="probability, with its 95% interval")
    figure.savefig(path)
    return path


def plot_profiles(profiles: list[Row], label: Label, path: Path) -> Path:
    figure, (axes,) = new_figure(width=8)
    handles = {}
    groups = itertools.groupby(profiles, agent_of)
    for number, (key, group) in enumerate(groups):
        rows = list(group)
        thresholds, shares = ([row[name] for row in rows] for name in ("threshold", "share"))
        line = draw_curve(axes, number, "", thresholds, np.array(shares), margins_of(rows, "share"))
        line.set_linestyle(("-", "--", ":")[number // len(COLOURS) % 3])
        handles[plain(label(*key))] = line
    axes.set_title("Performance profiles, with pointwise 95% intervals", loc="left")
    axes.set(xlabel=_SCORE, ylabel="share of episodes that score more", ylim=(-0.02, 1.02))
    add_legend(figure, handles)
    figure.savefig(path)
    return path


def _draw_intervals(
    axes: Any, rows: list[Row], measure: str, labels: list[str], colours: list[str]
) -> None:
    for at, (row, colour) in enumerate(zip(rows, colours, strict=True)):
        margins = margins_of([row], measure)
        axes.errorbar(row[measure], at, xerr=margins, fmt="o", color=colour, capsize=4)
    axes.set_yticks(range(len(rows)), labels)
    axes.set_ylim(len(rows) - 0.5, -0.5)
