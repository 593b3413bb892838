"""Showing tables in a terminal, in Markdown and in LaTeX. Whatever a name holds, it stays text."""

import io
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from rich import box
from rich.console import Console, ConsoleOptions, Group, RenderableType
from rich.table import Table
from rich.text import Text

_MARKDOWN_MARKS = re.compile(r"[\\`*_\[\]<>|&~$#!@:]|(?<=www)\.")
_STARTS_A_BLOCK = re.compile(r"^(\d*)([-+=.)])")
_LATEX = {
    **{mark: f"\\{mark}" for mark in "{}$&#_%"},
    **{"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", '"': r'\texttt{"}'},
    **{"[": "{[}", "*": "{*}"},  # At the start of a row, they would be read as part of \\.
    **{"`": r"\textasciigrave{}", "±": r"$\pm$", "…": r"\ldots{}"},
}
_LIGATURE = re.compile(r"([-',])(?=\1)")
_MINUS = re.compile(r"-(?=\d)")


def literal(value: object) -> Text:
    """Return a user's text with no markup and no control codes."""
    return Text(printable(value))


def printable(value: object) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))


def _is_text(headings: Sequence[str], labels: int, column: int) -> bool:
    return column < labels and headings[column] != "budget"


class FittedTable:
    """A table for the terminal, whose first `labels` columns name a row.

    On a narrow screen the other columns go into several tables, each with the names again.
    """

    def __init__(
        self, headings: Sequence[str], rows: Iterable[Sequence[object]], labels: int = 1
    ) -> None:
        self._headings, self._labels = headings, labels
        self._rows = [[literal(cell) for cell in row] for row in rows]

    def __rich_console__(
        self, console: Console, options: ConsoleOptions
    ) -> Iterator[RenderableType]:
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
            heading = Text(self._headings[at])
            if _is_text(self._headings, self._labels, at):
                table.add_column(heading, overflow="fold")
            else:
                table.add_column(heading, overflow="fold", justify="right", no_wrap=True)
        for row in self._rows:
            table.add_row(*(row[at] for at in columns))
        return table


@dataclass(frozen=True)
class TextTable:
    """A table as plain text, ready for any format."""

    title: str
    headings: list[str]
    rows: list[list[str]]
    labels: int  # How many of the first columns name a row.
    notes: list[str]  # Paragraphs on what was found.
    legend: Sequence[str] = ()  # Sentences on how to read it, which a later table need not repeat.

    @property
    def paragraphs(self) -> list[str]:
        return [" ".join(self.legend), *self.notes] if self.legend else self.notes

    def is_text(self, column: int) -> bool:
        return _is_text(self.headings, self.labels, column)

    def __rich__(self) -> Group:
        table = FittedTable(self.headings, self.rows, self.labels)
        return Group(literal(self.title), table, *map(literal, self.paragraphs))


def as_text(renderable: RenderableType) -> str:
    file = io.StringIO()
    Console(file=file, width=160, color_system=None, force_jupyter=False).print(renderable)
    return "\n".join(line.rstrip() for line in file.getvalue().splitlines())


def as_markdown(table: TextTable) -> str:
    def line(cells: list[str]) -> str:
        return f"| {' | '.join(cells)} |"

    headings = (heading.replace("-\n", "-").replace("\n", " ") for heading in table.headings)
    lines = [
        line([_markdown(heading) for heading in headings]),
        line(["---" if table.is_text(at) else "---:" for at in range(len(table.headings))]),
        *(line([_markdown(cell) for cell in row]) for row in table.rows),
    ]
    title, *notes = (
        _STARTS_A_BLOCK.sub(r"\1\\\2", _markdown(text.strip()))
        for text in (table.title, *table.paragraphs)
    )
    return "\n\n".join([f"**{title}**", "\n".join(lines), *notes]) + "\n"


def as_latex(table: TextTable) -> str:
    """Return a table as LaTeX, which needs the booktabs package."""

    def line(cells: list[str]) -> str:
        return f"    {' & '.join(cells)} \\\\"

    def cell(at: int, text: str) -> str:
        return _latex(text) if table.is_text(at) else _MINUS.sub("$-$", _latex(text))

    sides = ["l" if table.is_text(at) else "r" for at in range(len(table.headings))]
    headings = [
        rf"\shortstack[{side}]{{" + r"\\".join(map(_latex, heading.splitlines())) + "}"
        for side, heading in zip(sides, table.headings, strict=True)
    ]
    lines = [
        r"\begin{table}",
        r"  \caption{" + _latex(" ".join([f"{table.title}.", *table.paragraphs])) + "}",
        r"  \smallskip\centering\footnotesize\setlength{\tabcolsep}{3pt}",
        rf"  \begin{{tabular}}{{{''.join(sides)}}}",
        r"    \toprule",
        line(headings),
        r"    \midrule",
        *(line([cell(at, text) for at, text in enumerate(row)]) for row in table.rows),
        r"    \bottomrule",
        r"  \end{tabular}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def _markdown(text: str) -> str:
    return _MARKDOWN_MARKS.sub(r"\\\g<0>", printable(text))


def _latex(text: str) -> str:
    escaped = "".join(_LATEX.get(character, character) for character in printable(text))
    return _LIGATURE.sub(r"\1{}", escaped)
