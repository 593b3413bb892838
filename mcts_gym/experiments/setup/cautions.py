"""What a reader of a comparison has to know of it, and cannot see in the figures."""

from collections.abc import Iterator, Mapping
from typing import Any

from mcts_gym.experiments.policies.policy import LOST_STATISTICS, PackedPolicy
from mcts_gym.experiments.policies.zoo import ZooRun
from mcts_gym.experiments.setup.entrants import Entrant
from mcts_gym.experiments.setup.games import return_range_of
from mcts_gym.experiments.setup.problem import Problem
from mcts_gym.experiments.setup.wrappers import RUNNING_NORMALISERS, STARTS_AFRESH
from mcts_gym.gym_tools.wrappers import WrapperChain


def cautions_about(problem: Problem, entrants: Mapping[str, Entrant], env: Any) -> Iterator[str]:
    matches = problem.plays_both_sides
    if matches and hasattr(env.unwrapped, "model") and return_range_of(env) is None:
        yield "The model has no return_range, so a return above 0 is a win, and one below 0 a loss."
    for layer in WrapperChain(env).all_layers:
        if isinstance(layer, RUNNING_NORMALISERS):
            yield f"{type(layer).__name__} {STARTS_AFRESH}"
    for name, entrant in entrants.items():
        packed = [each for each in entrant.policies.values() if isinstance(each, PackedPolicy)]
        models = [each.unpacked() for each in packed]
        for run in [each.run for each in packed if each.run][:1]:
            yield from _about_run(name, run, problem)
        if wrappers := ", ".join(map(str, entrant.own_wrappers(problem))):
            yield f"{name} plays inside {wrappers}, as in training. Its rewards are the real ones."
        if any(each.lacks_statistics for each in models):
            yield f"{name} {LOST_STATISTICS}"
        if matches and not all(getattr(each.model, "plays_both_seats", False) for each in models):
            yield (
                f"{name} plays both seats, but its network may have been trained in only one: "
                "see the scores by seat."
            )


def _about_run(name: str, run: ZooRun, problem: Problem) -> Iterator[str]:
    is_elsewhere = problem.is_registered and run.env != problem.name.replace("/", "-")
    theirs, ours = ({**each, "render_mode": None} for each in (run.env_options, problem.given))
    if is_elsewhere or theirs != ours:
        yield f"{name} was trained on {run.env} with {run.env_options or 'no options'}."
