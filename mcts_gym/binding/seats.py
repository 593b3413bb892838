"""Games that are planned from what the player to move has seen."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import Any, cast

import gymnasium as gym
import numpy as np

from mcts_gym.adapters.petting_zoo import check_is_playing, is_over
from mcts_gym.belief.percepts import UNSEEN
from mcts_gym.belief.seats import (
    ClonedGameSimulation,
    GameSimulation,
    ModelSimulation,
    Position,
    Seat,
)
from mcts_gym.belief.simulation import Simulation
from mcts_gym.belief.tracker import BeliefTracker
from mcts_gym.binding.base import Binding, same_observation
from mcts_gym.binding.belief import Belief
from mcts_gym.cloning.containment.scope import process_lock
from mcts_gym.cloning.errors import ForesightWarning
from mcts_gym.cloning.model import ClonedState
from mcts_gym.envs.base import EpisodeEnv
from mcts_gym.envs.custom import starter
from mcts_gym.gym_tools.recorder import AfterStep, StepRecorder
from mcts_gym.gym_tools.wrappers import reset_needed
from mcts_gym.introspect.libraries import warn
from mcts_gym.model.description import describe
from mcts_gym.model.histories import RootHistory, hidden_part
from mcts_gym.model.information_sets import InformationSets
from mcts_gym.model.protocol import Action, State
from mcts_gym.model.wrappers import ModelWrapper
from mcts_gym.options import AgentOptions
from mcts_gym.runtime.budget import Cost
from mcts_gym.runtime.decision import Decision

_REMEDY = "An Agent must be made before the game's first move. {} needs no belief at all."
_REDRAWS_NOTHING = (
    "The game's determinize left every state of a trial as it was, so a planner reads all that is "
    "hidden. Return a state with what the player to move has not seen drawn afresh."
)


class InformationSetBinding(Binding):
    """A binding that turns another's states into information sets, by the game's own resampler."""

    def __init__(self, inner: Binding) -> None:
        self._inner, self.model = inner, InformationSets(inner.model)
        self.kind, self.actions, self.is_exact = inner.kind, inner.actions, inner.is_exact
        self.sees_full_state = inner.sees_full_state  # A clone has tried its own resampler.
        if inner.kind == "built-in":
            rng = np.random.default_rng(0)
            self.sees_full_state = not self.model.redraws_anything(starter(inner.model)(rng), rng)
            if self.sees_full_state:
                warn(ForesightWarning(_REDRAWS_NOTHING))

    def __getstate__(self) -> dict[str, object]:
        return vars(self)

    def state(self, mask: object = None) -> State:
        return self.model.check_state(self._inner.state(mask))

    def is_over(self) -> bool:
        return self._inner.is_over()

    def observe(self, state: State) -> object:
        return self._inner.observe(hidden_part(state))

    def is_showing(self, observation: object) -> bool:
        return self._inner.is_showing(observation)

    def current(self, states_are_read: bool) -> Binding:
        self._inner.current(states_are_read)
        return self

    def steps_left(self) -> int | None:
        return self._inner.steps_left()

    def episode(self) -> Hashable:
        return self._inner.episode()

    def run_search(self, seed: int, search: Callable[[], Decision]) -> Decision:
        return self._inner.run_search(seed, search)


class SeatsBinding(Binding):
    """A binding that follows a game with no resampler, and keeps a belief for each seat apart.

    A seat's belief is brought up to date only when the agent is asked for that seat's move.
    """

    sees_full_state = False
    _mover: int | None = None  # None until a game has been seen to begin.

    def __init__(self, game: GameSimulation, model: InformationSets, resampler: str) -> None:
        if game.options.likelihood or game.options.sampler:
            raise ValueError(
                f"likelihood and sampler are for one player. A game takes {resampler}."
            )
        self._game, self.model = game, model
        remedy = _REMEDY.format(f"With {resampler}, it")
        seats = (cast(Simulation, Seat(game, seat)) for seat in range(model.player_count))
        self._trackers = [BeliefTracker(seat, remedy) for seat in seats]

    def prepare(self, budget: Cost, rng: np.random.Generator) -> Cost:
        self._tracker.update(budget, rng)
        return self._tracker.take_cost()

    def belief(self, budget: Cost, rng: np.random.Generator) -> Belief:
        self._tracker.update(budget, rng)
        belief = self._tracker.filter
        return Belief(cast(Simulation, self._game), belief.states, belief.is_lost)

    def state(self, mask: object = None) -> RootHistory:
        """Return the mover's belief as a root. Even if it is lost, its actions are legal."""
        states, latest = self._tracker.filter.states, self._tracker.latest
        assert latest is not None
        legal = list(latest.legal or ())
        fitting = [e for e in states if e.player == self._mover and list(e.actions or ()) == legal]
        particles = self._particles(fitting or states, latest.percept.observation[1], bool(fitting))
        return RootHistory(particles, self.model.observe, None if fitting else legal)

    def observe(self, state: State) -> object:
        return self.model.observe(state)

    @property
    def _tracker(self) -> BeliefTracker:
        if self._mover is None:
            raise reset_needed()
        return self._trackers[self._mover]

    def _begin(self, first: Position) -> None:
        self._mover = first.mover
        for seat, tracker in enumerate(self._trackers):
            tracker.begin(first.evidence_for(seat, None))

    def _add(self, action: Action, after: Position) -> None:
        for seat, tracker in enumerate(self._trackers):
            tracker.add(after.evidence_for(seat, action if seat == self._mover else UNSEEN))
        self._mover = after.mover

    @abstractmethod
    def _particles(self, states: list[ClonedState], seen: object, do_fit: bool) -> Sequence[State]:
        """Return some of a belief's states as those of the model that is searched."""


