"""One move's budget, which a probe and one or two searches share."""

import dataclasses
import math
from typing import Any

import numpy as np

from mcts_gym.jit.clock import thinking_time
from mcts_gym.model.description import ModelDescription
from mcts_gym.model.protocol import State
from mcts_gym.runtime.budget import UNLIMITED

_SLACK = 1.5


@dataclasses.dataclass
class Move:
    description: ModelDescription
    state: State
    rng: np.random.Generator
    steps_left: int  # In the episode.
    pace: float = 0.0  # The model's calls a second, if they are known.
    steps: int = 0
    simulations: int = 0

    def __post_init__(self) -> None:
        self._started = thinking_time()

    def search(self, planner: Any, earlier: Any, share: float = 1.0) -> Any:
        """With a share of what is left of the planner's budget."""
        started, bounded = thinking_time(), self._bounded(planner, share)
        found = bounded.search(self.description.model, self.state, seed=self.rng, reuse=earlier)
        self.steps += found.decision.steps
        self.simulations += found.decision.simulations
        self.pace = found.decision.steps / max(thinking_time() - started, 1e-9)
        return found

    def _bounded(self, planner: Any, share: float) -> Any:
        steps, simulations = (
            whole and max(1, int(share * (whole - spent)))
            for whole, spent in (
                (planner.steps, self.steps),
                (planner.simulations, self.simulations),
            )
        )
        elapsed = thinking_time() - self._started
        seconds = planner.seconds and share * max(planner.seconds - elapsed, planner.seconds / 4)
        if seconds and self.pace and not self.description.is_compilable:
            # The clock is read between simulations, and one on a slow model could take minutes.
            steps = min(steps or UNLIMITED, math.ceil(_SLACK * self.pace * seconds))
        left = dataclasses.replace(planner, steps=steps, simulations=simulations, seconds=seconds)
        return left.within(self.steps_left)
