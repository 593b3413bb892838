"""What `compare` and `play` read alike: an experiment's file, and the flags that override it."""

import sys
from pathlib import Path
from typing import Any

from mcts_gym.arguments import check_choice
from mcts_gym.experiments.experiment_file import read_experiment
from mcts_gym.experiments.parsing import parse_options
from mcts_gym.experiments.problems.problem import Problem, can_solve
from mcts_gym.experiments.running.benchmark import checked_budgets
from mcts_gym.experiments.spec.agents import Entrant
from mcts_gym.experiments.spec.tasks import (
    DEFAULTS,
    is_several,
    own_settings,
    read_task,
    settings_by_env,
)


def read_settings(
    envs: list[str], env_options: list[str] | None, agent_options: list[str] | None, **flags: Any
) -> dict[str, Any]:
    """As arguments of `compare`. A flag that was not given is None."""
    files = [env for env in envs if env.lower().endswith(".toml")]
    if files and len(envs) > 1:
        raise ValueError(f"Give {files[0]} alone, and list the environments in it.")
    settings: dict[str, Any] = {"env": envs if len(envs) > 1 else envs[0]}
    settings = read_experiment(Path(files[0])) if files else settings
    options = parse_options(env_options or [])
    flags = {name: value for name, value in flags.items() if value is not None}
    for name, value in parse_options(agent_options or []).items():
        check_choice("--agent-option", name, DEFAULTS)
        flags[name] = value
    if is_several(settings["env"]):  # Flags override each environment's own settings too.
        settings["env"] = {
            name: {key: value for key, value in own.items() if key not in flags}
            | {"env_options": own.get("env_options", {}) | options}
            for name, own in own_settings(settings["env"]).items()
        }
    return settings | flags | {"env_options": settings.get("env_options", {}) | options}


def default_agents(settings: dict[str, Any]) -> list[str]:
    if is_several(settings["env"]):  # Each adds optimal play by itself, if it can.
        return ["uct", "random"]
    with read_task(settings | {"agents": ["random"]}).problem.make() as example:
        return ["uct", "random"] + ["optimal"] * can_solve(example)


def one_to_play(
    settings: dict[str, Any], agent: str | None, on: str | None
) -> tuple[Problem, Entrant]:
    """The file's agent of that name, at the file's largest budget; or else `agent` as a spec."""
    by_env = settings_by_env(settings) if is_several(settings["env"]) else {}
    if on is not None:
        check_choice("environment of the file:", on, by_env)
    elif by_env:
        on = next(iter(by_env))
        print(f"Playing {on}; --on chooses among {', '.join(by_env)}.", file=sys.stderr)
    settings = by_env[on] if on else settings
    if not settings.get("agents") or (agent and agent not in settings["agents"]):
        agent = agent or "auto"
        settings = settings | {"agents": {agent: agent}, "budgets": ()}
    problem, entrants = read_task(settings)
    entrant, unit = entrants[agent or next(iter(entrants))], settings.get("unit", "simulations")
    budget = checked_budgets(settings.get("budgets", ()), unit)[-1]
    return problem, entrant.with_budget(unit, budget)
