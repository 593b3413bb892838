"""From `compare`'s arguments to an environment and its agents."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from mcts_gym.experiments.setup.agent_options import DEFAULTS, with_options
from mcts_gym.experiments.setup.entrants import Entrant, read_entrants, with_frames
from mcts_gym.experiments.setup.problem import Problem


class Task(NamedTuple):
    problem: Problem
    entrants: dict[str, Entrant]


def read_task(settings: Mapping[str, Any]) -> Task:
    """`settings` are any of `compare`'s arguments, for one environment."""
    problem = Problem(settings["env"], settings.get("env_options"), settings.get("wrappers", ()))
    entrants = with_frames(
        read_entrants(settings["agents"]), settings.get("frame_stack", 1), problem
    )
    options = {name: settings[name] for name in DEFAULTS if name in settings}
    return Task(problem, with_options(entrants, options))
