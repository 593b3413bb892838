"""The P-game experiments of "Improved Monte-Carlo Search" (Figures 4 to 6)."""

import dataclasses
import functools
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from mcts_gym.envs import PGameModel
from mcts_gym.exact import solve
from mcts_gym.experiments.papers.experiment import Experiment, Report, TrialRunner, rounded
from mcts_gym.experiments.results.plots import draw_curve, new_figure
from mcts_gym.experiments.rows import Row
from mcts_gym.experiments.statistics import column_intervals, first_crossing, geometric_counts
from mcts_gym.planners import UCT, AlphaBeta, MinimaxMonteCarlo, MonteCarlo

Shape = tuple[int, int]  # A tree's branching and depth.
Curves = list[list[float]]  # For each tree, the failure rate at each budget.

_PLANNERS = {
    "UCT": UCT.paper_game(),
    "MC": MonteCarlo(),
    "MMMC": MinimaxMonteCarlo(),
    "alpha-beta": AlphaBeta(),
}
_PAPER_SAYS = {
    "UCT": "zero, about when alpha-beta",
    "MC": "levels off above zero",
    "MMMC": "worse than MC",
    "alpha-beta": "zero, near B^(D/2)",
}
_LEVELS = (0.1, 0.01)


def failure_rates(
    tree: int, shape: Shape, planner: Any, leaves: list[int], runs: int
) -> list[float]:
    """Return how often, at each budget, a move's minimax result is worse than the best's."""
    model, failing = PGameModel(*shape, tree_seed=tree), _failing_moves(shape, tree)
    if not failing:
        return [0.0] * len(leaves)
    rng, root = np.random.default_rng([tree, 1]), model.initial_state()
    budgeted = (dataclasses.replace(planner, simulations=count) for count in leaves)
    return [
        sum(each.plan(model, root, seed=rng).action in failing for _ in range(runs)) / runs
        for each in budgeted
    ]


@functools.lru_cache(maxsize=4_096)
def _failing_moves(shape: Shape, tree: int) -> frozenset[int]:
    model = PGameModel(*shape, tree_seed=tree)
    if model.state_count <= 100_000:
        values = solve(model).action_values(model.initial_state())
    else:  # Plain minimax would take most of the experiment's time.
        after = {move: model.state_after([move]) for move in range(shape[0])}
        values = {move: AlphaBeta().plan(model, after[move], seed=0).value for move in after}
    return frozenset(move for move, value in values.items() if value < max(values.values()))


def _failure_panel(
    axes: Axes, shape: Shape, curves: dict[str, Curves], leaves: list[int]
) -> list[Row]:
    data = []
    for number, (name, trials) in enumerate(curves.items()):
        means, margins = column_intervals(trials)
        draw_curve(axes, number, name, leaves, means, margins)
        data += [
            {"branching": shape[0], "depth": shape[1], "planner": name, "leaves": count}
            | {"failure_rate": mean, "margin": margin}
            for count, mean, margin in zip(leaves, means, margins, strict=True)
        ]
    axes.set_yscale("symlog", linthresh=1e-3)
    axes.set(xscale="log", xlabel="leaves evaluated", ylabel="failure rate", ylim=(0, 1))
    axes.set_title(f"branching {shape[0]}, depth {shape[1]}", loc="left")
    axes.legend(frameon=False, loc="lower left")
    return data


def _summary(leaves: list[int], trials: Curves) -> list[str]:
    means = np.mean(trials, axis=0)
    needed = (rounded(first_crossing(leaves, means, level), "never") for level in (0.01, 0))
    return [*needed, f"{means[-1]:.1%}"]


def _summary_headings(most: int) -> list[str]:
    return ["the paper", "leaves\nto 1%", "leaves\nto 0", f"failure\nat {most:,}"]


def _sample_note(trees: int, runs: int) -> str:
    return f"{trees} trees, {runs} run(s) on each."


def _failure(trials: TrialRunner, shapes: list[Shape], most: int, trees: int, runs: int) -> Report:
    leaves = geometric_counts(4, most)
    cases = {
        (shape, name): {"shape": shape, "planner": planner, "leaves": leaves, "runs": runs}
        for shape in shapes
        for name, planner in _PLANNERS.items()
    }
    found = trials.run("Trees", failure_rates, cases, trees)
    figure, panels = new_figure(len(shapes))
    data = []
    for shape, axes in zip(shapes, panels, strict=True):
        curves = {name: found[shape, name] for name in _PLANNERS}
        data += _failure_panel(axes, shape, curves, leaves)
    rows = [
        (f"{b} x {d}", name, _PAPER_SAYS[name], *_summary(leaves, curve))
        for ((b, d), name), curve in found.items()
    ]
    headings = ["tree", "planner", *_summary_headings(most)]
    return Report(figure, data, headings, rows, [_sample_note(trees, runs)], labels=3)


