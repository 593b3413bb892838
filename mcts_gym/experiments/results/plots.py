"""Results as pictures. Matplotlib's global state and backend are left alone."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mcts_gym.experiments.results.files import Row
from mcts_gym.experiments.results.sheets import title_of

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555", "#8C6D31")
_MARKERS = "os^Dv<>P"


def new_figure(panels: int = 1, width: float = 6.4) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(width * panels, 4.2), dpi=110, layout="constrained")
    axes = list(figure.subplots(1, panels, squeeze=False)[0])
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
        each.grid(color="#e6e6e6", linewidth=0.8)
        each.set_axisbelow(True)
    return figure, axes


def style_of(number: int) -> dict[str, Any]:
    return {"color": COLOURS[number % len(COLOURS)], "marker": _MARKERS[number % len(_MARKERS)]}


def add_legend(figure: Figure, handles: dict[str, Any]) -> None:
    figure.legend(list(handles.values()), list(handles), loc="outside right upper", frameon=False)


def scale_for(means: Sequence[float]) -> dict[str, Any]:
    """On a linear one, a hopeless agent would flatten all the others."""
    sizes = np.abs([mean for mean in means if mean])
    if not len(sizes) or sizes.max() <= 12 * np.median(sizes):
        return {"value": "linear"}
    linear_up_to = 10 ** np.floor(np.log10(max(sizes.min(), sizes.max() / 1000)))
    return {"value": "symlog", "linthresh": linear_up_to}


def draw_curve(
    axes: Any, number: int, label: str, x: Sequence[float], y: Any, margins: Any = None
) -> Any:
    """`margins` has one row, or two for below and above."""
    colour, marker = style_of(number).values()
    if margins is not None:
        below, above = np.broadcast_to(np.nan_to_num(np.array(margins, float)), (2, len(x)))
        axes.fill_between(x, y - below, y + above, color=colour, alpha=0.16, linewidth=0)
    marker = marker if len(x) <= 30 else None
    return axes.plot(x, y, color=colour, marker=marker, markersize=4, label=label)[0]


def plot_comparison(summary: list[Row], settings: dict[str, Any], measure: str, path: Path) -> Path:
    """Against the budget if several were run, and otherwise an interval for each agent."""
    rows = [row for row in summary if row[measure] is not None]
    figure, (axes,) = new_figure(width=8)
    axes.set_title(plain(title_of(settings)), loc="left")
    label = f"{measure}, with its 95% interval"
    means = [row[measure] for row in rows]
    scale = scale_for(means)
    if len(budgets := sorted({row["budget"] for row in rows} - {None})) > 1:
        axes.set_yscale(**scale)
        _draw_against_budget(figure, axes, rows, budgets, measure)
        axes.set(xscale="log", xlabel=f"{settings['unit']} a decision", ylabel=label)
        axes.set_xticks(budgets, [f"{budget:,}" for budget in budgets])
        axes.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
        if measure == "regret":  # It is never negative, though an interval may reach below 0.
            axes.set_ylim(bottom=-0.1 * scale.get("linthresh", 0.3 * max(*means, 1e-9)))
    else:
        margins = margins_of(rows, measure)
        axes.set_xscale(**scale)
        axes.errorbar(means, range(len(rows)), xerr=margins, fmt="o", color=COLOURS[0], capsize=4)
        axes.set_yticks(range(len(rows)), [_name(row) for row in rows])
        axes.set(xlabel=label, ylim=(len(rows) - 0.5, -0.5))
    figure.savefig(path)
    return path


def _draw_against_budget(
    figure: Figure, axes: Any, rows: list[Row], budgets: list[float], measure: str
) -> None:
    handles = {}
    for number, (name, group) in enumerate(itertools.groupby(rows, _name)):
        points = list(group)
        is_flat = points[0]["budget"] is None
        x = [budgets[0], budgets[-1]] if is_flat else [row["budget"] for row in points]
        points *= 1 + is_flat
        y, margins = [row[measure] for row in points], margins_of(points, measure)
        handles[name] = draw_curve(axes, number, name, x, y, margins)
        if is_flat:
            handles[name].set(linestyle="--", marker="")
    add_legend(figure, handles)


def margins_of(rows: list[Row], measure: str) -> np.ndarray:
    low, mean, high = (
        np.array([row[measure + end] for row in rows], float) for end in ("_low", "", "_high")
    )
    return np.nan_to_num(np.maximum([mean - low, high - mean], 0))


def _name(row: Row) -> str:
    return plain(row["agent"] + (f" v {row['opponent']}" if "opponent" in row else ""))


def plain(text: str) -> str:
    """Dollar signs would start mathematics."""
    text = "".join(c if c.isprintable() else " " for c in text)
    text = " " * text.startswith("_") + text  # Or the legend would leave it out.
    return (text if len(text) <= 48 else text[:47] + "…").replace("$", r"\$")
