"""OpenSpiel's C++ search as an opponent in the built-in board games."""

from typing import TYPE_CHECKING, Any

import numpy as np

from mcts_gym.envs import AmazonsModel
from mcts_gym.envs.boards.model import BoardModel
from mcts_gym.runtime.planner import Planner

if TYPE_CHECKING:
    import pyspiel

_EXPLORATION = 2.0  # OpenSpiel's own default, for results from -1 to 1.
_MEMORY_MEGABYTES = 10_000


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
        game, evaluator, _EXPLORATION, simulations, _MEMORY_MEGABYTES, True, seed, False, **clock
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
