"""The Sailing experiments of "Bandit based Monte-Carlo Planning" (section 3.2)."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from mcts_gym.envs import SailingModel
from mcts_gym.exact import Solution, solve
from mcts_gym.experiments.papers.experiment import Experiment, Label, Report, TrialRunner, rounded
from mcts_gym.experiments.parsing import Options
from mcts_gym.experiments.results.plots import COLOURS, draw_curve, new_figure
from mcts_gym.experiments.statistics import column_intervals, first_crossing, geometric_counts
from mcts_gym.guidance.table import Table
from mcts_gym.planners import ARTDP, PGID, UCT, GraphSearch

_TARGET_ERROR = 0.1
_STATES_PER_TRIAL = 20
# Read off the paper's Figure 4.
_PAPER = {
    "UCT": {2: 4, 3: 15, 4: 26, 5: 55, 6: 149, 7: 314, 10: 1_450, 15: 3_930, 20: 11_400}
    | {30: 49_300, 50: 185_000, 80: 636_000},
    "ARTDP": {2: 6, 3: 24, 4: 82, 5: 338, 6: 5_050, 7: 115_000},
    "PG-ID": {2: 22, 3: 54, 4: 90, 5: 156, 6: 541_000},
}
# The paper's text has episodes stop with probability 1/N. The 10 is fitted to its counts.
_UCT_VARIANTS = {"UCT": UCT.paper_mdp(), "UCT, 10/N": UCT.paper_mdp(stop_early=10)}
_FITTED_NOTE = (
    "UCT stops an episode with chance 1/N, as published. The 10 in min(1, 10/N) is fitted."
)


@functools.lru_cache(maxsize=16)
def _lake(size: int) -> tuple[SailingModel, Solution, np.ndarray]:
    """Return the model of a lake, its solution, and the optimal value of each state."""
    model = SailingModel(size)
    solution = solve(model)
    return model, solution, Table.of(model, solution.value).rows


def search_errors(trial: int, size: int, planner: Any, calls: int, purpose: int) -> list[float]:
    """Return the mean errors of the action and of the value, under one noisy evaluator.

    Every planner and budget meets the same random states and noise. `purpose` is part of their
    seed, so that tuning meets others.
    """
    model, solution, values = _lake(size)
    rng = np.random.default_rng([purpose, size, trial])
    evaluator = Table(values * rng.uniform(0.9, 1.1, len(values)))
    planner = dataclasses.replace(planner, steps=calls, evaluator=evaluator)
    errors = []
    for index in rng.integers(24 * (size**2 - 1), size=_STATES_PER_TRIAL):  # All but the goal's.
        state = model.state_at(index)
        decision = planner.plan(model, state, seed=rng)
        regret = solution.regret(state, decision.action)
        errors.append((regret, abs(decision.value - values[index])))
    return np.mean(errors, axis=0).tolist()


def _calls_needed(
    trials: TrialRunner,
    cases: Mapping[Label, tuple[int, object]],
    most: int,
    states: int,
    purpose: int,
) -> dict[Label, float | None]:
    """Double the budget of each (size, planner) until its error is down to the target."""
    budgets = geometric_counts(2, most)
    curves: dict[Label, list[float]] = {label: [] for label in cases}
    for calls in budgets:
        open_cases = {
            label: {"size": size, "planner": planner, "calls": calls, "purpose": purpose}
            for label, (size, planner) in cases.items()
            if min(curves[label], default=1) > _TARGET_ERROR
        }
        count = states // _STATES_PER_TRIAL
        found = trials.run(f"{calls:>9,} calls", search_errors, open_cases, count)
        for label, errors in found.items():
            curves[label].append(float(np.mean(errors, axis=0)[0]))
    return {label: first_crossing(budgets, curve, _TARGET_ERROR) for label, curve in curves.items()}


def _tuned(
    trials: TrialRunner, sizes: list[int], temperatures: list[float], most: int, states: int
) -> dict[str, ARTDP | PGID]:
    """Return each baseline at its best temperature, by the geometric mean of its calls."""
    kinds = {"ARTDP": ARTDP, "PG-ID": PGID}
    cases = {
        (name, temperature, size): (size, kind(temperature=temperature))
        for name, kind in kinds.items()
        for temperature in temperatures
        for size in sizes
    }
    needed = _calls_needed(trials, cases, most, states, purpose=1)

    def cost(name: str, temperature: float) -> float:
        return sum(np.log(needed[name, temperature, size] or 2 * most) for size in sizes)

    best = {name: min(temperatures, key=functools.partial(cost, name)) for name in kinds}
    return {name: kind(temperature=best[name]) for name, kind in kinds.items()}


def _calls(
    trials: TrialRunner, sizes: list[int], most: int, states: int, tuning: Options
) -> Report:
    baselines = _tuned(trials, **tuning)
    planners = {**_UCT_VARIANTS, **baselines, "GraphSearch": GraphSearch(), "default UCT": UCT()}
    cases = {(name, size): (size, planner) for name, planner in planners.items() for size in sizes}
    needed = _calls_needed(trials, cases, most, states, purpose=0)
    figure, (axes,) = new_figure(width=7.5)
    for number, name in enumerate(planners):
        curve = np.array([needed[name, size] for size in sizes], float)
        draw_curve(axes, number, name, sizes, curve)
        missed = [size for size in sizes if needed[name, size] is None]
        height = most * (1.3 + 0.35 * number)
        axes.plot(missed, [height] * len(missed), "^", color=COLOURS[number], fillstyle="none")
        if name in _PAPER:
            x, y = zip(*_PAPER[name].items(), strict=True)
            axes.plot(x, y, ":", color=COLOURS[number], label=f"{name}, the paper")
    axes.set(xscale="log", xlabel="side of the lake")
    axes.set(yscale="log", ylabel="model calls to error 0.1")
    axes.set_xticks([2, 3, 5, 10, 20, 40, 80], ["2", "3", "5", "10", "20", "40", "80"])
    axes.minorticks_off()
    axes.plot([], [], "k^", fillstyle="none", label=f"over {most:,}")
    figure.legend(loc="outside right upper", frameon=False)
    data = [
        {"planner": name, "size": size, "calls": calls, "paper": _PAPER.get(name, {}).get(size)}
        for (name, size), calls in needed.items()
    ]

    def cell(name: str, size: int) -> str:
        theirs = _PAPER.get(name, {}).get(size)
        return rounded(needed[name, size], f">{most:,}") + (f" ({theirs:,})" if theirs else "")

    rows = [(size, *(cell(name, size) for name in planners)) for size in sizes]
    tuned = ", ".join(f"{name} {planner.temperature:g}" for name, planner in baselines.items())
    notes = [
        f"The paper's counts are in brackets. {states:,} random states for each size.",
        f"Temperatures, tuned on sizes {tuning['sizes']}: {tuned}.",
        _FITTED_NOTE,
    ]
    return Report(figure, data, ["size", *planners], rows, notes)


def _stopping(trials: TrialRunner, sizes: list[int], states: int) -> Report:
    counts = _PAPER["UCT"]
    cases = {
        (name, size): {"size": size, "planner": planner, "calls": counts[size], "purpose": 0}
        for name, planner in _UCT_VARIANTS.items()
        for size in sizes
    }
    found = trials.run("States", search_errors, cases, states // _STATES_PER_TRIAL)
    errors = {case: [each[0] for each in column_intervals(rows)] for case, rows in found.items()}
    figure, (axes,) = new_figure()
    for number, name in enumerate(_UCT_VARIANTS):
        draw_curve(axes, number, name, sizes, *np.transpose([errors[name, size] for size in sizes]))
    axes.axhline(_TARGET_ERROR, color="k", linestyle=":", label="the paper")
    axes.set(xlabel="side of the lake", ylabel="error at the paper's model calls", ylim=(0, None))
    axes.set_xticks(sizes)
    axes.legend(frameon=False)
    data = [
        {"planner": name, "size": size, "calls": counts[size], "error": error, "margin": margin}
        for (name, size), (error, margin) in errors.items()
    ]
    cells = {case: "{:.2f} ± {:.2f}".format(*error) for case, error in errors.items()}
    rows = [(s, f"{counts[s]:,}", *(cells[name, s] for name in _UCT_VARIANTS)) for s in sizes]
    note = f"The paper has an error of 0.1 at these calls. {states:,} random states a size."
    return Report(figure, data, ["size", "calls", *_UCT_VARIANTS], rows, [note, _FITTED_NOTE])


def _convergence(trials: TrialRunner, size: int, most: int, states: int) -> Report:
    budgets = geometric_counts(most // 1024 or 1, most, 4)
    planners = {"UCT": UCT.paper_mdp(), "default UCT": UCT(), "GraphSearch": GraphSearch()}
    cases = {
        (name, calls): {"size": size, "planner": planner, "calls": calls, "purpose": 0}
        for name, planner in planners.items()
        for calls in budgets
    }
    found = trials.run("States", search_errors, cases, states // _STATES_PER_TRIAL)
    figure, panels = new_figure(2)
    data, rows = [], []
    for number, name in enumerate(planners):
        intervals = [column_intervals(found[name, calls]) for calls in budgets]
        means, margins = np.transpose(intervals, (1, 2, 0))
        for axes, column in zip(panels, (1, 0), strict=True):
            draw_curve(axes, number, name, budgets, means[column], margins[column])
        data += [
            {"planner": name, "calls": calls, "value_error": value, "action_error": action}
            for calls, action, value in zip(budgets, *means, strict=True)
        ]
        rows.append((name, *(f"{error:.2f}" for error in means[1])))
    labels = "|estimate - V*|", "V* - Q* of the chosen action"
    for axes, label in zip(panels, labels, strict=True):
        axes.set(xscale="log", xlabel="model calls", ylabel=label, ylim=(0, None))
        axes.legend(frameon=False)
    notes = [
        f"Mean error of the root's value by model calls; size {size}, {states:,} random states.",
        "The paper proves that the bias falls as log(n) / n, and gives no figures.",
    ]
    return Report(figure, data, ["planner", *(f"{calls:,}" for calls in budgets)], rows, notes)


def _tuning(sizes: list[int], most: int, states: int) -> Options:
    temperatures = [0.1, 0.3, 1.0, 3.0, 10.0]
    return {"sizes": sizes, "temperatures": temperatures, "most": most, "states": states}


CALLS = Experiment(
    "Sailing: model calls to reach error 0.1, by lake size",
    _calls,
    {
        "tiny": {"sizes": [2, 3], "most": 64, "states": 20}
        | {"tuning": {"sizes": [2], "temperatures": [1.0, 3.0], "most": 16, "states": 20}},
        "default": {"sizes": [2, 3, 5, 7, 10, 20, 40], "most": 32_768, "states": 400}
        | {"tuning": _tuning([4, 6], 16_384, 200)},
        "full": {"sizes": [2, 3, 4, 5, 6, 7, 10, 15, 20, 30, 40, 50, 80], "most": 2**20}
        | {"states": 1_000, "tuning": _tuning([4, 5, 6], 65_536, 1_000)},
    },
    minutes=(4, 300),
)
STOPPING = Experiment(
    "Sailing: UCT's error at the paper's model calls, by when episodes stop",
    _stopping,
    {
        "tiny": {"sizes": [2, 3], "states": 40},
        "default": {"sizes": [3, 5, 7, 10, 15, 20], "states": 4_000},
        "full": {"sizes": list(_PAPER["UCT"]), "states": 4_000},
    },
    minutes=(1, 10),
)
CONVERGENCE = Experiment(
    "Sailing: how the root's estimate approaches the optimal value",
    _convergence,
    {
        "tiny": {"size": 3, "most": 64, "states": 40},
        "default": {"size": 10, "most": 65_536, "states": 200},
        "full": {"size": 10, "most": 1_048_576, "states": 1_000},
    },
    minutes=(2, 120),
)