class PettingZooSeatsBinding(SeatsBinding):
    """Follows a PettingZoo game."""

    kind = "snapshot"
    _game: ClonedGameSimulation

    def __init__(self, env: Any, options: AgentOptions) -> None:
        game = ClonedGameSimulation(env, options)
        super().__init__(game, InformationSets(game), "resample=")
        self._real, self.actions = env.unwrapped, game.legality.actions
        self.is_exact = not game.findings.inexact
        self._recorder = StepRecorder.attach(self._real, self)
        self._recorder.lock = process_lock.real_step
        if hasattr(self._real, "agent_selection") and getattr(self._real, "agents", None):
            self.after_record()

    def after_record(self) -> None:
        self._begin(self._game.real_position(is_first=True))

    def before_step(self, action: object) -> AfterStep | None:
        def note(_: object) -> None:
            if not is_over(self._real):
                self._add(self.actions.from_env(action), self._game.real_position(is_first=False))

        return None if action is None or self._mover is None else note

    def prepare(self, budget: Cost, rng: np.random.Generator) -> Cost:
        check_is_playing(self._real)
        return super().prepare(budget, rng)

    def is_over(self) -> bool:
        return self._mover is not None and is_over(self._real)

    def is_showing(self, observation: object) -> bool:
        check_is_playing(self._real)
        latest = self._tracker.latest
        return latest is None or same_observation(observation, latest.percept.observation[1])

    def run_search(self, seed: int, search: Callable[[], Decision]) -> Decision:
        return self._game.run_on_particles(seed, search)

    def _particles(self, states: list[ClonedState], seen: object, do_fit: bool) -> Sequence[State]:
        particles = list(map(copy.copy, states))
        for each in particles:
            each.observation = seen
        return particles


class ModelSeatsBinding(SeatsBinding):
    """Follows an environment that plays all seats of a model. The search runs in that model."""

    kind = "built-in"
    _game: ModelSimulation

    def __init__(self, env: gym.Env, inner: Binding, options: AgentOptions) -> None:
        self._base = cast(EpisodeEnv, env.unwrapped)
        self._inner, self.actions = inner, inner.actions
        model = inner.model
        self._fastest = InformationSets(model)
        self._in_python = InformationSets(ModelWrapper(describe(model)))
        super().__init__(ModelSimulation(model, options), self._fastest, "determinize(state, rng)")
        self._recorder = StepRecorder.attach(env, self)
        if self._base.last_move:
            raise ValueError(
                "With full_state=False an Agent must see the whole game, and this one began before "
                "it was made. Make it before env.reset(), or give the model a determinize method."
            )
        if self._base.episodes_begun:
            self.after_record()

    def after_record(self) -> None:
        base, move = self._base, self._base.last_move
        if move is None:
            self._begin(self._game.position_of(base.state, None))
        elif not base.is_over:
            rewards = describe(base.model).rewards_of(move.reward, move.state, move.action)
            self._add(move.action, self._game.position_of(base.state, rewards))

    def is_over(self) -> bool:
        return self._inner.is_over()

    def is_showing(self, observation: object) -> bool:
        return self._inner.is_showing(observation)

    def steps_left(self) -> int | None:
        return self._inner.steps_left()

    def _particles(self, states: list[ClonedState], seen: object, do_fit: bool) -> Sequence[State]:
        # Compiled code would ask the first particle for the root's actions.
        self.model = self._fastest if do_fit else self._in_python
        return [each.snapshot for each in states]
