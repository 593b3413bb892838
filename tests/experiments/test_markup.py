"""Tables in Markdown and LaTeX, read back by a real parser."""

import shutil
import subprocess

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from markdown_it import MarkdownIt

from mcts_gym.experiments import compare
from mcts_gym.experiments.results.tables import TextTable, as_latex, as_markdown
from tests.toy_envs import Corridor

NAMES = [r"a|b \| *c* <i>&amp;", r"\input{x} 5% $y_1^2$ #~", "[2pt] --`x`", "*", "1. ![a](b)"]


def texts_in(markdown):
    """Of each cell and paragraph; anything but plain text shows as its kind."""
    return [
        "".join(
            part.content if part.type == "text" else f"<{part.type}>" for part in token.children
        )
        for token in MarkdownIt("commonmark").enable(["table", "strikethrough"]).parse(markdown)
        if token.type == "inline"
    ]


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.text("a1 \\`*_[]()<>|&;~$#!-+=.:", min_size=1, max_size=8).map(str.strip).filter(bool))
def test_any_name_comes_back_from_markdown(name):
    found = texts_in(as_markdown(TextTable("title", ["agent", name], [[name, "1"]], 1, [name])))
    assert found[1:] == ["agent", name, name, "1", name]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("results")
    return compare(Corridor, dict.fromkeys(NAMES, "random"), episodes=9, out=folder), folder


def test_the_files_hold_the_printed_table(saved):
    results, folder = saved
    assert (folder / "summary.tex").read_text("utf-8") == results.to_latex()
    cells = texts_in((folder / "summary.md").read_text("utf-8"))
    at = cells.index(NAMES[0])
    assert cells[1:3] == ["agent", "return"]
    assert cells[at + 1] in str(results).splitlines()[4]
    assert cells[at + 1].startswith(f"{results.summary[0]['return']:.1f} ")


def test_latex_escapes_names_and_sets_numbers():
    sheet = TextTable("T", ["agent", "return"], [[r"[a]_\b & 5%--1", "-1.5 ± 0.2"]], 1, [])
    row = r"{[}a]\_\textbackslash{}b \& 5\%-{}-1 & $-$1.5 $\pm$ 0.2 \\"
    assert row in as_latex(sheet)


@pytest.mark.skipif(not all(map(shutil.which, ["pdflatex", "pdftotext"])), reason="It needs LaTeX.")
def test_latex_typesets_each_name_as_it_is(saved):
    _, folder = saved
    preamble = r"\documentclass{article}\usepackage{booktabs}\pagestyle{empty}"
    (folder / "paper.tex").write_text(preamble + r"\begin{document}\input{summary}\end{document}")
    for command in (["pdflatex", "-halt-on-error", "paper"], ["pdftotext", "-layout", "paper.pdf"]):
        subprocess.run(command, cwd=folder, check=True, stdin=subprocess.DEVNULL)
    text = (folder / "paper.txt").read_text("utf-8")
    assert all(part in text for part in (r"\input{x} 5% $y", "*c* <i>&amp;", "[2pt] --"))
