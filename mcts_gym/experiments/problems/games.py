"""OpenSpiel's games, PettingZoo's and users' models, as environments to compare agents in."""

import functools
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from mcts_gym.adapters import OpenSpielModel, PettingZooModel
from mcts_gym.adapters.petting_zoo import (
    is_over,
    pass_over_dropped_out,
    rewards_in,
    simultaneous_moves,
)
from mcts_gym.arguments import check_choice, check_int
from mcts_gym.envs.base import EpisodeEnv
from mcts_gym.envs.custom import make_env, starter
from mcts_gym.envs.game import GameEnv, plays_all_seats
from mcts_gym.experiments.parsing import import_extra
from mcts_gym.model.description import describe
from mcts_gym.model.protocol import MAX_PLAYERS, Action, Model, State, listed_actions

if TYPE_CHECKING:
    from pettingzoo import AECEnv

_MAKE_ENV_OPTIONS = ("max_episode_steps", "opponent", "seat", "render_mode")


def game_factory(name: str) -> Callable[..., object] | None:
    """Return the function that makes ``open_spiel/GAME`` or ``pettingzoo/GAME``, or else None."""
    library, _, game = name.partition("/")
    factories = {"open_spiel": _open_spiel_game, "pettingzoo": _petting_zoo_game}
    return functools.partial(factories[library], game) if library in factories else None


def is_model(thing: object) -> bool:
    """Return whether it is a model or an OpenSpiel game, neither of which holds an episode."""
    has_methods = hasattr(thing, "sample") and hasattr(thing, "legal_actions")
    return not isinstance(thing, type) and (has_methods or hasattr(thing, "new_initial_state"))


def as_env(made: Any, **options: Any) -> gym.Env:
    """Return a model or a PettingZoo game as an environment. The options are `make_env`'s."""
    if isinstance(made, gym.Env):
        return made
    if hasattr(made, "agent_iter"):
        return PettingZooEnv(made)
    if hasattr(made, "possible_agents"):
        raise simultaneous_moves()
    if not is_model(made):
        raise TypeError(
            "The function must make one Gymnasium environment, a PettingZoo AEC game or a model, "
            f"not a {type(made).__name__}. For a vector, use Agent."
        )
    for name in options:
        check_choice("option of a model's environment", name, _MAKE_ENV_OPTIONS)
    model = OpenSpielModel(made) if hasattr(made, "new_initial_state") else made
    lacks_observations = (
        isinstance(model, OpenSpielModel) and not model.game.get_type().provides_observation_tensor
    )
    if getattr(model, "action_space", None) is not None and not lacks_observations:
        return make_env(model, render=_state_text, **options)
    if {"opponent", "seat"} & options.keys():
        raise ValueError("An opponent needs the model to have an action_space. Or ask for matches.")
    env, limit = SpacelessEnv(model, options.get("render_mode")), options.get("max_episode_steps")
    return env if limit is None else gym.wrappers.TimeLimit(env, limit)


def is_game(env: gym.Env) -> bool:
    return isinstance(env.unwrapped, GameEnv | PettingZooEnv) or plays_all_seats(env.unwrapped)


def player_count(env: gym.Env) -> int:
    base: Any = env.unwrapped
    is_aec = isinstance(base, PettingZooEnv)
    return len(base.game.possible_agents) if is_aec else describe(base.model).player_count


def pays_each_player(env: gym.Env) -> bool:
    """Return whether a game has more than two players, or is not zero-sum."""
    base: Any = env.unwrapped
    if not isinstance(base, PettingZooEnv):
        return describe(base.model).pays_each_player
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Each agent gives its own.
        return player_count(env) > 2 or not PettingZooModel(base.game).zero_sum


def rewards_of_step(env: gym.Env) -> tuple[float, ...]:
    """Return what the latest step paid each player, in a game whose seats are all played."""
    base: Any = env.unwrapped
    if isinstance(base, PettingZooEnv):
        return base.rewards
    if (move := base.last_move) is None:  # The first move was a forfeit.
        return 0.0, 0.0
    return describe(base.model).rewards_of(move.reward, move.state, move.action)


def env_for_agent(env: gym.Env) -> "gym.Env | AECEnv":
    """Return what to give to `Agent`, which takes a PettingZoo game as it is."""
    return env.unwrapped.game if isinstance(env.unwrapped, PettingZooEnv) else env


