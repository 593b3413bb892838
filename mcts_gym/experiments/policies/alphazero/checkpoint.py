"""The files of a training that is under way: what it resumes from, and its learning curve."""

from pathlib import Path
from typing import Any

import numpy as np
import torch

from mcts_gym.experiments.policies.policy import mask_of
from mcts_gym.experiments.results.files import write_csv
from mcts_gym.experiments.running.identity import described, key_of
from mcts_gym.experiments.running.isolation import seeded_globals
from mcts_gym.experiments.setup.problem import Problem

FORMAT = 1
_TRIAL_STEPS = 200


class Checkpoint:
    def __init__(self, archive: Path, settings: str) -> None:
        self.path, self._settings = archive.with_suffix(".checkpoint.pt"), settings
        self._curve = archive.with_suffix(".curve.csv")

    def read(self, overwrite: bool) -> dict[str, Any] | None:
        if not self.path.exists():
            return None
        try:
            saved = torch.load(self.path, weights_only=True)
            found, settings = saved["format"], saved["settings"]
        except Exception as error:  # A damaged file fails in many ways.
            fault = f"cannot be read ({type(error).__name__})"
        else:
            if (found, settings) == (FORMAT, self._settings):
                return dict(saved)
            fault = (
                f"is from another training, of {settings}"
                if found == FORMAT
                else "was written by a later mcts_gym"
            )
        if overwrite:
            return None
        raise ValueError(
            f"{self.path} {fault}. Choose another --out, or pass --overwrite (overwrite=True) to "
            "start afresh."
        )

    def write(self, state: dict[str, Any]) -> None:
        """A kill at any moment leaves either the old files or the new."""
        unfinished = self.path.with_suffix(".partial")
        write_csv(unfinished, state["curve"]).replace(self._curve)
        torch.save({"format": FORMAT, "settings": self._settings, **state}, unfinished)
        unfinished.replace(self.path)


def problem_text(problem: Problem) -> str:
    """A function that makes an environment has no lasting name, so it is known by how it plays."""
    options = ", ".join(f"{n}={described(value)}" for n, value in sorted(problem.options.items()))
    options += "".join(f", {wrapper}" for wrapper in problem.wrappers)
    first, second = _trial(problem), _trial(problem)
    return f"{problem.name}({options}) [{key_of(first if first == second else first[0])[:8]}]"


def _trial(problem: Problem) -> list[str]:
    """The spaces, and what seeded random play earns."""
    rng, is_over = np.random.default_rng(0), True
    with seeded_globals(0), problem.make() as env:
        found = [f"{env.observation_space.shape} {env.action_space.n}"]
        for step in range(_TRIAL_STEPS):
            if is_over:
                observation, info = env.reset(seed=step)
            mask = mask_of(env, observation, info)
            action = rng.choice(env.action_space.n if mask is None else np.flatnonzero(mask))
            observation, reward, terminated, truncated, info = env.step(int(action))
            is_over = terminated or truncated
            found.append(f"{float(reward):.3g} {is_over}")
    return found
