"""Return against all simulator calls, and the episodes after which training pays."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np

from mcts_gym.experiments.results.costs import all_calls, has_cost
from mcts_gym.experiments.results.files import Row
from mcts_gym.experiments.results.keys import agent_of, rival_of
from mcts_gym.experiments.results.plots import (
    add_legend,
    margins_of,
    new_figure,
    plain,
    scale_for,
    style_of,
)
from mcts_gym.experiments.results.sheets import label_of, title_of

_LEAST_EPISODES = 100


def plot_cost(
    summary: list[Row], break_even: list[Row], settings: dict[str, Any], path: Path
) -> Path:
    rows = list(filter(has_cost, summary))
    # A policy that plays by itself is what "training" means to most readers.
    alone = [row["agent"] for row in rows if not row["model_calls_per_decision"]]
    crossings = [each for each in break_even if each["episodes"]]
    crossings = [each for each in crossings if each["agent"] in alone] or crossings[:1]
    last = 10 ** np.ceil(np.log10(max([_LEAST_EPISODES, *(3 * e["episodes"] for e in crossings)])))
    episodes = np.geomspace(1, last, 100)
    compared = {agent_of(each) for each in crossings}
    compared |= {rival_of(each) for each in crossings}

    figure, (returns, totals) = new_figure(2, width=5.6)
    agents, handles = list(dict.fromkeys(row["agent"] for row in summary)), {}
    for name, group in itertools.groupby(rows, lambda row: row["agent"]):
        points, style = list(group), style_of(agents.index(name))
        handles[plain(name)] = _draw_returns(returns, points, last, style)
        for row in points:
            calls = [all_calls(row, count) for count in episodes]
            is_faint = crossings and agent_of(row) not in compared
            emphasis = {"alpha": 0.25, "linewidth": 1} if is_faint else {"linewidth": 2}
            totals.plot(episodes, calls, color=style["color"], **emphasis)
    for number, crossing in enumerate(crossings):
        _mark(totals, crossing, rows, number)

    returns.set_title(plain(title_of(settings)), loc="left")
    returns.set_yscale(**scale_for([row["return"] for row in rows]))
    returns.set(
        xscale="log",
        xlabel=f"all simulator calls, for 1 episode (filled) and for {last:,.0f} (hollow)",
        ylabel="return, with its 95% interval",
    )
    totals.set(xscale="log", yscale="log", xlabel="episodes played")
    totals.set(ylabel="all simulator calls, training included")
    add_legend(figure, handles)
    figure.savefig(path)
    return path


def _draw_returns(axes: Any, rows: list[Row], last: float, style: dict[str, Any]) -> Any:
    first, later = ([all_calls(row, count) for row in rows] for count in (1, last))
    means = [row["return"] for row in rows]
    axes.hlines(means, first, later, color=style["color"], linewidth=0.8, linestyle=":")
    axes.plot(later, means, **style, linestyle="", markerfacecolor="white")
    margins = margins_of(rows, "return")
    return axes.errorbar(first, means, margins, **style, linewidth=1.2, capsize=3)


def _mark(axes: Any, crossing: Row, rows: list[Row], number: int) -> None:
    row = next(r for r in rows if agent_of(r) == agent_of(crossing))
    point = crossing["episodes"], all_calls(row, crossing["episodes"])
    rival = label_of(*rival_of(crossing))
    axes.plot(*point, "o", color="black", markersize=5, zorder=3)
    axes.annotate(
        f"{plain(label_of(*agent_of(row)))} costs less than {plain(rival)}\n"
        f"from episode {crossing['episodes']:,}{', but plays worse' * crossing['plays_worse']}",
        point,
        (0.02, 0.97 - 0.12 * number),
        textcoords="axes fraction",
        verticalalignment="top",
        fontsize=9,
        arrowprops={"arrowstyle": "-", "color": "#999999", "linewidth": 0.6},
        bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 2},
    )
