"""Reading `compare`'s arguments from a TOML file."""

import codecs
import inspect
import sys
from pathlib import Path
from typing import Any

from mcts_gym.arguments import check_choice
from mcts_gym.experiments.comparison import compare
from mcts_gym.experiments.parsing import prefixing_errors
from mcts_gym.experiments.spec.agents import read_agents
from mcts_gym.experiments.spec.tasks import Settings, is_suite, own_settings, settings_by_env

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

# The type that each of these keys must have, and what an error calls it.
_TYPES: dict[str, tuple[Any, str]] = {
    "env": (str | list | dict, "text in quotes, a list or a table"),
    "env_options": (dict, "a table"),
    "agents": (dict | list, "a table or a list"),
    "out": (str, "text in quotes"),
    "scheduler": (str | None, "text in quotes"),
}
_LITERAL_KEYS = {"env", "id", "out", "name", "path", "type"}  # Under these, "None" is a name.


def read_experiment(path: Path) -> Settings:
    """Return the arguments that a file gives. Relative paths in it start from its folder."""
    if not path.is_file():
        raise ValueError(f"There is no experiment file {path}.")
    try:
        settings = _with_nones(tomllib.loads(_text_of(path)))
    except tomllib.TOMLDecodeError as error:
        raise ValueError(f"{path} is not valid TOML: {error}.") from None
    keys = inspect.signature(compare).parameters.keys() - {"progress"}
    agents = settings.get("agents")
    for key, value in agents.items() if isinstance(agents, dict) else ():
        if key in keys and not isinstance(value, str | dict):  # TOML files it under the last table.
            raise ValueError(f"In {path.name}, move {key} to the top, above [agents].")
    for key, value in settings.items():
        check_choice(f"key in {path.name}:", key, keys)
        kind, wanted = _TYPES.get(key, (object, "anything"))
        if not isinstance(value, kind):
            raise ValueError(f"In {path.name}, {key} must be {wanted}.")
    if "env" not in settings:
        raise ValueError(f'{path.name} must name the environment, as in env = "Sailing-v0".')
    if "out" in settings:
        settings["out"] = path.parent / settings["out"]
    envs = own_settings(settings["env"]) if is_suite(settings["env"]) else {}
    if any("agents" in own for own in envs.values()):  # A shared guide may name one of them.
        for name, merged in settings_by_env(settings, path.parent).items():
            with prefixing_errors(name):
                envs[name]["agents"] = read_agents(merged["agents"], path.parent)
        settings |= {"env": envs, "agents": {}}
    elif "agents" in settings:
        settings["agents"] = read_agents(settings["agents"], path.parent)
    return settings


def _with_nones(value: object) -> Any:
    """Replace the text "None" by None, as in a flag. TOML has no null."""
    if isinstance(value, dict):
        return {
            key: part if key in _LITERAL_KEYS and isinstance(part, str) else _with_nones(part)
            for key, part in value.items()
        }
    if isinstance(value, list):
        return [_with_nones(part) for part in value]
    return None if isinstance(value, str) and value.lower() == "none" else value


def _text_of(path: Path) -> str:
    """Decode a file in whichever Unicode encoding, and with whichever line ends, it was saved."""
    data = path.read_bytes()
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in data[:2]:  # TOML starts with an ASCII character, so this is UTF-16 with no mark.
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise ValueError(
            f"Line {line} of {path} is not {encoding.upper()}: save it as UTF-8."
        ) from None
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
