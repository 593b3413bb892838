"""An environment that is planned in from its observations alone."""

import operator
import pickle
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from mcts_gym.belief.percepts import Evidence, Percept
from mcts_gym.belief.simulation import EnvSimulation, PersistentClone, Simulation
from mcts_gym.belief.tracker import BeliefTracker
from mcts_gym.binding.base import GymBinding, is_unmodified_built_in, same_observation
from mcts_gym.cloning.checks.validation import Validation, validate
from mcts_gym.cloning.containment.scope import process_lock
from mcts_gym.cloning.copying.copier import own_hooks
from mcts_gym.cloning.copying.editor import CloneSetup
from mcts_gym.cloning.errors import CannotCloneError
from mcts_gym.cloning.legality import legality_of
from mcts_gym.cloning.model import ClonedState
from mcts_gym.cloning.objects.assembler import detached
from mcts_gym.envs.custom import plays_users_model
from mcts_gym.gym_tools.recorder import Info, StepRecorder
from mcts_gym.gym_tools.wrappers import WrapperChain, reset_needed
from mcts_gym.model.histories import HistoryModel, RootHistory, hidden_part
from mcts_gym.model.protocol import Action, State
from mcts_gym.options import AgentOptions, Hooks
from mcts_gym.runtime.budget import Cost
from mcts_gym.runtime.decision import Decision

_REMEDY = (
    "If the simulator differs from the real system, or reset was given options, pass likelihood= "
    "or sampler=."
)
_UNSEEN_START = (
    "With full_state=False an Agent must see the whole episode, and this one began before it was "
    "made. Make it before env.reset(), or pass act the first observation. If the real system is "
    "elsewhere, call agent.observe(first_observation)."
)


class Belief(Sequence[Any]):
    """The states that an agent thinks possible, all equally likely.

    Each particle has the attributes of the unwrapped environment in that state, as copies.

    Attributes:
        is_lost: Whether they disagree with something that the real episode has shown.
    """

    def __init__(self, simulation: Simulation, states: list[ClonedState], is_lost: bool) -> None:
        self._simulation, self._states, self.is_lost = simulation, states, is_lost
        self._columns: dict[str, list[Any]] = {}

    def __len__(self) -> int:
        return len(self._states)

    def __getitem__(self, index: Any) -> Any:
        rows = range(len(self))[index]
        return _Particle(self, rows) if isinstance(rows, int) else [self[row] for row in rows]

    def __repr__(self) -> str:
        lost = ", lost" if self.is_lost else ""
        return f"Belief({len(self):,} particles in {len(set(self._states)):,} states{lost})"

    def _column(self, name: str) -> list[Any]:
        """Return one attribute of every particle. Reading them one by one would be slow."""
        if name not in self._columns:
            self._columns[name] = self._simulation.read(self._states, name)
        return self._columns[name]


class _Particle:
    """One state of a belief, with the attributes of the unwrapped environment."""

    def __init__(self, belief: Belief, row: int) -> None:
        self._of = belief, row

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "_of":
            raise AttributeError(name)
        return self._of[0]._column(name)[self._of[1]]

    def __repr__(self) -> str:
        return f"<particle {self._of[1]} of {self._of[0]!r}>"


