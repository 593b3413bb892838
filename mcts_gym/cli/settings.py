"""What `compare` and `play` read alike: an experiment's file, and the flags that override it."""

from pathlib import Path
from typing import Any

from mcts_gym.core.checks import one_of


def read_settings(
    env: str, env_options: list[str] | None, agent_options: list[str] | None
) -> dict[str, Any]:
    """As arguments of `compare`."""
    from mcts_gym.experiments.agent_options import DEFAULTS
    from mcts_gym.experiments.experiment_file import read_experiment
    from mcts_gym.experiments.specs import parse_options

    is_file = env.lower().endswith(".toml")
    settings: dict[str, Any] = read_experiment(Path(env)) if is_file else {"env": env}
    settings["env_options"] = settings.get("env_options", {}) | parse_options(env_options or [])
    for name, value in parse_options(agent_options or []).items():
        one_of("--agent-option", name, DEFAULTS)
        settings[name] = value
    return settings
