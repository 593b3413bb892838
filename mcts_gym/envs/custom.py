"""A user's own model as a Gymnasium environment."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.spaces import Box, Discrete
from numpy.typing import DTypeLike

from mcts_gym.arguments import check_optional_int
from mcts_gym.envs.base import EpisodeEnv, ModelEnv
from mcts_gym.envs.game import GameEnv, Opponent
from mcts_gym.model.compiled import checked_space
from mcts_gym.model.description import ModelDescription, describe
from mcts_gym.model.layout import as_vector, described
from mcts_gym.model.protocol import Action, Model, State, listed_actions

Render = Callable[[State], str | np.ndarray]


def make_env(
    model: Model,
    *,
    max_episode_steps: int | None = None,
    observation_space: gym.Space | None = None,
    opponent: Opponent = "random",
    seat: int = 0,
    render: Render | None = None,
    render_mode: str | None = None,
) -> gym.Env:
    """Make an environment that plays a model. `Agent` plans in that model, compiled if it is.

    Legal actions are given by ``action_masks()`` and ``info["action_mask"]``. `step` takes the
    nearest legal action for any other, and sets ``info["illegal_action"]``; but in a zero-sum
    game for two with a `return_range`, an illegal move forfeits.
    ``reset(options={"state": state})`` starts there.

    Args:
        model: A `CompiledModel` that was given `initial_state` and `action_space`. Or any other
            model with an `action_space` and an ``initial_state()``, which may take a generator.
            Observations come from its ``observe(state)``, or else are all of the state's numbers.
        max_episode_steps: Truncate episodes at this length.
        observation_space: By default, any float32 array of the first observation's shape.
        opponent: In a game, who answers each move: ``"random"``, ``"optimal"``, a planner, or None
            to play all seats. A planner plays fairly if the model has ``determinize``.
        seat: In a game, the caller's side. Rewards are for that side.
        render: ``state ->`` text, or an RGB image. By default it is `str`.
        render_mode: ``"ansi"`` for text; ``"rgb_array"`` or ``"human"`` for images.
    """
    description = describe(model)
    _check_model(description)
    if not description.is_game and (opponent not in ("random", None) or seat != 0):
        raise ValueError("opponent and seat are for games, whose models have player(state).")
    max_episode_steps = check_optional_int("max_episode_steps", max_episode_steps, 1)
    name = type(getattr(model, "rules", model)).__name__
    spec = EnvSpec(f"{name}-v0", f"{__name__}:build", max_episode_steps=max_episode_steps)
    sides: dict[str, Any] = {"opponent": opponent, "seat": seat} if description.is_game else {}
    face = Face(model, observation_space, render or str)
    return gym.make(spec, face=face, render_mode=render_mode, **sides)


class Face:
    """What an environment adds to a model: its first state, its observations and its rendering."""

    def __init__(self, model: Any, space: gym.Space | None, render: Render) -> None:
        if not callable(render):
            raise TypeError(f"render must be a function of the state, not {render!r}.")
        if not isinstance(space, gym.Space | None):
            raise TypeError(f"observation_space must be a Gymnasium space, not {space!r}.")
        self.model, self.render = model, render
        self.start = starter(model)
        first = self.start(np.random.default_rng(0))
        if not describe(model).samples_actions:
            _check_actions(model, first, listed_actions(model, first))
        if space is None:
            largest = np.finfo(np.float32).max  # Gymnasium's checker warns of infinity.
            space = Box(-largest, largest, self._numbers(first, np.float32).shape, np.float32)
        self.space = space
        if (observation := self.observe(first)) not in space:
            raise ValueError(f"The first observation, {observation!r}, is not in {space}.")
        self.render_modes = _modes_for(render(first))

    def observe(self, state: State) -> Any:
        if isinstance(self.space, Box):
            return self._numbers(state, self.space.dtype)
        return self.model.observe(state) if hasattr(self.model, "observe") else state

    def _numbers(self, state: State, dtype: DTypeLike) -> np.ndarray:
        try:
            seen = self.model.observe(state) if hasattr(self.model, "observe") else as_vector(state)
            return np.array(seen, dtype, ndmin=1)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"The observation of {described(state)} is no array of numbers ({error}). Give the "
                "model an observe(state) that returns one, or pass observation_space."
            ) from error


def starter(model: Any) -> Callable[[np.random.Generator], State]:
    """Return a function that draws a first state, whether or not the model takes a generator."""
    return functools.partial(_start, model, bool(inspect.signature(model.initial_state).parameters))


def _start(model: Any, draws: bool, rng: np.random.Generator) -> State:
    state = model.initial_state(rng) if draws else model.initial_state()
    return describe(model).checked_state(state)


class _Custom(EpisodeEnv):
    """What the environments of users' models share."""

    def _attach(self, face: Face) -> None:
        self._face = face
        self.metadata = {**self.metadata, "render_modes": face.render_modes}

    def observe(self, state: State) -> Any:
        return self._face.observe(state)

    def _draw_start(self) -> State:
        return self._face.start(self.np_random)

    def _record(self, action: Action, reward: float, after: State) -> None:
        self._events.clear()  # No drawing needs them, and an episode may never end.
        super()._record(action, reward, after)

    def _text(self) -> Any:
        return self._face.render(self.state)

    _picture = _text  # The user's function returns one or the other.


