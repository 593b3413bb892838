"""Reading Gymnasium wrappers from text, such as ``TimeLimit:max_episode_steps=50``."""

import inspect
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym

from mcts_gym.arguments import check_choice
from mcts_gym.experiments.parsing import Options, option_names, parse_spec, resolve_name

Wrappers = Iterable[str | Options | Callable[[gym.Env], gym.Env]]

RUNNING_NORMALISERS = (gym.wrappers.NormalizeObservation, gym.wrappers.NormalizeReward)
RESTART_WARNING = (
    "keeps running statistics, which start afresh in each episode of a comparison. Train with the "
    "hyperparameter normalize=true instead."
)
# A name, which may be module:Name, and then any options.
_NAME_AND_OPTIONS = re.compile(r"\s*([^:]*(?::[\w.]+(?=:|\s*\Z))?)(.*)", re.S)


@dataclass(frozen=True)
class WrapperSpec:
    """A wrapper's class, or any function of an environment, with its arguments."""

    wrap: Callable[..., gym.Env]
    options: Options = field(default_factory=dict, hash=False)

    def __str__(self) -> str:
        name = getattr(self.wrap, "__name__", None) or type(self.wrap).__name__
        options = ", ".join(f"{option}={value!r}" for option, value in self.options.items())
        return f"{name}({options})" if options else name


def read_wrappers(given: Wrappers) -> tuple[WrapperSpec, ...]:
    is_list = isinstance(given, Iterable) and not isinstance(given, str | Mapping)
    return tuple(map(_read_wrapper, given if is_list else [given]))


def wrapped(env: gym.Env, wrappers: Iterable[WrapperSpec]) -> gym.Env:
    """Return the environment inside the wrappers, of which the first is the innermost."""
    for wrapper in wrappers:
        try:
            outer = wrapper.wrap(env, **wrapper.options)
        except (AssertionError, TypeError, ValueError) as error:
            raise ValueError(
                f"{wrapper} cannot wrap this environment, whose spaces are "
                f"{env.observation_space} and {env.action_space}. {error}".rstrip()
            ) from error
        if not isinstance(outer, gym.Env):
            raise TypeError(f"A wrapper must return an environment, but {wrapper} gave {outer!r}.")
        env = outer
    return env


def _read_wrapper(given: object) -> WrapperSpec:
    if isinstance(given, WrapperSpec):
        return given
    options: dict[str, Any] = {}
    if isinstance(given, Mapping):
        options = dict(given)
        given = options.pop("type", None) or given
    elif isinstance(given, str):
        given, rest = _NAME_AND_OPTIONS.findall(given)[0]
        options = parse_spec(rest)[1]
    wrap = _find_wrapper(given.strip()) if isinstance(given, str) else given
    if not callable(wrap):
        raise TypeError(
            "A wrapper is a class, text such as 'TimeLimit:max_episode_steps=50', or a table with "
            f"its type and its arguments, not {given!r}."
        )
    if wrap in RUNNING_NORMALISERS:
        raise ValueError(f"{wrap.__name__} {RESTART_WARNING}")
    if "func" in options:
        options["func"] = resolve_name(options["func"])
    if isinstance(options.get("shape"), list):  # Gymnasium wants a tuple, and TOML has none.
        options["shape"] = tuple(options["shape"])
    _check_options(wrap, options)
    return WrapperSpec(wrap, options)


def _check_options(wrap: Callable[..., gym.Env], options: Options) -> None:
    name = str(WrapperSpec(wrap))
    if (taken := option_names(wrap)) is not None:
        for option in options:
            check_choice(f"option of {name}", option, taken[1:])
    for each in list(inspect.signature(wrap).parameters.values())[1:]:
        is_needed = each.default is each.empty and each.kind is each.POSITIONAL_OR_KEYWORD
        if is_needed and each.name not in options:
            raise ValueError(f"{name} needs {each.name}, as in {name}:{each.name}=VALUE.")


def _find_wrapper(name: str) -> object:
    if ":" in name or "." in name:
        return resolve_name(name)
    known = [each for each in gym.wrappers.__all__ if each[0].isupper()]
    check_choice("wrapper", name, [*known, "or any other as module:Name"])
    return getattr(gym.wrappers, name)