def score_of(env: gym.Env, total: float) -> float:
    """Return player 0's score from 0 to 1. Without a return range, only the sign counts."""
    if (bounds := return_range_of(env)) is None:
        return float(np.sign(total) + 1) / 2
    if not bounds[0] - 1e-9 <= total <= bounds[1] + 1e-9:
        raise ValueError(f"The game's return was {total:g}, outside its return_range {bounds}.")
    return (total - bounds[0]) / (bounds[1] - bounds[0])


def return_range_of(env: gym.Env) -> tuple[float, float] | None:
    return getattr(getattr(env.unwrapped, "model", None), "return_range", None)


class PettingZooEnv(gym.Env):
    """All seats of an AEC game. Observations are the mover's, and rewards are player 0's lead.

    Attributes:
        rewards: What the latest step paid each player.
    """

    def __init__(self, game: "AECEnv") -> None:
        check_int(f"{game}'s players", len(game.possible_agents), 2, MAX_PLAYERS)
        self.rewards: tuple[float, ...] = ()
        self.game, self.metadata = game, game.metadata
        self.render_mode = getattr(game, "render_mode", None)
        self.observation_space = game.observation_space(game.possible_agents[0])
        self.action_space, *others = map(game.action_space, game.possible_agents)
        if any(self.action_space != other for other in others):
            raise ValueError(
                f"Seats are swapped in a match, so {game}'s must have the same actions."
            )

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple[object, dict]:
        self.game.reset(seed=seed, options=options)
        return self._observe_mover()

    def step(self, action: Action) -> tuple[object, float, bool, bool, dict]:
        game = self.game
        game.step(action)
        self.rewards = rewards_in(game)
        pass_over_dropped_out(game)
        observation, info = self._observe_mover()
        return observation, (self.rewards[0] - self.rewards[1]) / 2, is_over(game), False, info

    def render(self) -> Any:
        return self.game.render()

    def close(self) -> None:
        self.game.close()

    def _observe_mover(self) -> tuple[object, dict]:
        game, mover = self.game, self.game.agent_selection
        info = {**game.infos.get(mover, {}), "player": game.possible_agents.index(mover)}
        return game.observe(mover), info


class SpacelessEnv(EpisodeEnv):
    """The environment of a model that has no spaces.

    Its states are the observations, and in a game all seats are played.
    """

    metadata = {"render_modes": ["ansi"], "render_fps": 4}  # noqa: RUF012

    def __init__(self, model: Model, render_mode: str | None) -> None:
        if not hasattr(model, "initial_state"):
            raise ValueError("To be played from its start, a model needs initial_state().")
        super().__init__(model, render_mode)
        # Actions may be of any type, since Agent passes those of a Discrete space on as they are.
        self.action_space, self.observation_space = gym.spaces.Discrete(1), gym.Space()
        self._start = starter(model)

    def observe(self, state: State) -> State:
        return state

    def _draw_start(self) -> State:
        return self._start(self.np_random)

    def _take(self, action: Action) -> tuple[float, bool]:
        is_listed = not hasattr(self.model, "sample_action")
        if is_listed and action not in listed_actions(self.model, self._state):
            raise ValueError(f"{action!r} is not a legal action in {self._state!r}.")
        reward = self._move(action)
        reward = reward[0] if describe(self.model).pays_each_player else reward
        if is_listed and not len(listed_actions(self.model, self._state)):
            self._end()
        return float(reward), True

    def _info(self, illegal: bool) -> dict:
        return {"player": self.model.player(self._state)} if describe(self.model).is_game else {}

    def _text(self) -> Any:
        return _state_text(self.state)

    _picture = _text


def _state_text(state: State) -> str:
    return str(getattr(state, "raw", state))  # OpenSpiel draws its own.


def _open_spiel_game(name: str, **options: object) -> gym.Env:
    pyspiel = import_extra("pyspiel", "games")
    check_choice("OpenSpiel game", name.partition("(")[0], pyspiel.registered_names())
    own = {option: options.pop(option) for option in _MAKE_ENV_OPTIONS if option in options}
    parameters = pyspiel.game_parameters_from_string(name) | options
    try:
        return as_env(pyspiel.load_game(parameters.pop("name"), parameters), **own)
    except pyspiel.SpielError as error:
        raise ValueError(f"OpenSpiel cannot make {name}: {error}") from None


def _petting_zoo_game(name: str, **options: object) -> "AECEnv":
    pettingzoo = import_extra("pettingzoo", "games")
    try:
        return pettingzoo.make("aec", name if "/" in name else f"classic/{name}", **options)
    except pettingzoo.env_registry.exceptions.PettingZooRegistryError as error:
        raise ValueError(f"PettingZoo cannot make {name}: {error}") from None
