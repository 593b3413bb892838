"""Plotting results. Matplotlib's global state and backend are left alone."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.container import ErrorbarContainer
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from mcts_gym.experiments.results.costs import all_calls, has_cost
from mcts_gym.experiments.results.summaries import Labeller, label_of, title_of
from mcts_gym.experiments.rows import Row, agent_of, baseline_of
from mcts_gym.experiments.trials.store import Run

Style = dict[str, Any]  # Keyword arguments for Matplotlib.

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555", "#8C6D31")
_MARKERS = "os^Dv<>P"
_SCORE_LABEL = "score: 0 is random play, and 1 the reference"
_MIN_EPISODES, _MAX_INCHES = 100, 200


def new_figure(panels: int = 1, width: float = 6.4) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(width * panels, 4.2), dpi=110, layout="constrained")
    axes = list(figure.subplots(1, panels, squeeze=False)[0])
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
        each.grid(color="#e6e6e6", linewidth=0.8)
        each.set_axisbelow(True)
    return figure, axes


def style_of(number: int) -> Style:
    return {"color": COLOURS[number % len(COLOURS)], "marker": _MARKERS[number % len(_MARKERS)]}


def add_legend(figure: Figure, handles: dict[str, Any]) -> None:
    figure.legend(list(handles.values()), list(handles), loc="outside right upper", frameon=False)


def scale_for(means: Sequence[float]) -> Style:
    """Choose an axis's scale. On a linear one, a hopeless agent would flatten all the others."""
    sizes = np.abs([mean for mean in means if mean])
    if not len(sizes) or sizes.max() <= 12 * np.median(sizes):
        return {"value": "linear"}
    linear_up_to = 10 ** np.floor(np.log10(max(sizes.min(), sizes.max() / 1000)))
    return {"value": "symlog", "linthresh": linear_up_to}


def draw_curve(
    axes: Axes,
    number: int,
    label: str,
    x: Sequence[float],
    y: ArrayLike,
    margins: ArrayLike | None = None,
) -> Line2D:
    """Draw a curve in the style of this number, with one row of margins or two (below, above)."""
    colour, marker = style_of(number).values()
    if margins is not None:
        below, above = np.broadcast_to(np.nan_to_num(np.array(margins, float)), (2, len(x)))
        shade(axes, number, x, np.subtract(y, below), np.add(y, above))
    marker = marker if len(x) <= 30 else None
    return axes.plot(x, y, color=colour, marker=marker, markersize=4, label=label)[0]


def shade(axes: Axes, number: int, x: ArrayLike, low: ArrayLike, high: ArrayLike) -> None:
    axes.fill_between(x, low, high, color=style_of(number)["color"], alpha=0.16, linewidth=0)


def plot_comparison(summary: list[Row], settings: Run, measure: str) -> Figure:
    """Plot a measure against the budget if several were run, or else as an interval a row."""
    rows = [row for row in summary if row[measure] is not None]
    figure, (axes,) = new_figure(width=8)
    axes.set_title(plot_text(title_of(settings)), loc="left")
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
    return figure


def _grouped(rows: list[Row], key: Callable[[Row], Any]) -> list[tuple[Any, list[Row]]]:
    """Return each key with its rows, which in a match need not be next to each other."""
    names = dict.fromkeys(map(key, rows))
    return [(name, [row for row in rows if key(row) == name]) for name in names]


def _draw_against_budget(
    figure: Figure, axes: Axes, rows: list[Row], budgets: list[float], measure: str
) -> None:
    handles = {}
    for number, (name, points) in enumerate(_grouped(rows, _name)):
        is_flat = points[0]["budget"] is None
        x = [budgets[0], budgets[-1]] if is_flat else [row["budget"] for row in points]
        points *= 1 + is_flat
        y, margins = [row[measure] for row in points], margins_of(points, measure)
        handles[name] = draw_curve(axes, number, name, x, y, margins)
        if is_flat:
            handles[name].set(linestyle="--", marker="")
    add_legend(figure, handles)


def margins_of(rows: list[Row], measure: str) -> np.ndarray:
    """Return how far each row's interval reaches below and above its mean."""
    names = measure, f"{measure}_low", f"{measure}_high"
    mean, low, high = np.array([[row[name] for row in rows] for name in names], float)
    return np.nan_to_num(np.maximum([mean - low, high - mean], 0))


def _name(row: Row) -> str:
    return plot_text(row["agent"] + (f" v {row['opponent']}" if "opponent" in row else ""))


def plot_text(text: str) -> str:
    """Return a user's text shortened, and escaped so that no dollar sign starts mathematics."""
    text = "".join(c if c.isprintable() else " " for c in text)
    text = " " * text.startswith("_") + text  # Or the legend would leave it out.
    return (text if len(text) <= 48 else text[:47] + "…").replace("$", r"\$")


