"""What a reader of a comparison has to know of its policies, and cannot see in the figures."""

from collections.abc import Iterator, Mapping

from mcts_gym.experiments.policies.policy import LOST_STATISTICS, PackedPolicy
from mcts_gym.experiments.policies.zoo import ZooRun
from mcts_gym.experiments.setup.entrants import Entrant
from mcts_gym.experiments.setup.problem import Problem


def cautions_about(
    problem: Problem, entrants: Mapping[str, Entrant], matches: bool
) -> Iterator[str]:
    for name, entrant in entrants.items():
        packed = [each for each in entrant.policies.values() if isinstance(each, PackedPolicy)]
        models = [each.unpacked() for each in packed]
        for run in [each.run for each in packed if each.run][:1]:
            yield from _about_run(name, run, problem)
        if any(each.lacks_statistics for each in models):
            yield f"{name} {LOST_STATISTICS}"
        if matches and not all(getattr(each.model, "plays_both_seats", False) for each in models):
            yield (
                f"{name} plays both seats, but its network may have been trained in only one: "
                "see the scores by seat."
            )


def _about_run(name: str, run: ZooRun, problem: Problem) -> Iterator[str]:
    is_elsewhere = problem.is_registered and run.env != problem.name.replace("/", "-")
    options = {n: value for n, value in run.env_options.items() if n != "render_mode"}
    if is_elsewhere or any(problem.options.get(n) != value for n, value in options.items()):
        yield f"{name} was trained on {run.env}{f' with {options}' if options else ''}."
    if own := [each for each in run.wrappers if each not in problem.wrappers]:
        yield (
            f"{name} plays inside {', '.join(map(str, own))}, as it was trained. Its return is "
            "counted beneath."
        )
