"""Tables, and how a terminal shows them."""

import io
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from rich import box
from rich.console import Console, ConsoleOptions, Group
from rich.table import Table
from rich.text import Text


def literal(value: Any) -> Text:
    """Users' text, with no markup and no control codes."""
    return Text(printable(value))


def printable(value: Any) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))


def _is_text(headings: Sequence[str], labels: int, column: int) -> bool:
    return column < labels and headings[column] != "budget"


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
            is_text = _is_text(self._headings, self._labels, at)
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


@dataclass(frozen=True)
class Sheet:
    """A table as plain text, ready for any format.

    Attributes:
        labels: How many of the first columns name a row.
        notes: On what was found, a paragraph each.
        legend: Sentences on how to read it, which a later table need not repeat.
    """

    title: str
    headings: list[str]
    rows: list[list[str]]
    labels: int
    notes: list[str]
    legend: Sequence[str] = ()

    @property
    def paragraphs(self) -> list[str]:
        return [" ".join(self.legend), *self.notes] if self.legend else self.notes

    def is_text(self, column: int) -> bool:
        return _is_text(self.headings, self.labels, column)

    def __rich__(self) -> Group:
        table = FittedTable(self.headings, self.rows, self.labels)
        return Group(literal(self.title), table, *map(literal, self.paragraphs))


def as_text(renderable: Any) -> str:
    file = io.StringIO()
    Console(file=file, width=160, color_system=None, force_jupyter=False).print(renderable)
    return "\n".join(line.rstrip() for line in file.getvalue().splitlines())
