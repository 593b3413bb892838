"""What scores of 0 and of 1 mean in each of several environments."""

from collections.abc import Mapping
from typing import Any

from mcts_gym.arguments import check_choice, check_float
from mcts_gym.exact import OptimalPlay
from mcts_gym.experiments.running.scoring import can_solve
from mcts_gym.experiments.setup.agent_options import with_options
from mcts_gym.experiments.setup.entrants import Entrant
from mcts_gym.experiments.setup.specs import parse_value
from mcts_gym.experiments.setup.tasks import Task, read_task
from mcts_gym.planners import RandomPlay


def read_scaled_task(settings: Mapping[str, Any]) -> tuple[Task, dict[str, Any]]:
    """The task, with any agents that its scale needs; and that scale, as the layout stores it.

    The reference there is an agent's name, a return, or None for whichever agent does best.
    """
    task, added = read_task(settings), {}

    def playing(kind: type, name: str) -> str:
        for known, entrant in task.entrants.items():
            if type(entrant.planner) is kind and entrant.planner == kind():
                return known
        while name in task.entrants:
            name += " play"
        added[name] = Entrant(kind())
        return name

    random, reference = playing(RandomPlay, "random"), settings.get("reference")
    source = "given"
    if isinstance(reference, str) and reference not in task.entrants:
        reference = parse_value(reference)  # A flag gives a return as text.
    if reference is None:
        with task.problem.make() as env:
            reference = "optimal" if can_solve(env) else task.problem.threshold
        source = "reward_threshold"
    if reference == "optimal" and reference not in task.entrants:
        reference = playing(OptimalPlay, "optimal")
    elif isinstance(reference, str):
        check_choice("reference", reference, [*(name for name in task.entrants if name != random)])
    elif reference is not None:
        reference = check_float("reference", reference)
    scale = {"random": random, "reference": reference, "source": source, "added": list(added)}
    return Task(task.problem, task.entrants | with_options(added, settings)), scale
