"""The source of a comparison's environments, in a form that can be stored and sent to workers."""

import difflib
import functools
import importlib
from collections.abc import Callable
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec, load_env_creator

from mcts_gym.arguments import check_choice
from mcts_gym.binding import bind, has_exact_model
from mcts_gym.envs.game import GameEnv
from mcts_gym.exact.solution import enumerates_compiled, remembered_solution
from mcts_gym.experiments.parsing import Options, make_planner, option_names, parse_spec
from mcts_gym.experiments.problems.games import PettingZooEnv, as_env, game_factory, is_model
from mcts_gym.experiments.problems.wrappers import Wrappers, read_wrappers, wrapped
from mcts_gym.experiments.trials.fingerprint import as_json, fingerprint
from mcts_gym.gym_tools.wrappers import WrapperChain
from mcts_gym.model.description import describe
from mcts_gym.model.protocol import Model

EnvSource = str | Callable[..., object] | Model


class Problem:
    """A registered environment, a model, or a function that makes either, with its options.

    Attributes:
        given: The options as the user wrote them.
        plays_both_sides: Whether a game's own opponent is removed, as it is for a match.
    """

    def __init__(
        self, env: EnvSource, options: Options | None = None, wrappers: Wrappers = ()
    ) -> None:
        self.options, self.wrappers = dict(options or {}), read_wrappers(wrappers)
        self.given, self.plays_both_sides = dict(self.options), False
        self._source: Any = _find_source(env) if isinstance(env, str) else env
        if isinstance(self._source, EnvSpec):
            self.name = self._source.id
            _check_option_names(self._source, self.options)
        elif callable(self._source) or is_model(self._source):
            self.name = name_of(env)
        else:
            raise TypeError(
                f"Give an environment's id, a model, or a function that makes one, not {env!r}: "
                "every episode needs a fresh environment."
            )
        opponent = self.options.get("opponent")
        is_ours = self.name.startswith(("mcts_gym/", "open_spiel/")) or is_model(self._source)
        if is_ours and isinstance(opponent, str) and opponent not in ("random", "optimal"):
            self.options["opponent"] = make_planner(*parse_spec(opponent))

    @property
    def is_registered(self) -> bool:
        return isinstance(self._source, EnvSpec)

    @property
    def threshold(self) -> float | None:
        """The return at which it counts as solved, if it is played as it was registered."""
        is_as_registered = self.is_registered and not (self.options or self.wrappers)
        return self._source.reward_threshold if is_as_registered else None

    @functools.cached_property
    def identity(self) -> object:
        """The description that its results are stored under.

        It is kept from the first use, since an episode might change the variables that its code
        names.
        """
        parts = {"make": self._source, "options": self.options}
        if isinstance(spec := self._source, EnvSpec):
            defaults = {**spec.kwargs, "max_episode_steps": spec.max_episode_steps}
            code = fingerprint([_creator(spec), spec.additional_wrappers])
            parts = {"id": self.name, "options": defaults | self.options, "code": code}
        return as_json(parts | {"wrappers": self.wrappers, "both_sides": self.plays_both_sides})

    def make(self, **overrides: object) -> gym.Env:
        """Return a fresh environment, inside the problem's wrappers."""
        env = self._make_unwrapped(self.options | overrides)
        if self.plays_both_sides and isinstance(env.unwrapped, GameEnv):
            env.unwrapped.opponent, env.unwrapped.seat = None, 0
        if self.wrappers and isinstance(env, PettingZooEnv):
            raise ValueError("Gymnasium's wrappers do not fit a PettingZoo game: leave them out.")
        return wrapped(env, self.wrappers)

    def _make_unwrapped(self, options: Options) -> gym.Env:
        if is_model(self._source):
            return as_env(self._source, **options)
        if not isinstance(self._source, EnvSpec):
            return _call_factory(self._source, options)
        try:
            return gym.make(self._source, disable_env_checker=True, **options)
        except ValueError as error:  # Gymnasium rewraps it, and appends the whole specification.
            raise ValueError(
                str(error).split(" was raised from the environment creator")[0]
            ) from None
        except (LookupError, AssertionError) as error:  # Some refuse an option in this way.
            raise ValueError(f"{self.name} cannot be made with {options}: {error!r}.") from error


def _call_factory(function: Callable[..., object], options: Options) -> gym.Env:
    """Call a user's function. If it makes a model, the options that it lacks go to `as_env`."""
    taken = option_names(function)
    taken = list(options) if taken is None else taken
    rest = {name: value for name, value in options.items() if name not in taken}
    made = function(**{name: value for name, value in options.items() if name in taken})
    for name in () if is_model(made) else rest:
        check_choice(f"option of {name_of(function)}", name, taken)
    return as_env(made, **rest)


def name_of(source: object) -> str:
    if isinstance(source, str) or hasattr(source, "new_initial_state"):
        return str(source)
    if getattr(source, "__name__", None) in ("env", "raw_env"):  # All of PettingZoo's are so named.
        return str(source.__module__.rpartition(".")[2])
    kind = type(getattr(source, "rules", source)).__name__
    return getattr(source, "__name__", kind if is_model(source) else "custom environment")


def _find_source(text: str) -> object:
    """Return the registered spec, the function or the model that some text names."""
    if maker := game_factory(text):
        return maker
    module, _, name = text.rpartition(":")
    own = getattr(importlib.import_module(module), name, None) if module else None
    for candidate in (name, f"mcts_gym/{name}", f"mcts_gym/{name}-v0"):
        if candidate in gym.registry:
            return gym.registry[candidate]
    if own is not None:
        return own
    known = [each.removeprefix("mcts_gym/") for each in gym.registry]
    nearest = difflib.get_close_matches(name.removeprefix("mcts_gym/"), known, n=1)
    ours = ", ".join(each.removeprefix("mcts_gym/") for each in gym.registry if "mcts_gym/" in each)
    raise ValueError(
        f"Unknown environment {name!r}.{f' Did you mean {nearest[0]!r}?' if nearest else ''} "
        f"Choose one of {ours}, any Gymnasium id, open_spiel/GAME or pettingzoo/GAME. Write "
        "module:id to import the module that registers it, or module:name for a function or model."
    )


def _creator(spec: EnvSpec) -> Any:
    entry = spec.entry_point
    return load_env_creator(entry) if isinstance(entry, str) else entry


def _check_option_names(spec: EnvSpec, options: Options) -> None:
    if (taken := option_names(_creator(spec))) is not None:
        for name in options:
            check_choice(f"option of {spec.name}", name, [*taken, "max_episode_steps"])


def can_solve(env: gym.Env) -> bool:
    """Return whether the environment's exact solution can be had, and quickly."""
    if not has_exact_model(WrapperChain(env)):
        return False
    binding = bind(env)
    # Python could take minutes to find it too big.
    if not enumerates_compiled(describe(binding.model)):
        return False
    try:
        remembered_solution(binding.model, horizon=binding.steps_left())
    except ValueError:
        return False
    return True
