"""The ``play`` command: watching an episode."""

import sys
import time
from pathlib import Path

import numpy as np
from PIL import Image

from mcts_gym.experiments.files import as_bytes, check_writable, write_files
from mcts_gym.experiments.problems.problem import Problem
from mcts_gym.experiments.running.episodes import LiveEpisode
from mcts_gym.experiments.running.validation import check_policies
from mcts_gym.experiments.spec.agents import AgentSpec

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
    if mode is not None and not can_set_render_mode(problem, mode):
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
        player, tracker = episode.player, episode.tracker
        caption = "Start"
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


def can_set_render_mode(problem: Problem, mode: str) -> bool:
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
