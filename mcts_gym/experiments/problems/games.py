"""OpenSpiel's games, PettingZoo's and users' models, as environments to compare agents in."""

import functools
import importlib
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from mcts_gym.adapters import OpenSpielModel
from mcts_gym.adapters.petting_zoo import is_over
from mcts_gym.arguments import check_choice
from mcts_gym.envs.base import EpisodeEnv
from mcts_gym.envs.custom import make_env, starter
from mcts_gym.envs.game import GameEnv
from mcts_gym.model.description import describe
from mcts_gym.model.protocol import State, listed_actions

_OF_MAKE_ENV = ("max_episode_steps", "opponent", "seat", "render_mode")


def maker_of(name: str) -> Callable[..., Any] | None:
    """For ``open_spiel/GAME`` and ``pettingzoo/GAME``."""
    library, _, game = name.partition("/")
    makers = {"open_spiel": _open_spiel_game, "pettingzoo": _petting_zoo_game}
    return functools.partial(makers[library], game) if library in makers else None


def is_rules(thing: Any) -> bool:
    """Whether it is a model or an OpenSpiel game, neither of which holds an episode."""
    is_model = hasattr(thing, "sample") and hasattr(thing, "legal_actions")
    return not isinstance(thing, type) and (is_model or hasattr(thing, "new_initial_state"))


def as_env(made: Any, **options: Any) -> gym.Env:
    """`options` are `make_env`'s, for a model."""
    if isinstance(made, gym.Env):
        return made
    if hasattr(made, "agent_iter"):
        return PettingZooEnv(made)
    if not is_rules(made):
        raise TypeError(
            "The function must make one Gymnasium environment, a PettingZoo AEC game or a model, "
            f"not a {type(made).__name__}. For a vector, use Agent."
        )
    for name in options:
        check_choice("option of a model's environment", name, _OF_MAKE_ENV)
    model = OpenSpielModel(made) if hasattr(made, "new_initial_state") else made
    is_unseen = (
        isinstance(model, OpenSpielModel) and not model.game.get_type().provides_observation_tensor
    )
    if getattr(model, "action_space", None) is not None and not is_unseen:
        return make_env(model, render=_drawn, **options)
    if {"opponent", "seat"} & options.keys():
        raise ValueError("An opponent needs the model to have an action_space. Or ask for matches.")
    env, limit = BareEnv(model, options.get("render_mode")), options.get("max_episode_steps")
    return env if limit is None else gym.wrappers.TimeLimit(env, limit)


def has_two_sides(env: Any) -> bool:
    base = env.unwrapped
    is_bare_game = isinstance(base, BareEnv) and describe(base.model).is_game
    return is_bare_game or isinstance(base, GameEnv | PettingZooEnv)


def planned_in(env: Any) -> Any:
    """What to give to `Agent`."""
    return env.unwrapped.game if isinstance(env.unwrapped, PettingZooEnv) else env


def score_of(env: Any, total: float) -> float:
    """Player 0's, from 0 to 1. Where returns have no known range, only their sign counts."""
    if (bounds := return_range_of(env)) is None:
        return float(np.sign(total) + 1) / 2
    if not bounds[0] - 1e-9 <= total <= bounds[1] + 1e-9:
        raise ValueError(f"The game's return was {total:g}, outside its return_range {bounds}.")
    return (total - bounds[0]) / (bounds[1] - bounds[0])


def return_range_of(env: Any) -> tuple[float, float] | None:
    return getattr(getattr(env.unwrapped, "model", None), "return_range", None)


class PettingZooEnv(gym.Env):
    """Both sides of an AEC game. Observations are the mover's, and rewards are player 0's lead."""

    def __init__(self, game: Any) -> None:
        if len(game.possible_agents) != 2:
            raise ValueError(f"A match needs two players, and {game} has {game.possible_agents}.")
        self.game, self.metadata = game, game.metadata
        self.render_mode = getattr(game, "render_mode", None)
        self.observation_space = game.observation_space(game.possible_agents[0])
        self.action_space, other = map(game.action_space, game.possible_agents)
        if self.action_space != other:
            raise ValueError(
                f"Seats are swapped in a match, so {game}'s must have the same actions."
            )

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        self.game.reset(seed=seed, options=options)
        return self._turn()

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        game = self.game
        game.step(action)
        first, second = (float(game.rewards.get(agent, 0)) for agent in game.possible_agents)
        observation, info = self._turn()
        return observation, (first - second) / 2, is_over(game), False, info

    def render(self) -> Any:
        return self.game.render()

    def close(self) -> None:
        self.game.close()

    def _turn(self) -> tuple[Any, dict[str, Any]]:
        game, mover = self.game, self.game.agent_selection
        info = {**game.infos.get(mover, {}), "player": game.possible_agents.index(mover)}
        return game.observe(mover), info


class BareEnv(EpisodeEnv):
    """A model that has no spaces. Its states are the observations, and both sides are played."""

    metadata = {"render_modes": ["ansi"], "render_fps": 4}  # noqa: RUF012

    def __init__(self, model: Any, render_mode: str | None) -> None:
        if not hasattr(model, "initial_state"):
            raise ValueError("To be played from its start, a model needs initial_state().")
        super().__init__(model, render_mode)
        # Actions may be of any type, since Agent passes those of a Discrete space on as they are.
        self.action_space, self.observation_space = gym.spaces.Discrete(1), gym.Space()
        self._start = starter(model)

    def observe(self, state: State) -> Any:
        return state

    def _draw_start(self) -> State:
        return self._start(self.np_random)

    def _take(self, action: Any) -> tuple[float, bool]:
        is_listed = not hasattr(self.model, "sample_action")
        if is_listed and action not in listed_actions(self.model, self._state):
            raise ValueError(f"{action!r} is not a legal action in {self._state!r}.")
        reward = self._play(action)
        if is_listed and not len(listed_actions(self.model, self._state)):
            self._end()
        return reward, True

    def _info(self, illegal: bool) -> dict[str, Any]:
        return {"player": self.model.player(self._state)} if describe(self.model).is_game else {}

    def _text(self) -> Any:
        return _drawn(self.state)

    _picture = _text


def _drawn(state: State) -> str:
    return str(getattr(state, "raw", state))  # OpenSpiel draws its own.


def _open_spiel_game(name: str, **options: Any) -> gym.Env:
    pyspiel = _imported("pyspiel")
    check_choice("OpenSpiel game", name.partition("(")[0], pyspiel.registered_names())
    own = {option: options.pop(option) for option in _OF_MAKE_ENV if option in options}
    parameters = pyspiel.game_parameters_from_string(name) | options
    try:
        return as_env(pyspiel.load_game(parameters.pop("name"), parameters), **own)
    except pyspiel.SpielError as error:
        raise ValueError(f"OpenSpiel cannot make {name}: {error}") from None


def _petting_zoo_game(name: str, **options: Any) -> Any:
    pettingzoo = _imported("pettingzoo")
    try:
        return pettingzoo.make("aec", name if "/" in name else f"classic/{name}", **options)
    except pettingzoo.env_registry.exceptions.PettingZooRegistryError as error:
        raise ValueError(f"PettingZoo cannot make {name}: {error}") from None


def _imported(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ImportError(
            "This game needs the games extra: run `pip install '.[games]'` in the mcts_gym "
            "checkout, or `pip install open_spiel pettingzoo pygame-ce`."
        ) from None
