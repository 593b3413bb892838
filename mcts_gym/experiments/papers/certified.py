"""The Bernoulli trees of FindTopWinner's paper (section 4) and of the thesis's Table 5.1."""

import dataclasses
import functools
from typing import Any

import numpy as np

from mcts_gym.envs import BernoulliTreeModel
from mcts_gym.exact import solve
from mcts_gym.experiments.papers.experiment import Experiment, Report, TrialRunner, rounded
from mcts_gym.experiments.results.plots import COLOURS, draw_curve, new_figure
from mcts_gym.experiments.statistics import column_intervals, geometric_counts
from mcts_gym.planners import LIL, LUCB, UCT, FindTopWinner, UGapE, UniformSampling
from mcts_gym.runtime.planner import Planner

_DELTA = 0.1
_ROOT = (0, 0)
# Each planner, its bound, and the published mean number of samples.
_TABLE_1 = {
    "naive": (UniformSampling, None, 198_070_000),
    "FindTopWinner": (FindTopWinner, None, 1_970_085),
}
_TABLE_5_1 = {
    "FindTopWinner, Hoeffding": (FindTopWinner, "hoeffding", 1_940_000),
    "FindTopWinner, Bernstein": (FindTopWinner, "bernstein", 1_990_000),
    "LIL, empirical": (LIL, "empirical", 950_000),
    "LIL, Hoeffding": (LIL, "hoeffding", None),
    "LIL, Bernstein": (LIL, "bernstein", 2_030_000),
    "UGapE, mixture": (UGapE, "mixture", None),
    "UGapE, KL": (UGapE, "kl", None),
    "LUCB, mixture": (LUCB, "mixture", None),
    "LUCB, KL": (LUCB, "kl", None),
}


def certify(tree: int, planner: Planner, branching: int) -> list[float]:
    """Return the samples that a planner takes on one tree, and its answer's regret."""
    model = BernoulliTreeModel(branching, 3, tree_seed=tree)
    decision = planner.plan(model, _ROOT, seed=np.random.default_rng([tree, 1]))
    return [decision.simulations, solve(model).regret(_ROOT, decision.action)]


def _samples(
    trials: TrialRunner, table: dict[str, Any], branching: int, epsilon: float, trees: int
) -> Report:
    cases = {
        name: {"planner": kind(epsilon=epsilon, delta=_DELTA, **({"bound": b} if b else {}))}
        for name, (kind, b, _) in table.items()
    }
    found = trials.run("Trees", certify, cases, trees, branching=branching)
    figure, (axes,) = new_figure(width=7.5)
    data, rows = [], []
    for place, (name, results) in enumerate(found.items()):
        (samples, loss), (margin, _) = column_intervals(results)
        counts, losses = np.transpose(results)
        wrong, published = int((losses > epsilon).sum()), table[name][2]
        scatter = np.random.default_rng(0).uniform(-0.2, 0.2, trees)
        axes.plot(counts, place + scatter, ".", color=COLOURS[5], alpha=0.4, label="one tree")
        axes.plot(samples, place, "o", color=COLOURS[0], label="our mean")
        theirs = published or np.nan
        axes.plot(theirs, place, "|", color=COLOURS[1], ms=18, mew=2, label="published")
        data.append(
            {"planner": name, "samples": samples, "margin": margin, "published": published}
            | {"mean_loss": loss, "worse_than_epsilon": wrong, "trees": trees}
        )
        ours = f"{samples:,.0f}" if margin == 0 else f"{rounded(samples)} ± {rounded(margin)}"
        rows.append((name, f"{published:,}" if published else "", ours, f"{loss:.5f}", wrong))
    axes.set_yticks(range(len(found)), list(found))
    axes.set(xscale="log", xlabel="samples", ylim=(len(found) - 0.5, -0.5))
    handles, names = axes.get_legend_handles_labels()
    figure.legend(handles[:3], names[:3], loc="outside upper right", ncols=3, frameon=False)
    note = f"The same {trees} {branching}-ary trees of depth 3; epsilon {epsilon}, delta {_DELTA}."
    headings = ["planner", "published", "our samples", "mean\nloss", "losses over\nepsilon"]
    return Report(figure, data, headings, rows, [note])


def losses_by_samples(tree: int, planner: Any, branching: int, samples: list[int]) -> list[float]:
    """Return the regret of a planner's answer on one tree, at each budget."""
    model = BernoulliTreeModel(branching, 3, tree_seed=tree)
    solution = solve(model)
    # One seed, so that each budget sees the same search a little further on.
    budgeted = (dataclasses.replace(planner, simulations=count) for count in samples)
    decisions = (each.plan(model, _ROOT, seed=tree + 10**6) for each in budgeted)
    return [solution.regret(_ROOT, decision.action) for decision in decisions]


def _error(trials: TrialRunner, branching: int, epsilon: float, most: int, trees: int) -> Report:
    samples = geometric_counts(most // 1024 or 1, most, 4)
    planners = {
        "FindTopWinner": FindTopWinner(epsilon=epsilon, delta=_DELTA),
        "UCT": UCT.paper_game(depth_decay=False, exploration=2**0.5, scale=1.0),
        "UGapE": UGapE(epsilon=epsilon, delta=_DELTA),
    }
    cases = {name: {"samples": samples, "planner": planner} for name, planner in planners.items()}
    figure, (axes,) = new_figure()
    data, rows = [], []
    found = trials.run("Trees", losses_by_samples, cases, trees, branching=branching)
    for number, (name, curves) in enumerate(found.items()):
        means, margins = column_intervals(curves)
        draw_curve(axes, number, name, samples, means, margins)
        points = zip(samples, means, margins, strict=True)
        data += [{"planner": name, "samples": n, "mean_loss": y, "margin": m} for n, y, m in points]
        rows.append((name, *(f"{mean:.4f}" for mean in means)))
    axes.set_yscale("symlog", linthresh=1e-3)
    label = "best move's value less the chosen one's"
    axes.set(xscale="log", xlabel="samples", ylabel=label, ylim=(0, None))
    axes.legend(frameon=False)
    notes = [
        f"Mean loss by samples, over {trees} trees. A planner that stops keeps its answer.",
        "The paper: as the samples grow, FindTopWinner does better than UCT.",
    ]
    return Report(figure, data, ["planner", *(f"{count:,}" for count in samples)], rows, notes)


_TINY = {"branching": 2, "epsilon": 0.2, "trees": 2}
_BENCHMARK = {"branching": 10, "epsilon": 0.01}
_SCALES = {
    "tiny": _TINY,
    "default": _BENCHMARK | {"trees": 30},
    "full": _BENCHMARK | {"trees": 200},
}

TOP_WINNER_SAMPLES = Experiment(
    "FindTopWinner against the naive method (Table 1)",
    functools.partial(_samples, table=_TABLE_1),
    _SCALES,
    minutes=(1, 6),
)
THESIS_SAMPLES = Experiment(
    "The thesis's Table 5.1, with UGapE and LUCB added",
    functools.partial(_samples, table=_TABLE_5_1),
    _SCALES,
    minutes=(2, 13),
)
TOP_WINNER_ERROR = Experiment(
    "FindTopWinner against UCT, by error over samples (Figure 5)",
    _error,
    {
        "tiny": {**_TINY, "most": 256},
        "default": {**_BENCHMARK, "most": 2_048_000, "trees": 100},
        "full": {**_BENCHMARK, "most": 2_048_000, "trees": 1_000},
    },
    minutes=(2, 20),
)
