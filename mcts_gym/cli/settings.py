"""What `compare` and `play` read alike: an experiment's file, and the flags that override it."""

from pathlib import Path
from typing import Any

from mcts_gym.core.checks import one_of


def read_settings(
    env: str,
    env_options: list[str] | None,
    wrappers: list[str] | None,
    agent_options: list[str] | None,
) -> dict[str, Any]:
    """As arguments of `compare`."""
    from mcts_gym.experiments.setup.agent_options import DEFAULTS
    from mcts_gym.experiments.setup.experiment_file import read_experiment
    from mcts_gym.experiments.setup.specs import parse_options

    is_file = env.lower().endswith(".toml")
    settings: dict[str, Any] = read_experiment(Path(env)) if is_file else {"env": env}
    settings["env_options"] = settings.get("env_options", {}) | parse_options(env_options or [])
    settings["wrappers"] = wrappers or settings.get("wrappers", ())
    for name, value in parse_options(agent_options or []).items():
        one_of("--agent-option", name, DEFAULTS)
        settings[name] = value
    return settings


def one_entrant(settings: dict[str, Any], agent: str | None) -> Any:
    """The file's agent of that name, at the file's largest budget; or else `agent` as a spec."""
    from mcts_gym.experiments.setup.agent_options import DEFAULTS, with_options
    from mcts_gym.experiments.setup.entrants import read_entrants
    from mcts_gym.experiments.setup.lines import checked_budgets

    entrants = settings.get("agents", {})
    if agent is None and not entrants:
        agent = "auto"
    if agent is not None and agent not in entrants:
        entrants, settings = read_entrants({agent: agent}), settings | {"budgets": ()}
    entrants = with_options(entrants, {n: settings[n] for n in DEFAULTS if n in settings})
    entrant, unit = entrants[agent or next(iter(entrants))], settings.get("unit", "simulations")
    budget = checked_budgets(settings.get("budgets", ()), unit, entrants)[-1]
    return entrant.with_budget(unit, budget if entrant.takes_budget() else None)