def _memory(
    trials: TrialRunner, shape: Shape, sizes: list[int], most: int, trees: int, runs: int
) -> Report:
    leaves = geometric_counts(4, most)
    planners = {f"{size:,} entries": UCT.paper_game(table_size=size) for size in sizes}
    planners["unlimited"] = UCT.paper_game()
    cases = {name: {"planner": planner} for name, planner in planners.items()}
    found = trials.run("Trees", failure_rates, cases, trees, shape=shape, leaves=leaves, runs=runs)
    figure, (axes,) = new_figure()
    data = _failure_panel(axes, shape, found, leaves)
    rows = [
        (name, "under 5%" if number == 0 else "goes to zero", *_summary(leaves, curve))
        for number, (name, curve) in enumerate(found.items())
    ]
    headings = ["table", *_summary_headings(most)]
    return Report(figure, data, headings, rows, [_sample_note(trees, runs)], labels=2)


def _budgets(shape: Shape) -> list[int]:
    """Return doubling budgets, up to 16 B^(D/2)."""
    return geometric_counts(1, 2 ** int(np.log2(16 * shape[0] ** (shape[1] / 2))))


def _scaling(
    trials: TrialRunner,
    depths: list[int],
    branchings: list[int],
    fixed: Shape,
    trees: int,
    runs: int,
) -> Report:
    series = {
        f"depth (branching {fixed[0]})": {depth: (fixed[0], depth) for depth in depths},
        f"branching (depth {fixed[1]})": {b: (b, fixed[1]) for b in branchings},
    }
    every_shape = [shape for shapes in series.values() for shape in shapes.values()]
    cases = {shape: {"shape": shape, "leaves": _budgets(shape)} for shape in every_shape}
    found = trials.run("Trees", failure_rates, cases, trees, planner=UCT.paper_game(), runs=runs)
    figure, panels = new_figure(2)
    data, rows = [], []
    for axes, (varied, shapes) in zip(panels, series.items(), strict=True):
        reference = [b ** (d / 2) for b, d in shapes.values()]
        for number, level in enumerate(_LEVELS):
            means = {shape: np.mean(found[shape], axis=0) for shape in shapes.values()}
            crossings = [first_crossing(_budgets(s), m, level) for s, m in means.items()]
            needed = np.array(crossings, float)
            draw_curve(axes, number, f"failure {level:.0%}", list(shapes), needed)
            data += [
                {"branching": b, "depth": d, "failure_rate": level, "episodes": count}
                for (b, d), count in zip(shapes.values(), needed, strict=True)
            ]
            known, slope = ~np.isnan(needed), np.nan
            if known.sum() > 1:
                slope = np.polyfit(np.log(reference)[known], np.log(needed[known]), 1)[0]
            rows.append((varied, f"{level:.0%}", "1, or less at high rates", f"{slope:.2f}"))
        axes.plot(list(shapes), reference, "k--", linewidth=1, label="$B^{D/2}$")
        axes.set(yscale="log", xlabel=varied, ylabel="episodes needed", xticks=list(shapes))
        axes.legend(frameon=False)
    note = "The exponent is x in episodes ~ (B^(D/2))^x, by least squares."
    headings = ["varied", "failure rate", "the paper's exponent", "ours"]
    return Report(figure, data, headings, rows, [note, _sample_note(trees, runs)], labels=3)


_BOTH = [(2, 20), (8, 8)]
_TABLES = [1_000, 5_000, 10_000, 100_000]
_SHAPES = {"depths": [4, 8, 12, 16, 20], "branchings": [2, 3, 4, 6, 8], "fixed": (2, 8)}

FAILURE = Experiment(
    "P-games: failure rate of UCT, MC, MMMC and alpha-beta",
    _failure,
    {
        "tiny": {"shapes": [(2, 6), (3, 3)], "most": 64, "trees": 4, "runs": 1},
        "default": {"shapes": _BOTH, "most": 32_768, "trees": 200, "runs": 2},
        "full": {"shapes": _BOTH, "most": 65_536, "trees": 200, "runs": 200},
    },
    minutes=(4, 700),
)
SCALING = Experiment(
    "P-games: episodes that UCT needs, by depth and branching",
    _scaling,
    {
        "tiny": {"depths": [2, 4], "branchings": [2, 3], "fixed": (2, 4), "trees": 8, "runs": 1},
        "default": {**_SHAPES, "trees": 200, "runs": 3},
        "full": {**_SHAPES, "trees": 200, "runs": 200},
    },
    minutes=(2, 130),
)
MEMORY = Experiment(
    "P-games: UCT with TwoBigP tables",
    _memory,
    {
        "tiny": {"shape": (2, 6), "sizes": [16], "most": 64, "trees": 4, "runs": 1},
        "default": {"shape": (2, 20), "sizes": _TABLES, "most": 32_768, "trees": 200, "runs": 2},
        "full": {"shape": (2, 20), "sizes": _TABLES, "most": 65_536, "trees": 200, "runs": 200},
    },
    minutes=(2, 400),
)
