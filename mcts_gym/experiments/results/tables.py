"""Showing tables in a terminal, in Markdown and in LaTeX. Whatever a name holds, it stays text."""

import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from rich import box
from rich.console import Console, ConsoleOptions, RenderableType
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


def _printable(value: object) -> str:
    """Return a user's text with its control codes escaped."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(value))


@dataclass(frozen=True)
class TextTable:
    """A table as plain text, ready for any format.

    In a narrow terminal it is split into several, each of which repeats the columns of labels.
    """

    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[object]]
    labels: int  # How many of the first columns name a row.
    notes: list[str] = field(default_factory=list)  # Paragraphs on what was found.
    legend: Sequence[str] = ()  # Sentences on how to read it, which a later table need not repeat.

    @property
    def paragraphs(self) -> list[str]:
        return [" ".join(self.legend), *self.notes] if self.legend else self.notes

    def is_text(self, column: int) -> bool:
        return column < self.labels and self.headings[column] != "budget"

    def __rich_console__(
        self, console: Console, options: ConsoleOptions
    ) -> Iterator[RenderableType]:
        rows = [[Text(_printable(cell)) for cell in row] for row in self.rows]
        if self.title:
            yield Text(_printable(self.title))
        for number, columns in enumerate(self._column_groups(rows, options.max_width)):
            if number > 0:
                yield Text()
            yield self._rich_table(rows, [*range(self.labels), *columns])
        for paragraph in self.paragraphs:
            yield Text(_printable(paragraph))

    def _column_groups(self, rows: list[list[Text]], max_width: int) -> list[list[int]]:
        """Divide the columns after the labels into groups that fit beside them."""
        widths = [
            2 + max([*map(len, heading.splitlines()), *(row[at].cell_len for row in rows)])
            for at, heading in enumerate(self.headings)
        ]
        room = max_width - min(sum(widths[: self.labels]), max_width * 2 // 3)
        groups: list[list[int]] = [[]]
        for at in range(self.labels, len(widths)):
            if groups[-1] and sum(widths[each] for each in (*groups[-1], at)) > room:
                groups.append([])
            groups[-1].append(at)
        return groups

    def _rich_table(self, rows: list[list[Text]], columns: list[int]) -> Table:
        table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, padding=(0, 1, 0, 0))
        for at in columns:
            heading = Text(self.headings[at])
            if self.is_text(at):
                table.add_column(heading, overflow="fold")
            else:
                table.add_column(heading, overflow="fold", justify="right", no_wrap=True)
        for row in rows:
            table.add_row(*(row[at] for at in columns))
        return table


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

    def cell(at: int, text: object) -> str:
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


def _markdown(text: object) -> str:
    return _MARKDOWN_MARKS.sub(r"\\\g<0>", _printable(text))


def _latex(text: object) -> str:
    escaped = "".join(_LATEX.get(character, character) for character in _printable(text))
    return _LIGATURE.sub(r"\1{}", escaped)
