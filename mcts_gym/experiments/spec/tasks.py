"""Reading `compare`'s arguments into a task for each environment."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from mcts_gym.arguments import check_choice, check_float, check_int
from mcts_gym.exact import OptimalPlay
from mcts_gym.experiments.parsing import Options, parse_value, prefixing_errors, read_option
from mcts_gym.experiments.problems.games import is_model
from mcts_gym.experiments.problems.problem import EnvSource, Problem, can_solve, name_of
from mcts_gym.experiments.spec.agents import (
    AgentSpec,
    named_agents,
    read_agents,
    with_frames,
)
from mcts_gym.options import AGENT_OPTIONS
from mcts_gym.planners import RandomPlay
from mcts_gym.planners.base import takes_workers

Envs = Sequence[EnvSource | Options] | Mapping[str, EnvSource | Options]
Settings = dict[str, Any]  # Some of `compare`'s arguments, by name.

MAX_ENVS = 200
_OWN_KEYS = ("id", "env_options", "wrappers", "frame_stack", "agents", "reference", *AGENT_OPTIONS)


class ScoreScale(NamedTuple):
    """What scores 0 and what scores 1 in one environment of a suite."""

    random: str  # The name of the agent that plays at random.
    reference: str | float | None  # An agent's name, a return, or None for the best agent.
    source: str  # Where a reference that is a return came from.
    added: list[str]  # The names of the agents that play only to set this scale.


class Task(NamedTuple):
    """One environment, with the agents that play in it."""

    problem: Problem
    specs: dict[str, AgentSpec]
    scale: ScoreScale | None = None


def is_suite(env: object) -> bool:
    """Return whether `compare` was given several environments."""
    return isinstance(env, Mapping | list | tuple) and not is_model(env)


def read_task(settings: Settings) -> Task:
    problem = Problem(settings["env"], settings.get("env_options"), settings.get("wrappers", ()))
    specs = with_frames(read_agents(settings["agents"]), settings.get("frame_stack", 1), problem)
    return Task(problem, _with_options(specs, settings))


def read_scaled_task(settings: Settings) -> Task:
    """Return the task with its scale, and with any further agents that the scale needs."""
    (problem, specs, _), added = read_task(settings), {}

    def find_or_add(kind: type, name: str) -> str:
        for known, spec in specs.items():
            if type(spec.planner) is kind and spec.planner == kind():
                return known
        while name in specs:
            name += " play"
        added[name] = AgentSpec(kind())
        return name

    random, reference = find_or_add(RandomPlay, "random"), settings.get("reference")
    source = "given"
    if isinstance(reference, str) and reference not in specs:
        reference = parse_value(reference)  # A flag gives a return as text.
    if reference is None:
        with problem.make() as env:
            reference = "optimal" if can_solve(env) else problem.threshold
        source = "reward_threshold"
    if reference == "optimal" and reference not in specs:
        reference = find_or_add(OptimalPlay, "optimal")
    elif isinstance(reference, str):
        check_choice("reference", reference, [name for name in specs if name != random])
    elif reference is not None:
        reference = check_float("reference", reference)
    scale = ScoreScale(random, reference, source, list(added))
    return Task(problem, specs | _with_options(added, settings), scale)


def settings_by_env(shared: Settings, folder: Path = Path()) -> dict[str, Settings]:
    """Return the whole settings of each environment of a suite, under its name.

    Its own settings replace the shared ones, but `env_options` and `agents` are merged by name.
    """
    agents, found = named_agents(shared.get("agents", ()), folder), {}
    for name, own in own_settings(shared["env"]).items():
        with prefixing_errors(name):
            found[name] = {**shared, **own, "env": own["id"]} | {
                "env_options": {**(shared.get("env_options") or {}), **own.get("env_options", {})},
                "agents": agents | named_agents(own.get("agents", ()), folder),
            }
    return found


def own_settings(envs: Envs) -> dict[str, Settings]:
    """Return the settings that each environment has for itself, "id" among them, under its name."""
    check_int("The number of environments", len(envs), 1, MAX_ENVS)
    found: dict[str, Settings] = {}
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


def _with_options(specs: Mapping[str, AgentSpec], settings: Settings) -> dict[str, AgentSpec]:
    """Give each agent those of `Agent`'s shared options that it can take, and then its own."""
    shared = {n: read_option(n, value) for n, value in settings.items() if n in AGENT_OPTIONS}
    merged = {}
    for name, spec in specs.items():
        options = {n: v for n, v in shared.items() if _takes(spec, n)} | dict(spec.options)
        options = {n: v for n, v in options.items() if v != AGENT_OPTIONS[n]}
        if refused := [option for option in options if not _takes(spec, option)]:
            raise ValueError(f"The agent {name!r} has no use for {refused[0]}. Leave it out.")
        merged[name] = dataclasses.replace(spec, options=options)
    return merged


def _takes(spec: AgentSpec, option: str) -> bool:
    if spec.planner is None or isinstance(spec.planner, OptimalPlay):  # It needs the exact model.
        return False
    if not spec.plans():  # Random play needs only to know what is legal.
        return option == "legal_actions"
    if option == "workers":
        return takes_workers(spec.planner)
    return option != "reuse" or getattr(spec.planner, "can_reuse", False)