class _Listed(_Custom, ModelEnv):
    """An environment with numbered actions, which takes the nearest legal one for any other."""

    def _move_to(self, state: State) -> None:
        super()._move_to(state)
        _check_actions(self.model, state, self._legal)

    def _penalise(self, action: int) -> float:
        return self._play(min(self._legal, key=lambda legal: abs(legal - action)))


class CustomEnv(_Listed):
    """The environment of a model with one player and numbered actions."""

    def __init__(self, face: Face, render_mode: str | None) -> None:
        self._attach(face)
        super().__init__(face.model, int(face.model.action_space.n), 1, render_mode)
        self.observation_space = face.space


class CustomGameEnv(_Listed, GameEnv):
    """The environment of a model with several players."""

    def __init__(self, face: Face, render_mode: str | None, opponent: Opponent, seat: int) -> None:
        self._attach(face)
        super().__init__(face.model, int(face.model.action_space.n), 1, opponent, seat, render_mode)
        self.observation_space = face.space

    def _penalise(self, action: int) -> float:
        knows_worst = describe(self.model).return_range is not None and not self._pays_each
        return (GameEnv if knows_worst else _Listed)._penalise(self, action)


class CustomContinuousEnv(_Custom):
    """The environment of a model whose actions are points of a box."""

    action_space: Box

    def __init__(self, face: Face, render_mode: str | None) -> None:
        self._attach(face)
        super().__init__(face.model, render_mode)
        self.action_space = checked_space(face.model.action_space)
        self.observation_space = face.space

    def _take(self, action: Any) -> tuple[float, bool]:
        box, point = self.action_space, np.asarray(action)
        if point.dtype.kind not in "fiu" or point.size != box.low.size or np.isnan(point).any():
            raise ValueError(f"An action is a point of {box}, not {action!r}.")
        point = point.astype(box.dtype).reshape(box.shape)
        nearest = np.clip(point, box.low, box.high)
        return self._play(tuple(nearest.ravel().tolist())), bool((nearest == point).all())


def plays_users_model(env: gym.Env) -> bool:
    """Return whether an unwrapped environment is `make_env`'s, of a model with one player."""
    return type(env) in (CustomEnv, CustomContinuousEnv)


def build(face: Face, render_mode: str | None = None, **sides: Any) -> EpisodeEnv:
    """Make the environment that suits a model. It is the entry point of `make_env`'s spec."""
    if sides:
        return CustomGameEnv(face, render_mode, **sides)
    kind = CustomContinuousEnv if describe(face.model).samples_actions else CustomEnv
    return kind(face, render_mode)


def _check_model(description: ModelDescription) -> None:
    for name in ("initial_state", "action_space"):
        if getattr(description, name) is None:
            raise ValueError(
                f"An environment needs the model's {name}. Pass {name}= to CompiledModel, or give "
                "any other model that attribute."
            )
    space = checked_space(description.action_space)
    if isinstance(space, Discrete) and (space.start != 0 or description.samples_actions):
        raise ValueError(f"{space} needs legal_actions(state), numbered from 0.")
    if isinstance(space, Box) and (description.is_game or not description.samples_actions):
        raise ValueError("Actions in a Box need sample_action(state, rng), and one player only.")


def _check_actions(model: Any, state: State, legal: Sequence[Action]) -> None:
    allowed = range(model.action_space.n)
    if strays := [action for action in legal if action not in allowed]:
        raise ValueError(
            f"Action {strays[0]!r} is legal in state {state!r}, but is not in "
            f"{model.action_space}. Give the model an action_space that holds every action."
        )


def _modes_for(drawing: object) -> list[str]:
    if isinstance(drawing, str):
        return ["ansi"]
    if isinstance(drawing, np.ndarray) and drawing.dtype == np.uint8 and drawing.shape[2:] == (3,):
        return ["human", "rgb_array"]
    raise ValueError(
        "render must return text, or an array of uint8 with shape (height, width, 3), not "
        f"{described(drawing)}."
    )
