"""Watching an episode: in the terminal, in a window, or as a GIF."""

import sys
import time
from pathlib import Path
from typing import Any

from mcts_gym.experiments.running.episodes import Episode
from mcts_gym.experiments.setup.entrants import Entrant
from mcts_gym.experiments.setup.fitness import check_policies
from mcts_gym.experiments.setup.problem import Problem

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
