"""From `compare`'s arguments to each environment and its agents."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from mcts_gym.arguments import check_choice, check_int
from mcts_gym.experiments.setup.agent_options import DEFAULTS, with_options
from mcts_gym.experiments.setup.entrants import Entrant, named_agents, read_entrants, with_frames
from mcts_gym.experiments.setup.games import is_rules
from mcts_gym.experiments.setup.problem import EnvSource, Problem, name_of
from mcts_gym.experiments.setup.specs import naming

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
