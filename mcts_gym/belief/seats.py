"""A game as one of its players meets it, for a `ParticleFilter` to keep that player's belief.

Each move of the game is a step. After it the player sees their own observation and reward, and who
is to move. The other players are taken to choose uniformly, and their moves are recorded as draws.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from mcts_gym.adapters.petting_zoo import TurnBasedModel, is_playing, rewards_in
from mcts_gym.belief.draws import Draws, RecordingGenerators
from mcts_gym.belief.percepts import UNSEEN, Evidence, Percept
from mcts_gym.belief.simulation import PersistentClone, Simulation
from mcts_gym.cloning.checks.validation import validate
from mcts_gym.cloning.containment.patches import Result
from mcts_gym.cloning.model import ClonedState, Step
from mcts_gym.cloning.objects.assembler import detached
from mcts_gym.envs.custom import starter
from mcts_gym.model.description import describe
from mcts_gym.model.protocol import Action, Model, State, listed_actions
from mcts_gym.options import AgentOptions
from mcts_gym.runtime.random_numbers import U32_BITS, index_for

_OUT = None  # The view of a player who has dropped out.


class Position(NamedTuple):
    """A position of the real game. Only `evidence_for` may read it."""

    mover: int
    legal: Sequence[Action] | None
    views: list[object]  # What each player sees.
    rewards: tuple[float, ...] | None  # Of the move that led here. None at the start.

    def evidence_for(self, seat: int, action: object) -> Evidence:
        percept = Percept(action, self.views[seat], self.rewards[seat] if self.rewards else None)
        return Evidence(percept, self.legal if self.mover == seat else None)


class Seat:
    """Stands for a `Simulation` in one player's filter.

    The first word of another player's draws picks their action, and is then replaced by that
    action's number. So a replay with other cards keeps the action, until the word is drawn again.
    """

    fits_floats = False

    def __init__(self, game: "GameSimulation", seat: int) -> None:
        self._game, self._seat = game, seat
        self.name, self.options = game.name, game.options
        self.with_snapshot, self.run_on_particles = game.with_snapshot, game.run_on_particles
        self._numbers: dict[Action, int] = {}
        self._actions: list[Action] = []

    def recording(self, rng: np.random.Generator, work: Callable[[], Result]) -> Result:
        self._rng = rng
        return self._game.recording(rng, work)

    def reset(self, draws: Draws) -> tuple[Step, Draws]:
        (state, *_), draws = self._game.reset(draws)
        return self._as_seen(state, 0.0, has_ended=False), draws

    def step(self, state: ClonedState, action: Action, draws: Draws) -> tuple[Step, Draws]:
        legal = state.actions or ()
        choice, rest = list[int](), draws
        if action is UNSEEN and legal:
            word = int(draws.words[0] if len(draws.words) else self._rng.integers(2**U32_BITS))
            is_kept = word < len(self._actions)
            action = self._actions[word] if is_kept else legal[index_for(word, len(legal))]
            choice, rest = [self._number_of(action)], draws._replace(words=draws.words[1:])
        if action not in legal:
            return (state, 0.0, True), draws
        (after, rewards, has_ended), rest = self._game.move(state, action, rest)
        if choice:
            rest = rest._replace(words=np.concatenate([np.array(choice, np.uint32), rest.words]))
        return self._as_seen(after, rewards[self._seat], has_ended), rest  # type: ignore[index]

    def _as_seen(self, state: ClonedState, reward: float, has_ended: bool) -> Step:
        state.observation = _OUT if has_ended else self._game.view(state, self._seat)
        return state, reward, state.observation is _OUT

    def _number_of(self, action: Action) -> int:
        if action not in self._numbers:
            self._numbers[action] = len(self._actions)
            self._actions.append(action)
        return self._numbers[action]


class ClonedGameSimulation(TurnBasedModel, Simulation):
    """The `GameSimulation` of a PettingZoo game. It is the model that is searched, too."""

    def __init__(self, env: Any, options: AgentOptions) -> None:
        super().__init__(env, options, PersistentClone)
        self.findings = validate(self)
        self.copy_environment()
        self._reader = self.over(self.clone.fork(self.clone.sources))

    def move(self, state: ClonedState, action: Action, draws: Draws) -> tuple[Step, Draws]:
        return self.step(state, self.legality.actions.to_env(action), draws)

    def view(self, state: ClonedState, seat: int) -> object:
        """Return who is to move in the latest state and what a player sees there, or `_OUT`."""
        return self.call(_view_of, state, seat)

    def real_position(self, is_first: bool) -> Position:
        """Read the real game through a copy, since its `observe` might change it."""
        reader = self._reader

        def read() -> Position:
            game = reader.clone.working.base
            rewards, state = None if is_first else rewards_in(game), reader.describe()
            views = [detached(_view_of(game, state, seat)) for seat in range(self.player_count)]
            return Position(state.player, state.actions, views, rewards)

        return reader.clone.run_forward(lambda: reader.clone.containment.step(read))


def _view_of(game: Any, state: ClonedState, seat: int) -> object:
    if not is_playing(game, agent := game.possible_agents[seat]):
        return _OUT
    if seat == state.player:
        return seat, state.observation
    seen = game.observe(agent)
    if isinstance(seen, dict):  # Some games give everyone the mask of whoever is to move.
        seen = {name: part for name, part in seen.items() if name != "action_mask"}
    return state.player, seen


class ModelSimulation:
    """The `GameSimulation` of a model, whose states need no snapshot."""

    def __init__(self, model: Model, options: AgentOptions) -> None:
        self._model, self._game, self.options = model, describe(model), options
        self.name = type(getattr(model, "rules", model)).__name__
        self._start, self._generators = starter(model), RecordingGenerators()

    def reset(self, draws: Draws) -> tuple[Step, Draws]:
        self._generators.load(draws)
        state = self._described(self._start(self._generators.generator))
        return (state, 0.0, False), self._generators.drawn()

    def move(self, state: ClonedState, action: Action, draws: Draws) -> tuple[Any, Draws]:
        self._generators.load(draws)
        after, reward, ended = self._model.sample(
            state.snapshot, action, self._generators.generator
        )
        rewards = self._game.rewards_of(reward, state.snapshot, action)
        described = ClonedState(None, ()) if ended else self._described(after)
        return (described, rewards, not described.actions), self._generators.drawn()

    def view(self, state: ClonedState, seat: int) -> object:
        game, hidden = self._game, state.snapshot
        if game.observe_as:
            return state.player, game.observe_as(hidden, seat)
        observe: Any = game.information_state or game.observe
        return state.player, observe(hidden) if seat == state.player else ()

    def position_of(self, state: State, rewards: tuple[float, ...] | None) -> Position:
        described = self._described(state)
        views = [self.view(described, seat) for seat in range(self._game.player_count)]
        return Position(described.player, described.actions, views, rewards)

    def with_snapshot(self, state: ClonedState) -> ClonedState:
        return state

    def recording(self, rng: np.random.Generator, work: Callable[[], Result]) -> Result:
        self._generators.use(self._generators.scripted)
        return self._generators.recording(rng, (), work)

    def run_on_particles(
        self, seed: int, work: Callable[[], Result], is_update: bool = False
    ) -> Result:
        return work()

    def read(self, states: list[ClonedState], name: str) -> list[Any]:
        if name != "state":
            raise AttributeError(f"A particle of a model has only its state, and no {name}.")
        return [each.snapshot for each in states]

    def _described(self, state: State) -> ClonedState:
        legal = listed_actions(self._model, state)
        return ClonedState(None, list(legal), self._game.player_of(state)).holding(state)


# Either plays a game for all of its players, with given draws. Rewards are a tuple.
GameSimulation = ClonedGameSimulation | ModelSimulation
