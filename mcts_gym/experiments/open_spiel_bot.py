"""OpenSpiel's C++ search as an opponent in the built-in board games."""

from typing import Any

import numpy as np

from mcts_gym.envs import AmazonsModel
from mcts_gym.envs.boards.model import BoardModel
from mcts_gym.runtime.planner import Planner

_EXPLORATION = 2.0  # OpenSpiel's own default, for results from -1 to 1.
_MEMORY_MEGABYTES = 10_000


def open_spiel_game(model: BoardModel) -> Any:
    import pyspiel

    if isinstance(model, AmazonsModel):
        return pyspiel.load_game("amazons", {"board_size": model.rows})
    return pyspiel.load_game("clobber", {"rows": model.rows, "columns": model.columns})


def mcts_bot(game: Any, seed: int, simulations: int = 10**9, seconds: float | None = None) -> Any:
    """One random playout a simulation, with its solver on."""
    import pyspiel

    evaluator = pyspiel.RandomRolloutEvaluator(1, seed)
    clock = {"max_wall_clock_time": seconds} if seconds else {}
    return pyspiel.MCTSBot(
        game, evaluator, _EXPLORATION, simulations, _MEMORY_MEGABYTES, True, seed, False, **clock
    )


def beats_bot(number: int, model: BoardModel, planner: Planner, **bot_budget: Any) -> bool:
    """Play one game; the planner starts in those with an even number."""
    rng, game = np.random.default_rng(number), open_spiel_game(model)
    bot, theirs, ours = (
        mcts_bot(game, number, **bot_budget),
        game.new_initial_state(),
        model.initial_state(),
    )
    while not theirs.is_terminal():
        is_our_move = theirs.current_player() == number % 2
        if is_our_move:
            action = planner.plan(model, ours, seed=rng).action
        else:  # As bot.step, which crashes if the clock stops it before the root has children.
            root = bot.mcts_search(theirs)
            action = (
                root.best_child().action
                if root.children
                else int(rng.choice(theirs.legal_actions()))
            )
        theirs.apply_action(action)
        ours = model.sample(ours, action, rng)[0]
    return bool(theirs.returns()[number % 2] > 0)