class BeliefBinding(GymBinding):
    """A binding that reads nothing of the real environment but what it returns.

    The environment is copied once, when the binding is made. Real steps are noted as they come,
    and taken into the belief when that is next needed.
    """

    sees_full_state = False
    _recorder: StepRecorder
    _root: RootHistory | None

    def __init__(self, env: gym.Env, chain: WrapperChain, options: AgentOptions) -> None:
        super().__init__(env, chain, records_steps=False)
        if options.resample:
            raise ValueError("With full_state=False a belief takes the place of resample: drop it.")
        self._simulation, validation = self._simulation_of(options, options.hooks)
        self.is_exact = not validation.inexact
        is_plain = not (chain.changes_observations or chain.changes_problem or options.needs_clone)
        is_own = plays_users_model(chain.base) and is_unmodified_built_in(chain.base)
        self._has_model = is_plain and is_own  # Then the search runs in it, and not in the clone.
        if options.workers > 1 and not self._has_model:
            raise ValueError(
                "With full_state=False, workers needs a model of your own in make_env, and a game "
                "needs determinize too: a clone's particles cannot be sent. Drop workers."
            )
        has_hooks = self._simulation.clone.setup.hooks is not None
        self.kind = "built-in" if self._has_model else "hooks" if has_hooks else "snapshot"
        self.model = HistoryModel(chain.base.model if self._has_model else self._simulation)
        self._recorder = StepRecorder.attach(env, self)
        self._recorder.lock = process_lock.real_step
        self._tracker = BeliefTracker(self._simulation, _REMEDY)
        self._episodes, self._resets = 0, self._recorder.resets
        self._is_told = False  # Whether `tell` reports this episode, in place of the environment.
        self._begin(None)
        if self._recorder.has_observation and self._recorder.action is None:
            self._begin(self._recorded())
        elif validation.last_reset and not self._has_stepped():
            observation, info = pickle.loads(validation.last_reset)
            self._begin(self._evidence(Percept(None, observation, None), info))

    # Learning of real steps.

    def after_record(self) -> None:
        if self._recorder.resets != self._resets:
            self._resets, self._is_told = self._recorder.resets, False
            self._begin(self._recorded(is_first=True))
        elif self._tracker.latest and not (self._is_told or self._recorder.finished):
            self._add(self._recorded())

    def tell(self, observation: object, action: object, reward: object) -> None:
        """Note a step of a real system elsewhere, or with no action the start of its episode."""
        if action is None and reward is not None:
            raise ValueError("A reward comes with an action: pass observe the action too.")
        if action is not None and not (self._is_told and self._tracker.latest):
            raise ValueError("Begin the episode first, with agent.observe(first_observation).")
        reward = None if reward is None else self._simulation.reward_as_float(reward)
        self._simulation.check_step(action, observation)
        evidence = self._evidence(Percept(detached(action), observation, reward), {})
        self._is_told = True
        (self._begin if action is None else self._add)(evidence)

    def is_showing(self, observation: object) -> bool:
        """Where no reset was seen, and no step is known to have followed, take this as its own."""
        tracker = self._tracker
        if tracker.latest is None and not (self._has_stepped() or self._recorder.has_observation):
            self._begin(self._evidence(Percept(None, observation, None), {}))
        latest = tracker.latest
        return latest is None or same_observation(observation, latest.percept.observation)

    def _has_stepped(self) -> bool:
        return self._chain.steps_left() != self._chain.time_limit()

    def _recorded(self, is_first: bool = False) -> Evidence:
        recorder = self._recorder
        is_first = is_first or recorder.action is None
        action = None if is_first else detached(recorder.action)
        reward = None if is_first else self._simulation.reward_as_float(recorder.reward)
        return self._evidence(Percept(action, recorder.observation, reward), recorder.info)

    def _evidence(self, percept: Percept, info: Info) -> Evidence:
        percept = percept._replace(observation=detached(percept.observation))
        return Evidence(percept, self._simulation.legality.listed_by(info))

    def _begin(self, first: Evidence | None) -> None:
        self._tracker.begin(first)
        self._root, self._episodes = None, self._episodes + 1

    def _add(self, evidence: Evidence) -> None:
        self._tracker.add(evidence)
        self._root = None

    # The episode.

    def steps_left(self) -> int | None:
        limit = self._chain.time_limit()
        return limit and limit - self._tracker.steps if self._is_told else super().steps_left()

    def is_over(self) -> bool:
        if self._is_told:
            return (left := self.steps_left()) is not None and left <= 0
        return super().is_over()

    def is_outdated(self) -> bool:
        return False

    def episode(self) -> int:
        return self._episodes

    # The belief.

    def prepare(self, budget: Cost, rng: np.random.Generator) -> Cost:
        self._update(budget, rng)
        return self._tracker.take_cost()

    def belief(self, budget: Cost, rng: np.random.Generator) -> Belief:
        self._update(budget, rng)
        return Belief(self._simulation, self._tracker.filter.states, self._tracker.filter.is_lost)

    def state(self, mask: object = None) -> RootHistory:
        """Return the belief as a root, which offers the actions that are legal in all particles."""
        assert self._tracker.latest is not None
        simulation, states = self._simulation, self._tracker.filter.states
        observation = self._tracker.latest.percept.observation
        if mask is not None and not simulation.legality.draws:
            allowed = set(self.actions.allowed_by(mask))
            states = [each for each in states if allowed <= set(each.actions or ())] or states
        elif self._root:
            return self._root
        for each in states:
            each.observation = observation
        if self._has_model:  # Compiled code asks the first particle for the root's actions.
            alike = [each for each in states if each.actions == states[0].actions]
            self._root = RootHistory(simulation.read(alike, "state"), self._base.observe)
        else:
            actions = None if simulation.legality.draws else _legal_in_all(states)
            self._root = RootHistory(states, operator.attrgetter("observation"), actions)
        return self._root

    def observe(self, state: State) -> object:
        return self._base.observe(hidden_part(state)) if self._has_model else state.observation

    def run_search(self, seed: int, search: Callable[[], Decision]) -> Decision:
        return search() if self._has_model else self._simulation.run_on_particles(seed, search)

    def _update(self, budget: Cost, rng: np.random.Generator) -> None:
        if self._tracker.latest is None:
            raise reset_needed() if self._chain.awaits_first_reset() else ValueError(_UNSEEN_START)
        self._tracker.update(budget, rng)

    def _simulation_of(
        self, options: AgentOptions, hooks: Hooks | None
    ) -> tuple[EnvSimulation, Validation]:
        """Copy the environment, by its own hooks only if need be: they may leave out its reset."""
        chain = self._chain
        setup = CloneSetup(options, hooks, chain.omitted, chain.renders)
        legality = legality_of(self.actions, chain.all_layers, options.legal_actions)
        simulation = EnvSimulation(PersistentClone(chain.all_layers, setup), legality)
        if simulation.two_player:
            raise ValueError(
                "With full_state=False, an environment that plays both sides must be make_env's, "
                "with no clone, hook or wrapper that changes the game. Or give it an opponent."
            )
        try:
            validation = validate(simulation)
        except CannotCloneError:
            if hooks or not own_hooks(chain.base):
                raise
            return self._simulation_of(options, own_hooks(chain.base))
        simulation.copy_environment()
        return simulation, validation


def _legal_in_all(states: list[ClonedState]) -> Sequence[Action] | None:
    """Return the actions that all states allow, or else the first one's."""
    first = states[0].actions
    others = {id(each.actions): each.actions for each in states if each.actions != first}
    allowed = [set(each or ()) for each in others.values()]
    if not allowed:
        return first
    return [action for action in first or () if all(action in each for each in allowed)] or first