def plot_cost(summary: list[Row], break_even: list[Row], settings: Run) -> Figure:
    """Plot return against all simulator calls, and the episodes after which training pays."""
    rows = list(filter(has_cost, summary))
    # A policy that plays by itself is what "training" means to most readers.
    alone = [row["agent"] for row in rows if not row["model_calls_per_decision"]]
    crossings = [each for each in break_even if each["episodes"]]
    crossings = [each for each in crossings if each["agent"] in alone] or crossings[:1]
    last = 10 ** np.ceil(np.log10(max([_MIN_EPISODES, *(3 * e["episodes"] for e in crossings)])))
    episodes = np.geomspace(1, last, 100)
    compared = {agent_of(each) for each in crossings}
    compared |= {baseline_of(each) for each in crossings}

    figure, (returns, totals) = new_figure(2, width=5.6)
    agents, handles = list(dict.fromkeys(row["agent"] for row in summary)), {}
    for name, points in _grouped(rows, lambda row: row["agent"]):
        style = style_of(agents.index(name))
        handles[plot_text(name)] = _draw_returns(returns, points, last, style)
        for row in points:
            calls = [all_calls(row, count) for count in episodes]
            is_faint = crossings and agent_of(row) not in compared
            emphasis = {"alpha": 0.25, "linewidth": 1} if is_faint else {"linewidth": 2}
            totals.plot(episodes, calls, color=style["color"], **emphasis)
    for number, crossing in enumerate(crossings):
        _mark_break_even(totals, crossing, rows, number)

    returns.set_title(plot_text(title_of(settings)), loc="left")
    returns.set_yscale(**scale_for([row["return"] for row in rows]))
    label = f"all simulator calls, for 1 episode (filled) and for {last:,.0f} (hollow)"
    returns.set(xscale="log", xlabel=label, ylabel="return, with its 95% interval")
    totals.set(xscale="log", yscale="log", xlabel="episodes played")
    totals.set(ylabel="all simulator calls, training included")
    add_legend(figure, handles)
    return figure


def _draw_returns(axes: Axes, rows: list[Row], last: float, style: Style) -> ErrorbarContainer:
    first, later = ([all_calls(row, count) for row in rows] for count in (1, last))
    means = [row["return"] for row in rows]
    axes.hlines(means, first, later, color=style["color"], linewidth=0.8, linestyle=":")
    axes.plot(later, means, **style, linestyle="", markerfacecolor="white")
    margins = margins_of(rows, "return")
    return axes.errorbar(first, means, margins, **style, linewidth=1.2, capsize=3)


def _mark_break_even(axes: Axes, crossing: Row, rows: list[Row], number: int) -> None:
    row = next(r for r in rows if agent_of(r) == agent_of(crossing))
    point = crossing["episodes"], all_calls(row, crossing["episodes"])
    baseline = label_of(*baseline_of(crossing))
    axes.plot(*point, "o", color="black", markersize=5, zorder=3)
    axes.annotate(
        f"{plot_text(label_of(*agent_of(row)))} costs less than {plot_text(baseline)}\n"
        f"from episode {crossing['episodes']:,}{', but plays worse' * crossing['plays_worse']}",
        point,
        (0.02, 0.97 - 0.12 * number),
        textcoords="axes fraction",
        verticalalignment="top",
        fontsize=9,
        arrowprops={"arrowstyle": "-", "color": "#999999", "linewidth": 0.6},
        bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 2},
    )


def plot_aggregates(aggregates: list[Row], improvements: list[Row], label: Labeller) -> Figure:
    """Plot the interquartile means and the probabilities of improvement."""
    figure, axes = new_figure(1 + bool(improvements), width=5.6)
    figure.set_figheight(min(1.4 + 0.35 * max(len(aggregates), len(improvements), 3), _MAX_INCHES))
    colours = [style_of(number)["color"] for number in range(len(aggregates))]
    names = [plot_text(label(*agent_of(row))) for row in aggregates]
    _draw_intervals(axes[0], aggregates, "iqm", names, colours)
    axes[0].set_title("Interquartile mean, with its 95% interval", loc="left")
    axes[0].set_xlabel(_SCORE_LABEL)
    if improvements:
        pairs = [
            plot_text(label(*agent_of(row))) + " over " + plot_text(label(*baseline_of(row)))
            for row in improvements
        ]
        _draw_intervals(axes[1], improvements, "probability", pairs, [COLOURS[-2]] * len(pairs))
        axes[1].axvline(0.5, color="black", linewidth=0.8, linestyle="--")
        axes[1].set_title("Probability of improvement", loc="left")
        axes[1].set(xlim=(-0.02, 1.02), xlabel="probability, with its 95% interval")
    return figure


def plot_profiles(profiles: list[Row], label: Labeller) -> Figure:
    figure, (axes,) = new_figure(width=8)
    handles = {}
    for number, (key, rows) in enumerate(_grouped(profiles, agent_of)):
        thresholds, fractions = ([row[name] for row in rows] for name in ("threshold", "share"))
        line = draw_curve(axes, number, "", thresholds, fractions, margins_of(rows, "share"))
        line.set_linestyle(("-", "--", ":")[number // len(COLOURS) % 3])
        handles[plot_text(label(*key))] = line
    axes.set_title("Performance profiles, with pointwise 95% intervals", loc="left")
    axes.set(xlabel=_SCORE_LABEL, ylabel="share of episodes that score more", ylim=(-0.02, 1.02))
    add_legend(figure, handles)
    return figure


def _draw_intervals(
    axes: Axes, rows: list[Row], measure: str, labels: list[str], colours: list[str]
) -> None:
    for at, (row, colour) in enumerate(zip(rows, colours, strict=True)):
        margins = margins_of([row], measure)
        axes.errorbar(row[measure], at, xerr=margins, fmt="o", color=colour, capsize=4)
    axes.set_yticks(range(len(rows)), labels)
    axes.set_ylim(len(rows) - 0.5, -0.5)
