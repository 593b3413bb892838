"""The matches of "Improved Monte-Carlo Search" (sections 3.2 and 3.3)."""

import dataclasses
import functools
import importlib.util
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from mcts_gym.envs import AmazonsModel, ClobberModel
from mcts_gym.envs.boards.model import BoardModel
from mcts_gym.experiments.papers.experiment import Experiment, Report, TrialRunner
from mcts_gym.experiments.problems.problem import Problem
from mcts_gym.experiments.results.plots import COLOURS, draw_curve, new_figure, shade
from mcts_gym.experiments.running.episodes import play_game
from mcts_gym.experiments.spec.agents import AgentSpec
from mcts_gym.planners import UCT, AlphaBeta, MonteCarlo
from mcts_gym.runtime.planner import Planner

if TYPE_CHECKING:
    import pyspiel

_MODELS: dict[str, Callable[[], BoardModel]] = {"Amazons": AmazonsModel, "Clobber": ClobberModel}
_ACTIONS_PER_MOVE = {"Amazons": 3, "Clobber": 1}
_PUBLISHED = {"Amazons": {0.01: 0.392, 0.1: 0.489, 1.0: 0.81, 5.0: 0.96}, "Clobber": {30.0: 0.85}}
_BOT = "OpenSpiel's MCTS"
_OPPONENTS = {"MC": MonteCarlo(), "alpha-beta": AlphaBeta(), _BOT: None}
_BOT_EXPLORATION = 2.0  # OpenSpiel's own default, for results from -1 to 1.
_BOT_MEGABYTES = 10_000


def open_spiel_game(model: BoardModel) -> "pyspiel.Game":
    import pyspiel

    if isinstance(model, AmazonsModel):
        return pyspiel.load_game("amazons", {"board_size": model.rows})
    return pyspiel.load_game("clobber", {"rows": model.rows, "columns": model.columns})


def mcts_bot(
    game: "pyspiel.Game", seed: int, simulations: int = 10**9, seconds: float | None = None
) -> "pyspiel.MCTSBot":
    """Return OpenSpiel's MCTS, with one random playout a simulation and its solver on."""
    import pyspiel

    evaluator = pyspiel.RandomRolloutEvaluator(1, seed)
    clock = {"max_wall_clock_time": seconds} if seconds else {}
    return pyspiel.MCTSBot(
        game, evaluator, _BOT_EXPLORATION, simulations, _BOT_MEGABYTES, True, seed, False, **clock
    )


def beats_bot(number: int, model: BoardModel, planner: Planner, **bot_budget: Any) -> bool:
    """Play one game and return whether the planner won. It starts those with an even number."""
    rng, game = np.random.default_rng(number), open_spiel_game(model)
    bot = mcts_bot(game, number, **bot_budget)
    theirs, ours = game.new_initial_state(), model.initial_state()
    while not theirs.is_terminal():
        if theirs.current_player() == number % 2:
            action = planner.plan(model, ours, seed=rng).action
        elif (root := bot.mcts_search(theirs)).children:
            action = root.best_child().action
        else:  # The clock stopped it before the root had children, on which bot.step crashes.
            action = int(rng.choice(theirs.legal_actions()))
        theirs.apply_action(action)
        ours = model.sample(ours, action, rng)[0]
    return bool(theirs.returns()[number % 2] > 0)


def uct_wins(number: int, game: str, opponent: str, seconds: float) -> bool:
    """Play one game, and return whether UCT won."""
    seconds /= _ACTIONS_PER_MOVE[game]  # The actions of one move share its time.
    uct = UCT.paper_game(seconds=seconds)
    if (other := _OPPONENTS[opponent]) is None:
        return beats_bot(number, _MODELS[game](), uct, seconds=seconds)
    pair = AgentSpec(uct), AgentSpec(dataclasses.replace(other, seconds=seconds))
    return bool(play_game(Problem(game, {"opponent": None}), pair, 0, number)["score"] > 0.5)


def _matches(trials: TrialRunner, game: str, times: list[float], games: int) -> Report:
    from scipy.stats import binomtest

    has_bot = importlib.util.find_spec("pyspiel") is not None
    opponents = [name for name in _OPPONENTS if has_bot or name != _BOT]
    cases = {(o, t): {"opponent": o, "seconds": t} for o in opponents for t in times}
    found = trials.run("Games", uct_wins, cases, games, game=game)
    wins = {case: sum(won) for case, won in found.items()}
    ends = {case: binomtest(n, games).proportion_ci(method="wilson") for case, n in wins.items()}
    figure, (axes,) = new_figure()
    for number, name in enumerate(opponents):
        draw_curve(axes, number, f"against {name}", times, [wins[name, t] / games for t in times])
        low, high = np.transpose([ends[name, t] for t in times])
        shade(axes, number, times, low, high)
    published = _PUBLISHED[game]
    label = "against MC, the paper"
    axes.plot(list(published), list(published.values()), ":x", color=COLOURS[0], label=label)
    axes.set(xscale="log", xlabel="seconds a move")
    axes.set(ylabel="share of games that UCT wins", ylim=(0, 1.02))
    axes.legend(frameon=False, loc="lower right")
    data = [
        {"opponent": name, "seconds": t, "games": games, "wins": count}
        | {"lower": ends[name, t].low, "upper": ends[name, t].high}
        for (name, t), count in wins.items()
    ]
    rows = [
        [f"{t:g}", f"{published[t]:.0%}" if t in published else ""]
        + [f"{wins[name, t] / games:.0%}" if t in times else "" for name in opponents]
        for t in sorted({*times, *published})
    ]
    notes = [
        f"UCT's share of {games} games, with seats swapped. Timed games differ from run to run.",
        "The paper's Clobber program MILA is not available; alpha-beta and OpenSpiel stand in.",
        "Alpha-beta has no evaluator: it plays at random until it can solve the position in time.",
    ] + ["OpenSpiel is left out: `pip install open_spiel` to play it."] * (not has_bot)
    return Report(figure, data, ["seconds a move", "MC, the paper", *opponents], rows, notes)


AMAZONS = Experiment(
    "Amazons: UCT against MC and others, by time a move (Table 1)",
    functools.partial(_matches, game="Amazons"),
    {
        "tiny": {"times": [0.0005], "games": 2},
        "default": {"times": [0.003, 0.01, 0.03], "games": 30},
        "full": {"times": [0.01, 0.1, 1.0, 5.0], "games": 1_000},
    },
    minutes=(7, 21_000),
)
CLOBBER = Experiment(
    "Clobber: UCT against MC and others, by time a move (section 3.3)",
    functools.partial(_matches, game="Clobber"),
    {
        "tiny": {"times": [0.0005], "games": 2},
        "default": {"times": [0.001, 0.01, 0.05], "games": 40},
        "full": {"times": [5.0, 30.0], "games": 200},
    },
    minutes=(5, 14_000),
)
