"""Tables as Markdown and as LaTeX. Whatever a name holds, it stays text."""

import re

from mcts_gym.experiments.results.tables import Sheet, printable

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


def as_markdown(sheet: Sheet) -> str:
    def line(cells: list[str]) -> str:
        return f"| {' | '.join(cells)} |"

    table = [
        line(
            [
                _markdown(heading.replace("-\n", "-").replace("\n", " "))
                for heading in sheet.headings
            ]
        ),
        line(["---" if sheet.is_text(at) else "---:" for at in range(len(sheet.headings))]),
        *(line([_markdown(cell) for cell in row]) for row in sheet.rows),
    ]
    title, *notes = (
        _STARTS_A_BLOCK.sub(r"\1\\\2", _markdown(text.strip()))
        for text in (sheet.title, *sheet.paragraphs)
    )
    return "\n\n".join([f"**{title}**", "\n".join(table), *notes]) + "\n"


def as_latex(sheet: Sheet) -> str:
    """It needs the booktabs package."""

    def line(cells: list[str]) -> str:
        return f"    {' & '.join(cells)} \\\\"

    def cell(at: int, text: str) -> str:
        return _latex(text) if sheet.is_text(at) else _MINUS.sub("$-$", _latex(text))

    sides = ["l" if sheet.is_text(at) else "r" for at in range(len(sheet.headings))]
    headings = [
        rf"\shortstack[{side}]{{" + r"\\".join(map(_latex, heading.splitlines())) + "}"
        for side, heading in zip(sides, sheet.headings, strict=True)
    ]
    lines = [
        r"\begin{table}",
        r"  \caption{" + _latex(" ".join([f"{sheet.title}.", *sheet.paragraphs])) + "}",
        r"  \smallskip\centering\footnotesize\setlength{\tabcolsep}{3pt}",
        rf"  \begin{{tabular}}{{{''.join(sides)}}}",
        r"    \toprule",
        line(headings),
        r"    \midrule",
        *(line([cell(at, text) for at, text in enumerate(row)]) for row in sheet.rows),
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
