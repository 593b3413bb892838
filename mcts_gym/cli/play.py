"""The ``play`` command: watching an episode, or playing a game against a planner."""

import re
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from mcts_gym.envs.game import GameEnv
from mcts_gym.experiments.files import as_bytes, check_writable, write_files
from mcts_gym.experiments.problems.problem import Problem
from mcts_gym.experiments.running.episodes import LiveEpisode
from mcts_gym.experiments.running.validation import check_policies
from mcts_gym.experiments.spec.agents import AgentSpec
from mcts_gym.model.compiled import CompiledModel
from mcts_gym.model.description import describe
from mcts_gym.model.protocol import State

MAX_GIF_FRAMES = 1_000
_LAST_FRAME_MILLISECONDS = 2_000
_CLEAR_SCREEN = "\x1b[H\x1b[J"


def watch(problem: Problem, spec: AgentSpec, seed: int, gif: Path | None, window: bool) -> None:
    """Show one episode in the terminal or in a window, or save it as a GIF."""
    with problem.make() as env:
        modes, pause = env.metadata.get("render_modes", []), 1 / env.metadata.get("render_fps", 4)
        check_policies(spec, problem, env, "The policy")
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
    if gif:
        check_writable(gif)
    trained = {each: each.run(problem, seed, progress=True).packed() for each in spec.trainings()}
    spec = spec.with_trained(trained)
    frames: list[Image.Image] = []
    choices: dict[type, str] = {}  # When Auto first acted like each planner, and why.
    with problem.make(**({"render_mode": mode} if mode else {})) as env:
        episode = LiveEpisode(problem, spec, env, seed)
        episode.start(seed)
        player, tracker, caption = episode.player, episode.tracker, "Start"
        while True:
            if gif:
                frames.append(Image.fromarray(np.asarray(env.render())).quantize())
            elif not window:
                _print_frame(env.render() if mode else None, caption, pause)
            if tracker.is_over or len(frames) == MAX_GIF_FRAMES:
                break
            before, action = tracker.total, episode.step()
            if player.agent and (decision := player.agent.decision) and decision.reason:
                reason = f"At step {player.decisions}: {decision.planner!r}. {decision.reason}"
                choices.setdefault(type(decision.planner), reason)
            name = getattr(getattr(env.unwrapped, "model", None), "action_name", str)(action)
            caption = f"Step {player.decisions}: action {name}, reward {tracker.total - before:.4g}"
    for choice in choices.values():
        print(choice)
    print(f"Return {tracker.total:.6g} after {player.decisions} steps.")
    if gif:
        durations = [max(20, round(1000 * pause))] * (len(frames) - 1) + [_LAST_FRAME_MILLISECONDS]
        options = {"save_all": True, "append_images": frames[1:], "duration": durations, "loop": 0}
        write_files({gif: as_bytes(lambda file: frames[0].save(file, "GIF", **options))})
        print(f"Saved {gif}" + ("." if tracker.is_over else f", cut at {MAX_GIF_FRAMES:,} frames."))


def _can_set_render_mode(problem: Problem, mode: str) -> bool:
    try:
        problem.make(render_mode=mode).close()
    except ValueError as error:
        if "'render_mode'" not in str(error):
            raise
        return False
    return True


def _print_frame(text: object, caption: str, pause: float) -> None:
    animates = text is not None and sys.stdout.isatty()
    print(_CLEAR_SCREEN * animates + caption + (f"\n{text}" if text else ""), flush=True)
    if animates:
        time.sleep(pause)


def play_against(problem: Problem, spec: AgentSpec, seed: int) -> None:
    """Let a person play a built-in game against a planner, in the terminal."""
    with problem.make() as env:
        if not isinstance(env.unwrapped, GameEnv):
            raise ValueError(
                f"--human needs a two-player game, such as Clobber-v0, not {problem.name}."
            )
    if spec.planner is None or spec.policies or "opponent" in problem.options:
        raise ValueError("With --human, name your opponent as a planner: --agent uct:seconds=1.")
    with problem.make(opponent=spec.planner, render_mode="ansi") as env:
        game: Any = env.unwrapped
        env.reset(seed=seed)
        order = "second" if game.seat else "first"
        print(f"You move {order}. Type ? for the legal moves, or q to stop.")
        while not game.is_over:
            print(f"\n{env.render()}")
            if (turn := _ask_for_turn(game)) is None:
                return
            for action in turn:
                reward = float(env.step(action)[1])
        middle = sum(game.model.return_range) / 2 * (1 - 2 * game.seat)
        verdict = "You win." if reward > middle else "You lose." if reward < middle else "A draw."
        print(f"\n{env.render()}\n{verdict}")


def _ask_for_turn(game: GameEnv) -> list[int] | None:
    """Read lines until one holds only legal actions, and return those. None means to stop."""
    model = game.model
    while True:
        try:
            line = input(f"Your move (such as {_legal_turn(model, game.state)}): ").strip().lower()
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
        options = ", ".join(_actions_by_name(model, state if still_to_move else game.state))
        refusal = f"{rest!r} is not legal{' after that' * bool(turn)}. " if rest else ""
        print(f"{refusal}The choices are: {options}")


def _read_action(model: CompiledModel, state: State, text: str) -> tuple[int | None, str]:
    """Return the action that the text starts with, and the rest. Spaces are optional."""
    for name, action in _actions_by_name(model, state).items():
        pattern = " ?".join(re.findall(r"[a-z]?\d+", name.lower())) + r"(?!\d) ?"
        if found := re.match(pattern, text):
            return action, text[found.end() :]
    return None, text


def _actions_by_name(model: CompiledModel, state: State) -> dict[str, int]:
    return {describe(model).action_name(action): action for action in model.legal_actions(state)}


def _legal_turn(model: CompiledModel, state: State) -> str:
    """Return a whole legal turn, as it would be typed."""
    mover, names = model.player(state), []
    while model.legal_actions(state) and model.player(state) == mover:
        name, action = next(iter(_actions_by_name(model, state).items()))
        names.append(name)
        state = model.sample(state, action, np.random.default_rng(0))[0]
    return " ".join(names)
