"""The ``play`` command: watching an episode, or playing a game against a planner."""

import re
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

from mcts_gym.envs.game import GameEnv
from mcts_gym.experiments.problems.problem import Problem
from mcts_gym.experiments.running.episodes import Episode
from mcts_gym.experiments.running.validation import check_policies
from mcts_gym.experiments.spec.agents import Entrant
from mcts_gym.model.description import describe

MAX_GIF_FRAMES = 1_000
_LAST_FRAME_MILLISECONDS = 2_000
_CLEAR_SCREEN = "\x1b[H\x1b[J"


def watch(problem: Problem, entrant: Entrant, seed: int, gif: Path | None, window: bool) -> None:
    with problem.make() as env:
        modes, pause = env.metadata.get("render_modes", []), 1 / env.metadata.get("render_fps", 4)
        check_policies(entrant, problem, env, "The policy")
    mode = "rgb_array" if gif else "human" if window else "ansi" if "ansi" in modes else None
    if mode is not None and mode not in modes:
        raise ValueError(f"{problem.name} has no {mode} render mode; it has {modes}.")
    if mode is not None and not _can_set_render_mode(problem, mode):
        if gif or window:
            raise ValueError(f"For --gif and --window, {problem.name} must take a render_mode.")
        mode = None
    if gif and (gif.suffix.lower() != ".gif" or not gif.parent.is_dir()):
        raise ValueError(
            f"--gif needs a name that ends in .gif, in a folder that exists, not {gif}."
        )
    trained = {
        each: each.run(problem, seed, progress=True).packed() for each in entrant.trainings()
    }
    entrant = entrant.with_trained(trained)
    frames: list[Any] = []
    choices: dict[type, str] = {}  # Auto's.
    with problem.make(**({"render_mode": mode} if mode else {})) as env:
        episode = Episode(problem, entrant, env, seed)
        episode.start(seed)
        player, score, caption = episode.player, episode.score, "Start"
        while True:
            if gif:
                frames.append(_as_image(env.render()))
            elif not window:
                _print_frame(env.render() if mode else None, caption, pause)
            if score.is_over or len(frames) == MAX_GIF_FRAMES:
                break
            before, action = score.total, episode.step()
            if player.agent and (decision := player.agent.decision) and decision.reason:
                told = f"From step {player.decisions}: {decision.planner!r}. {decision.reason}"
                choices.setdefault(type(decision.planner), told)
            name = getattr(getattr(env.unwrapped, "model", None), "action_name", str)(action)
            caption = f"Step {player.decisions}: action {name}, reward {score.total - before:.4g}"
    for choice in choices.values():
        print(choice)
    print(f"Return {score.total:.6g} after {player.decisions} steps.")
    if gif:
        durations = [max(20, round(1000 * pause))] * (len(frames) - 1) + [_LAST_FRAME_MILLISECONDS]
        frames[0].save(gif, save_all=True, append_images=frames[1:], duration=durations, loop=0)
        print(f"Saved {gif}" + ("." if score.is_over else f", cut at {MAX_GIF_FRAMES:,} frames."))


def _can_set_render_mode(problem: Problem, mode: str) -> bool:
    try:
        problem.make(render_mode=mode).close()
    except ValueError as error:
        if "'render_mode'" not in str(error):
            raise
        return False
    return True


def _as_image(pixels: Any) -> Any:
    from PIL import Image

    return Image.fromarray(pixels).quantize()


def _print_frame(text: str | None, caption: str, pause: float) -> None:
    animates = text is not None and sys.stdout.isatty()
    print(_CLEAR_SCREEN * animates + caption + (f"\n{text}" if text else ""), flush=True)
    if animates:
        time.sleep(pause)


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
