"""An environment to run on, in a form that can be stored and sent to workers."""

import difflib
import functools
import importlib
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec, load_env_creator

from mcts_gym.core.checks import one_of
from mcts_gym.experiments.running.fingerprint import fingerprint
from mcts_gym.experiments.running.identity import described
from mcts_gym.experiments.setup.specs import make_planner, parse_spec
from mcts_gym.experiments.setup.wrappers import Wrappers, read_wrappers, wrapped

EnvSource = str | Callable[..., gym.Env]


class Problem:
    """A registered environment, or a function that makes one, with its options and wrappers."""

    def __init__(
        self, env: EnvSource, options: Mapping[str, Any] | None = None, wrappers: Wrappers = ()
    ) -> None:
        self.options, self.wrappers = dict(options or {}), read_wrappers(wrappers)
        opponent = self.options.get("opponent")
        if isinstance(env, str):
            self._source: Any = _find_spec(env)
            self.name = self._source.id
            _check_option_names(self._source, self.options)
            if (
                self._source.namespace == "mcts_gym"
                and isinstance(opponent, str)
                and opponent not in ("random", "optimal")
            ):
                self.options["opponent"] = make_planner(*parse_spec(opponent))
        elif callable(env):
            self._source, self.name = env, getattr(env, "__name__", "custom environment")
        else:
            raise TypeError(
                f"Give an environment's id, or a function that makes one, not {env!r}: every "
                "episode needs a fresh environment."
            )

    @property
    def is_registered(self) -> bool:
        return isinstance(self._source, EnvSpec)

    @functools.cached_property
    def identity(self) -> Any:
        """As it was before any episode, which might change the variables that its code names."""
        found = {"make": self._source, "options": self.options}
        if isinstance(spec := self._source, EnvSpec):
            defaults = {**spec.kwargs, "max_episode_steps": spec.max_episode_steps}
            code = fingerprint([_creator(spec), spec.additional_wrappers])
            found = {"id": self.name, "options": defaults | self.options, "code": code}
        return described(found | {"wrappers": self.wrappers})

    def make(self, **overrides: Any) -> Any:
        return wrapped(self._make_bare(self.options | overrides), self.wrappers)

    def _make_bare(self, options: dict[str, Any]) -> gym.Env:
        if not isinstance(self._source, EnvSpec):
            return _checked(self._source(**options))
        try:
            return gym.make(self._source, disable_env_checker=True, **options)
        except ValueError as error:  # Gymnasium rewraps it, and appends the whole specification.
            raise ValueError(
                str(error).split(" was raised from the environment creator")[0]
            ) from None
        except (LookupError, AssertionError) as error:  # As some environments refuse an option.
            raise ValueError(f"{self.name} cannot be made with {options}: {error!r}.") from error


def _checked(env: Any) -> gym.Env:
    if not isinstance(env, gym.Env):
        raise TypeError(
            f"The function must make one Gymnasium environment, not a {type(env).__name__}. For a "
            "vector or a PettingZoo game, use Agent; for a model, make_env."
        )
    return env


def _find_spec(name: str) -> EnvSpec:
    module, _, name = name.rpartition(":")
    if module:
        importlib.import_module(module)
    for candidate in (name, f"mcts_gym/{name}", f"mcts_gym/{name}-v0"):
        if candidate in gym.registry:
            return gym.registry[candidate]
    known = [each.removeprefix("mcts_gym/") for each in gym.registry]
    nearest = difflib.get_close_matches(name.removeprefix("mcts_gym/"), known, n=1)
    ours = ", ".join(each.removeprefix("mcts_gym/") for each in gym.registry if "mcts_gym/" in each)
    raise ValueError(
        f"Unknown environment {name!r}.{f' Did you mean {nearest[0]!r}?' if nearest else ''} "
        f"Choose one of {ours} or any Gymnasium id; write module:id to import the module that "
        "registers it."
    )


def _creator(spec: EnvSpec) -> Any:
    entry = spec.entry_point
    return load_env_creator(entry) if isinstance(entry, str) else entry


def _check_option_names(spec: EnvSpec, options: Mapping[str, Any]) -> None:
    parameters = inspect.signature(_creator(spec)).parameters
    if all(each.kind is not each.VAR_KEYWORD for each in parameters.values()):
        for name in options:
            one_of(f"option of {spec.name}", name, [*parameters, "max_episode_steps"])
