"""The examples, and the code and commands in the README and the manual."""

import contextlib
import importlib
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import pytest
import typer

from mcts_gym import ForesightWarning
from mcts_gym.cli.commands import app
from mcts_gym.experiments.experiment_file import read_experiment
from mcts_gym.experiments.parsing import PLANNERS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# Something that each example's output must show.
EXAMPLES = {
    "card_game": r"rule +-[\d.]+ ± [\d.]+ +-[\d.]+ ±",
    "certified_choice": r"Action [68], .*, certified",
    "compare_with_a_policy": r"UCT \+ PPO +3,000",
    "compiled_model": r"(?s)Exact: .*1,000,000 simulations",
    "connect_four": r"X, with .* scores 1",
    "imitate_with_minari": r"imitation +-[6-9]\d",
    "inventory": r"(?s)UCT +3\d\d ±.*PPO +\d+ ±",
    "other_libraries": r"player_1 scores 0",
    "quick_start": r"at \(5, 5\)",
    "rock_sample": r"(?s)plans from a belief.*Discounted return: \d",
    "search_with_a_network": r"Gumbel \+ network .* 0\.\d+ [±(]",
    "state_hooks": r"plans \[0, 0, 0, 0, 1\]",
    "tiger": r"on the left in +\d+% of the belief: open",
}
SLOW_EXAMPLES = {
    *("card_game", "compare_with_a_policy", "compiled_model", "imitate_with_minari"),
    *("inventory", "rock_sample", "search_with_a_network"),
}


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text("utf-8"))
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize(
    "path",
    [
        pytest.param(path, id=path.stem, marks=[pytest.mark.long] * (path.stem in SLOW_EXAMPLES))
        for path in sorted((ROOT / "examples").glob("*.py"))
    ],
)
def test_example(path, capsys):
    if path.stem in SLOW_EXAMPLES:  # Minari imports JAX, which would affect later tests.
        print(subprocess.check_output([sys.executable, path], text=True))
    else:
        runpy.run_path(str(path), run_name="__main__")
    assert re.search(EXAMPLES[path.stem], capsys.readouterr().out)


def test_the_example_experiments_are_valid():
    four = read_experiment(ROOT / "examples/four_environments.toml")["env"]
    assert [list(own["agents"]) for own in four.values()] == [["Auto", "UCT", "PPO"]] * 4
    assert len(read_experiment(ROOT / "examples/sailing.toml")["agents"]) == 7


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    for code in blocks(page, "python"):
        if saved := re.match(r"# (\w+\.py)\n", code):
            Path(saved[1]).write_text(code)
            monkeypatch.delitem(sys.modules, Path(saved[1]).stem, raising=False)
    warns = "gives a `ForesightWarning`:" in " ".join(page.read_text("utf-8").split())
    with pytest.warns(ForesightWarning) if warns else contextlib.nullcontext():
        exec("\n".join(blocks(page, "python")), {"__name__": "manual"})
    commands = typer.main.get_command(app).commands
    for line in re.findall(r"mcts-gym (\w.*)", "".join(blocks(page, "sh")).replace("\\\n", "")):
        name, *arguments = shlex.split(line, comments=True)
        commands[name].make_context(name, arguments)
    for text in blocks(page, "toml"):
        (tmp_path / "page.toml").write_text(text)
        read_experiment(tmp_path / "page.toml")
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text("utf-8")):
        linked = page.parent / (target or page.name)
        assert linked.exists()
        assert not anchor or anchor in anchors(linked)


PUBLIC_MODULES = ["", ".planners", ".envs", ".envs.aec", ".adapters", ".experiments"]


def listed_under(heading):
    """The code spans of that section."""
    sections = (ROOT / "docs/reference.md").read_text("utf-8").split("\n## ")
    (section,) = (each for each in sections if each.startswith(f"{heading}\n"))
    return set(re.findall(r"`([^`]+)`", section.removeprefix(heading)))


@pytest.mark.parametrize("module", [f"mcts_gym{name}" for name in PUBLIC_MODULES])
def test_the_reference_has_every_public_name_and_no_other(module):
    expected = set(importlib.import_module(module).__all__)
    if module == "mcts_gym.planners":
        expected |= PLANNERS.keys() - {"optimal"}
    if module == "mcts_gym.envs":
        expected |= {name for name in gym.registry if name.startswith("mcts_gym/")}
    assert listed_under(f"`{module}`") == expected


def test_the_reference_has_every_command():
    commands = typer.main.get_command(app).commands
    assert listed_under("Commands") == {f"mcts-gym {name}" for name in commands}
