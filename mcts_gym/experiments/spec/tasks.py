"""Reading `compare`'s arguments into a task for each environment."""

import dataclasses
import inspect
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from mcts_gym.agent import Agent
from mcts_gym.arguments import check_choice, check_float, check_int
from mcts_gym.exact import OptimalPlay
from mcts_gym.experiments.parsing import imported, naming, parse_value
from mcts_gym.experiments.problems.games import is_rules
from mcts_gym.experiments.problems.problem import EnvSource, Problem, can_solve, name_of
from mcts_gym.experiments.spec.agents import Entrant, named_agents, read_entrants, with_frames
from mcts_gym.planners import RandomPlay

DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(Agent).parameters.items()
    if parameter.kind is parameter.KEYWORD_ONLY and name != "seed"
}
_FUNCTIONS = ("get_state", "set_state", "resample", "legal_actions")


def with_options(entrants: Mapping[str, Entrant], given: Mapping[str, Any]) -> dict[str, Entrant]:
    """`given` may hold other settings too."""
    options = {name: _read(name, value) for name, value in given.items() if name in DEFAULTS}
    options = {name: value for name, value in options.items() if value != DEFAULTS[name]}
    return {
        name: dataclasses.replace(entrant, options=_taken_by(entrant, options))
        for name, entrant in entrants.items()
    }


def _taken_by(entrant: Entrant, options: dict[str, Any]) -> dict[str, Any]:
    """Optimal play needs the exact model, and random play only to know what is legal."""
    if entrant.planner is None or isinstance(entrant.planner, OptimalPlay):
        return {}
    if not entrant.plans():
        return {name: value for name, value in options.items() if name == "legal_actions"}
    can_reuse = getattr(entrant.planner, "can_reuse", False)
    return {name: value for name, value in options.items() if can_reuse or name != "reuse"}


def _read(name: str, value: Any) -> Any:
    if name in ("ignore", "skip_wrappers"):
        is_list = isinstance(value, Iterable) and not isinstance(value, str)
        parts = list(value) if is_list else [value]
        return tuple(sorted(parts, key=str) if name == "ignore" else map(imported, parts))
    return imported(value) if name in _FUNCTIONS else value


Envs = Sequence[EnvSource | Mapping[str, Any]] | Mapping[str, EnvSource | Mapping[str, Any]]

MAX_ENVS = 200
_OWN_KEYS = ("id", "env_options", "wrappers", "frame_stack", "agents", "reference", *DEFAULTS)


class Task(NamedTuple):
    problem: Problem
    entrants: dict[str, Entrant]


def is_several(env: Any) -> bool:
    return isinstance(env, Mapping | list | tuple) and not is_rules(env)


def read_task(settings: Mapping[str, Any]) -> Task:
    """`settings` are any of `compare`'s arguments, for one environment."""
    problem = Problem(settings["env"], settings.get("env_options"), settings.get("wrappers", ()))
    frames = settings.get("frame_stack", 1)
    entrants = with_frames(read_entrants(settings["agents"]), frames, problem)
    return Task(problem, with_options(entrants, settings))


def settings_by_env(shared: Mapping[str, Any], folder: Path = Path()) -> dict[str, dict[str, Any]]:
    """An environment's own settings replace the shared ones; its options and agents, by name."""
    agents, found = named_agents(shared.get("agents", ()), folder), {}
    for name, own in own_settings(shared["env"]).items():
        with naming(name):
            options = own.get("env_options", {})
            found[name] = {**shared, **own, "env": own["id"]} | {
                "env_options": {**(shared.get("env_options") or {}), **options},
                "agents": agents | named_agents(own.get("agents", ()), folder),
            }
    return found


def own_settings(envs: Envs) -> dict[str, dict[str, Any]]:
    """Each environment's, under its name, and with an id."""
    check_int("The number of environments", len(envs), 1, MAX_ENVS)
    found: dict[str, dict[str, Any]] = {}
    for label, entry in envs.items() if isinstance(envs, Mapping) else ((None, e) for e in envs):
        own = {"id": label, **entry} if isinstance(entry, Mapping) else {"id": entry}
        for key in own:
            check_choice("setting of an environment:", key, _OWN_KEYS)
        if not isinstance(own.get("env_options", {}), Mapping):
            raise ValueError(f"env_options must be a table, not {own['env_options']!r}.")
        if own["id"] is None:
            raise ValueError(f"Each environment needs an id; this one has {list(own)[1:]}.")
        if (name := str(label or name_of(own["id"]))) in found:
            raise ValueError(f"Two environments are called {name!r}. Give a table of names.")
        found[name] = own
    return found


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
