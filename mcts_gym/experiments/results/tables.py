"""Results as terminal tables."""

import io
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from rich import box
from rich.console import Console, ConsoleOptions, Group
from rich.table import Table
from rich.text import Text

from mcts_gym.experiments.results.files import Row

_FULL_STATE = (
    "The full state includes anything that is hidden from a policy, unless you resample it."
)


def literal(value: Any) -> Text:
    """Users' text, with no markup and no control codes."""
    return Text("".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value)))


class FittedTable:
    """The first `labels` columns name a row, and the rest are figures.

    On a narrow screen the figures go into several tables, each with the names again.
    """

    def __init__(
        self, headings: Sequence[str], rows: Iterable[Sequence[Any]], labels: int = 1
    ) -> None:
        self._headings, self._labels = headings, labels
        self._rows = [[literal(cell) for cell in row] for row in rows]

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> Iterator[Any]:
        widths = [
            2 + max([*map(len, heading.splitlines()), *(row[at].cell_len for row in self._rows)])
            for at, heading in enumerate(self._headings)
        ]
        room = options.max_width - min(sum(widths[: self._labels]), options.max_width * 2 // 3)
        groups: list[list[int]] = [[]]
        for at in range(self._labels, len(widths)):
            if groups[-1] and sum(widths[each] for each in (*groups[-1], at)) > room:
                groups.append([])
            groups[-1].append(at)
        for number, group in enumerate(groups):
            yield from [Text()] * (number > 0)
            yield self._table([*range(self._labels), *group])

    def _table(self, columns: list[int]) -> Table:
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, padding=(0, 1, 0, 0))
        for at in columns:
            is_text = at < self._labels and self._headings[at] != "budget"
            heading = Text(self._headings[at])
            table.add_column(
                heading,
                justify="left" if is_text else "right",
                overflow="fold",
                no_wrap=not is_text,
            )
        for row in self._rows:
            table.add_row(*(row[at] for at in columns))
        return table


def as_text(renderable: Any) -> str:
    file = io.StringIO()
    Console(file=file, width=160, color_system=None, force_jupyter=False).print(renderable)
    return "\n".join(line.rstrip() for line in file.getvalue().splitlines())


def comparison_table(summary: list[Row], differences: list[Row], settings: dict[str, Any]) -> Group:
    def interval(name: str) -> Callable[[Row], str]:
        return lambda row: _with_interval(row, name, f"{name}_")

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
    for heading, cost, show in (("calls", "model_calls", _count), ("time", "seconds", duration)):
        columns[f"{heading} a\ndecision"] = lambda row, cost=cost, show=show: " / ".join(  # type: ignore[misc]
            show(row[f"{side}{cost}_per_decision"]) for side in sides
        )
    columns["training\nsteps"] = lambda row: _count(row["training_steps"] or None)
    columns["sees full\nstate"] = lambda row: " / ".join(
        "yes" if row[f"{side}sees_full_state"] else "no" for side in sides
    )
    shown = {name: cell for name, cell in columns.items() if any(map(cell, summary))}
    labels = len(shown.keys() & {"agent", "opponent", "budget"})

    played = f"{settings['episodes']:,} " + (
        "pairs of games" if settings["matches"] else "paired episodes"
    )
    notes = ["Intervals are at 95%."]
    if any(row.get("return") is not None and row["return_margin"] is None for row in summary):
        notes.append("Episodes that are all alike give none.")
    notes += [f"Budgets are {unit} a decision."] * ("budget" in shown)
    notes += [f"Differences are from {first}."] * ("paired\ndifference" in shown)
    if seeds := max(row["training_seeds"] or 0 for row in summary):
        notes.append(f"Training seeds: {seeds}.")
    if missing := sum(row["missing"] for row in summary):
        notes.append(f"Unfinished: {missing:,} episodes have yet to be run.")
    failures = [
        literal(f"{row['agent']} failed in {row['failed']:,} episode(s): {row['error']}")
        for row in summary
        if row["error"]
    ]
    return Group(
        literal(f"{title_of(settings)}, {played}"),
        FittedTable(
            list(shown), ([cell(row) for cell in shown.values()] for row in summary), labels
        ),
        literal(" ".join(notes)),
        *[literal(_FULL_STATE)] * any(row[f"{s}sees_full_state"] for row in summary for s in sides),
        *map(literal, settings.get("cautions", ())),
        *failures,
    )


def title_of(settings: dict[str, Any]) -> str:
    parts = [f"{name}={value}" for name, value in settings["env_options"].items()]
    options = ", ".join(parts + settings.get("wrappers", []))
    return f"{settings['env']} ({options})" if options else str(settings["env"])


def with_margin(mean: float | None, margin: float | None, sign: str = "") -> str:
    """Rounded to the margin's first two digits."""
    if mean is None:
        return ""
    if not margin or margin < 1e-9 * max(abs(mean), 1):
        return f"{round(mean, 9) + 0.0:{sign}.4g}"
    return f"{mean:{sign},.{_digits(margin)}f} ± {margin:,.{_digits(margin)}f}"


def _with_interval(row: Row, name: str, prefix: str, sign: str = "") -> str:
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


def _count(number: float | None) -> str:
    if number is None:
        return ""
    return f"{number / 1e6:.1f}M" if number >= 1e6 else f"{number:,.0f}"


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
    return _with_interval(found, "difference", "", "+")
