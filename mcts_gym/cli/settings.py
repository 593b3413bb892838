"""The settings of ``compare`` and ``play``: an experiment's file, and flags that override it."""

import sys
from pathlib import Path

from mcts_gym.arguments import check_choice
from mcts_gym.experiments.experiment_file import read_experiment
from mcts_gym.experiments.parsing import parse_options
from mcts_gym.experiments.problems.problem import Problem, can_solve
from mcts_gym.experiments.running.benchmark import checked_budgets
from mcts_gym.experiments.spec import tasks
from mcts_gym.experiments.spec.agents import AgentSpec
from mcts_gym.experiments.spec.tasks import Settings, is_suite
from mcts_gym.options import AGENT_OPTIONS


def read_settings(
    envs: list[str], env_options: list[str] | None, agent_options: list[str] | None, **flags: object
) -> Settings:
    """Return the file's and the flags' settings. A flag that was not given is None."""
    files = [env for env in envs if env.lower().endswith(".toml")]
    if files and len(envs) > 1:
        raise ValueError(f"Give {files[0]} alone, and list the environments in it.")
    settings: Settings = {"env": envs if len(envs) > 1 else envs[0]}
    settings = read_experiment(Path(files[0])) if files else settings
    options = parse_options(env_options or [])
    flags = {name: value for name, value in flags.items() if value is not None}
    flags |= read_agent_options(agent_options)
    if is_suite(settings["env"]):  # Flags override each environment's own settings too.
        settings["env"] = {
            name: {key: value for key, value in own.items() if key not in flags}
            | {"env_options": own.get("env_options", {}) | options}
            for name, own in tasks.own_settings(settings["env"]).items()
        }
    return settings | flags | {"env_options": settings.get("env_options", {}) | options}


def read_agent_options(pairs: list[str] | None) -> Settings:
    """Return the arguments of `Agent` that ``--agent-option`` flags give."""
    options = parse_options(pairs or [])
    for name in options:
        check_choice("--agent-option", name, AGENT_OPTIONS)
    return options


def default_agents(settings: Settings) -> list[str]:
    if is_suite(settings["env"]):  # Each adds optimal play by itself, if it can.
        return ["uct", "random"]
    with tasks.read_task(settings | {"agents": ["random"]}).problem.make() as example:
        is_solvable = can_solve(example)
    return ["uct", "random"] + ["optimal"] * is_solvable


def read_one_agent(
    settings: Settings, agent: str | None, on: str | None
) -> tuple[Problem, AgentSpec]:
    """Return the environment to play in, and the agent.

    That is the file's agent of this name, at the file's largest budget, or else `agent` as a spec.
    """
    by_env = tasks.settings_by_env(settings) if is_suite(settings["env"]) else {}
    if on is not None:
        check_choice("environment of the file:", on, by_env)
    elif by_env:
        on = next(iter(by_env))
        print(f"Playing {on}; --on chooses among {', '.join(by_env)}.", file=sys.stderr)
    settings = by_env[on] if on else settings
    if not settings.get("agents") or (agent and agent not in settings["agents"]):
        agent = agent or "auto"
        settings = settings | {"agents": {agent: agent}, "budgets": ()}
    problem, specs, _ = tasks.read_task(settings)
    spec, unit = specs[agent or next(iter(specs))], settings.get("unit", "simulations")
    budget = checked_budgets(settings.get("budgets", ()), unit)[-1]
    return problem, spec.with_budget(unit, budget)
