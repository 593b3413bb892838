"""A person against a planner, in the terminal."""

import re
from typing import Any

import numpy as np

from mcts_gym.envs.game import GameEnv
from mcts_gym.experiments.setup.entrants import Entrant
from mcts_gym.experiments.setup.problem import Problem
from mcts_gym.model.description import describe


def play_against(problem: Problem, entrant: Entrant, seed: int) -> None:
    with problem.make() as env:
        if not isinstance(env.unwrapped, GameEnv):
            raise ValueError(
                f"--human needs a two-player game, such as Clobber-v0, not {problem.name}."
            )
    if entrant.planner is None or entrant.policies or "opponent" in problem.options:
        raise ValueError("With --human, name your opponent as a planner: --agent uct:seconds=1.")
    with problem.make(opponent=entrant.planner, render_mode="ansi") as env:
        game = env.unwrapped
        env.reset(seed=seed)
        print(
            f"You move {('first', 'second')[game.seat]}. Type ? for the legal moves, or q to stop."
        )
        while not game.is_over:
            print(f"\n{env.render()}")
            if (turn := _ask(game)) is None:
                return
            for action in turn:
                reward = env.step(action)[1]
        middle = sum(game.model.return_range) / 2 * (1 - 2 * game.seat)
        verdict = "You win." if reward > middle else "You lose." if reward < middle else "A draw."
        print(f"\n{env.render()}\n{verdict}")


def _ask(game: Any) -> list[int] | None:
    """The actions of one line of input, all legal; None to stop."""
    model = game.model
    while True:
        try:
            line = input(f"Your move (such as {_example(model, game.state)}): ").strip().lower()
        except EOFError:
            return None
        if line in ("q", "quit"):
            return None
        turn, state, rest = [], game.state, re.sub(r"[^a-z0-9]+", " ", line).strip()
        while rest and model.legal_actions(state) and model.player(state) == game.seat:
            action, after = _read_action(model, state, rest)
            if action is None:
                break
            turn.append(action)
            state, rest = model.sample(state, action, np.random.default_rng(0))[0], after
        if turn and not rest:
            return turn
        still_to_move = model.player(state) == game.seat and model.legal_actions(state)
        options = ", ".join(_names(model, state if still_to_move else game.state))
        refusal = f"{rest!r} is not legal{' after that' * bool(turn)}. " if rest else ""
        print(f"{refusal}The choices are: {options}")


def _read_action(model: Any, state: Any, text: str) -> tuple[int | None, str]:
    """Spaces between a move's cells are optional."""
    for name, action in _names(model, state).items():
        pattern = " ?".join(re.findall(r"[a-z]?\d+", name.lower())) + r"(?!\d) ?"
        if found := re.match(pattern, text):
            return action, text[found.end() :]
    return None, text


def _names(model: Any, state: Any) -> dict[str, int]:
    return {describe(model).action_name(action): action for action in model.legal_actions(state)}


def _example(model: Any, state: Any) -> str:
    """A whole legal turn."""
    mover, names = model.player(state), []
    while model.legal_actions(state) and model.player(state) == mover:
        name, action = next(iter(_names(model, state).items()))
        names.append(name)
        state = model.sample(state, action, np.random.default_rng(0))[0]
    return " ".join(names)
