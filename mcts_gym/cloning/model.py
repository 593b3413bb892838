"""The model through which a planner samples a clone."""

import copy
import functools
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from numbers import Real
from typing import Any

import numpy as np

from mcts_gym.cloning.clone import Clone
from mcts_gym.cloning.containment.patches import Result
from mcts_gym.cloning.containment.scope import is_simulating
from mcts_gym.cloning.errors import RefusalError
from mcts_gym.cloning.legality import Legality
from mcts_gym.cloning.objects.assembler import detached
from mcts_gym.cloning.snapshots.working_copy import EnvSnapshot, MemoryMeter
from mcts_gym.envs.game import GameEnv, plays_all_seats
from mcts_gym.gym_tools.actions import ActionProduct
from mcts_gym.gym_tools.recorder import Info, StepResult
from mcts_gym.jit.states import stable_hash
from mcts_gym.model.description import describe
from mcts_gym.model.protocol import Action, Stretch

_NUMBERS = frozenset({float, int, np.float64})


class ClonedState:
    """A state of a cloned environment. Evaluators and policies can read its `observation`."""

    __slots__ = ("_hash", "actions", "observation", "player", "saved", "snapshot")

    def __init__(self, observation: Any, actions: Sequence[Action] | None, player: int = 0) -> None:
        self.observation, self.actions, self.player = observation, actions, player
        self.snapshot: Hashable = None
        self._hash = 0

    def attach_snapshot(self, saved: EnvSnapshot) -> "ClonedState":
        """Make this a state that can be compared and gone back to."""
        self.saved, self.snapshot, self._hash = saved, saved.key, hash(saved.key)
        # Environments reuse their buffers, and restoring writes into them.
        self.observation = detached(self.observation, saved.working.global_ids)
        return self

    def holding(self, state: Hashable) -> "ClonedState":
        """Make this stand for a state of a model, which needs no other snapshot."""
        self.snapshot, self._hash = state, hash(state)
        return self

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if type(other) is not ClonedState or self._hash != other._hash:
            return False
        if self.snapshot is not other.snapshot:
            if self.snapshot != other.snapshot:
                return False
            self.snapshot = other.snapshot  # A search will compare the same two again.
        return self.actions is other.actions or self.actions == other.actions

    def fingerprint(self) -> int:
        """Return a hash that is the same in every process. `stable_hash` asks for it."""
        return stable_hash(self.snapshot)

    def __repr__(self) -> str:
        with np.printoptions(precision=3, threshold=12, edgeitems=2, linewidth=200):
            return f"<{' '.join(str(self.observation).split())}>"


Step = tuple[ClonedState, float, bool]


class ClonedModel(ABC):
    """A model whose steps are played on a clone.

    It restores a snapshot only when a step does not follow on from the last one. It sets `is_full`
    once the states of a search take `max_bytes`, and the planner then stops.
    """

    two_player: bool
    is_trusted = True  # A clone has checks of its own, and its rollouts reuse their states.
    root: ClonedState  # The latest `current_state`.
    first_info: Info | None = None  # What the reset in the latest `start` returned.
    has_hidden_randomness = True  # Until `validate` has found no source of it.

    def __init__(self, clone: Clone, legality: Legality) -> None:
        options = clone.setup.options
        self.clone, self.legality, self.name = clone, legality, clone.name
        self.resample, self._max_bytes, self.is_full = options.resample, options.max_bytes, False
        self._is_discrete = legality.actions.is_discrete
        self.first_action = int(legality.actions.space.start) if self._is_discrete else 0
        self._present: ClonedState | None = None
        self._rng: np.random.Generator | None = None
        self._memory = MemoryMeter(self._max_bytes)

    def over(self, clone: Clone) -> "ClonedModel":
        """Return this model on another clone and with no `resample`, for checks to use."""
        other = copy.copy(self)
        other.clone, other.resample, other._present = clone, None, None
        return other

    @property
    def sample_action(self) -> Callable[[ClonedState, np.random.Generator], Action] | None:
        return self._draw_action if self.legality.draws else None

    @property
    def shows_all_draws(self) -> bool:
        # A `RandomState` can give a normal number that it drew in an earlier step.
        return not (self.has_hidden_randomness or self.clone.generators.is_legacy_held)

    @property
    def room_for_states(self) -> float:
        return self._memory.room

    @property
    def action_size(self) -> int | None:
        """The number of entries in an action, or None where a rule ties them together."""
        return len(self.legality.actions.ranges) if self.legality.has_independent_entries else None

    def action_from(self, state: ClonedState, shares: Sequence[float]) -> Action:
        """Return the action whose entries, scaled to run from 0 to 1, are `shares`."""
        among = state.actions if type(state.actions) is ActionProduct else None
        return self.legality.actions.from_normalised(shares, among)

    def player(self, state: ClonedState) -> int:
        return state.player

    def legal_actions(self, state: ClonedState) -> Sequence[Action]:
        if state.actions is None:
            raise ValueError("These actions cannot be listed; sample_action draws one.")
        return state.actions

    def sample(self, state: ClonedState, action: Action, rng: np.random.Generator) -> Step:
        clone = self.clone
        if not clone.is_running:
            return self.on_clone(functools.partial(self.sample, state, action, rng))
        result = self.sample_in_playout(state, action, rng)
        if result[2] and clone.is_optimistic:  # No planner goes on from there.
            return result
        saved = clone.snapshot()
        result[0].attach_snapshot(saved)
        self._memory.interval -= 1
        if self._memory.interval < 0 and clone.is_optimistic:
            self.is_full = self._memory.is_full(saved, result[0].observation, result[0].actions)
        return result

    def sample_in_playout(
        self, state: ClonedState, action: Action, rng: np.random.Generator
    ) -> Step:
        """Do as `sample` does with no snapshot: the state lasts only until the next call."""
        if state is not self._present or rng is not self._rng:
            if not self.clone.is_running:
                return self.sample(state, action, rng)
            self._go_to(state, rng)
        self._present = None
        result = self.play(action)
        self._present = result[0]
        return result

    def play(self, action: Action, is_as_given: bool = False) -> Step:
        """Step the clone from wherever it is. `is_as_given` marks an environment's action."""
        containment = self.clone.containment
        if containment.needs_sandbox and not is_simulating():
            return containment.step(self.play, action, is_as_given)
        containment.is_stepping = True  # As `containment.step` does, but this is quicker.
        # Another player's moves were listed with the hand that they hold, so it must stay theirs.
        if self.resample is not None and (not self.two_player or self._is_roots_turn()):
            self.resample(self.clone.working.base, self.clone.generators.generator)
        if not (self._is_discrete or is_as_given):
            action = self.legality.actions.to_env(action)
        result = self._step(action)
        containment.is_stepping = False
        return result

    def start(self, seed: int | None, keeps_generator: bool = False) -> ClonedState:
        """Reset the clone, as a trial does, and return its first state."""
        reset = functools.partial(self.clone.containment.step, self._reset, seed)
        return self.clone.generators.run_patched_in(reset) if keeps_generator else reset()

    def random_action(self, state: ClonedState, rng: np.random.Generator) -> Action:
        """Draw a legal action in a state that the clone is in, or has a snapshot of."""
        if state.snapshot is not None and self.legality.draws:
            return self._draw_action(state, rng)
        return self.legality.draw(self.clone.working.layers, state.actions, rng)

    @abstractmethod
    def describe(self, observation: object = None, info: Info | None = None) -> ClonedState:
        """Return the clone's present state, with no snapshot, given what its step returned."""

    def current_state(self, observation: object = None, info: Info | None = None) -> ClonedState:
        """Copy the real environment, and return its present state."""

        def capture() -> ClonedState:
            self._present = self._rng = None
            self._memory, self.is_full = MemoryMeter(self._max_bytes), False
            self.clone.enter(self.clone.copy())
            # Describe first, as after a step: listing actions may fill a cache that step needs.
            described = self.clone.containment.step(self.describe, observation, info)
            self.root = described.attach_snapshot(self.clone.snapshot())
            return self.root

        return self.on_clone(capture)

    def simulating(self, seed: int, work: Callable[[], Result]) -> Result:
        """Run a search that begins with `current_state`. It may be started again."""
        try:
            return self.clone.run_optimistic(seed, work)
        finally:
            self._present, self.is_full = None, False

    def on_clone(self, work: Callable[[], Result]) -> Result:
        """Run work on the clone, as part of a search if one is under way, or else checked."""
        if self.clone.is_running:
            return work()

        def standalone() -> Result:
            self._present = self._rng = None
            try:
                return work()
            finally:
                self._present = None

        return self.clone.run_checked(standalone)

    @abstractmethod
    def _reset(self, seed: int | None) -> ClonedState: ...

    @abstractmethod
    def _step(self, action: object) -> Step: ...

    @abstractmethod
    def _mover(self) -> int:
        """Return who is to move in the clone's present state."""

    def _is_roots_turn(self) -> bool:
        return not hasattr(self, "root") or self._mover() == self.root.player

    def _go_to(self, state: ClonedState, rng: np.random.Generator | None) -> None:
        if rng is not self._rng and rng is not None:
            self._rng = rng
            self.clone.generators.use(rng)
        if state is not self._present:
            state.saved, self._present = self.clone.restore(state.saved), state

    def _draw_action(self, state: ClonedState, rng: np.random.Generator) -> Action:
        if not self.legality.needs_state_to_draw:
            return self.legality.draw([], state.actions, rng)

        def draw() -> Action:
            self._go_to(state, None)
            return self.legality.draw(self.clone.working.layers, state.actions, rng)

        return self.on_clone(draw)


class EnvModel(ClonedModel):
    """A cloned Gymnasium environment. Truncation ends an episode, as no reward can follow."""

    def __init__(self, clone: Clone, legality: Legality) -> None:
        super().__init__(clone, legality)
        base = clone.sources[-1]
        self.two_player = isinstance(base, GameEnv) and base.opponent is None
        if plays_all_seats(base) and describe(base.model).pays_each_player:
            raise RefusalError(
                "This environment plays all seats of a game that pays each player, so it is "
                "planned in its model. Give it an opponent, or drop clone, the hooks and any "
                "wrapper that changes the game."
            )
        self.reward_sign = -1.0 if self.two_player and base.seat else 1.0
        # Most steps need not ask what is legal, or who is to move.
        self._is_plain = legality.is_all_unless_masked and not self.two_player
        self._listed, self._to_env = legality.actions.listed, legality.actions.to_env

    @functools.cached_property
    def _takes_seed(self) -> bool:
        return _takes_seed(self.clone.working.layers[0].reset)

    def _reset(self, seed: int | None) -> ClonedState:
        working = self.clone.working
        try:
            result = working.top.reset(seed=seed) if self._takes_seed else working.top.reset()
        except TypeError as error:
            if _takes_seed(working.base.reset) or "unexpected keyword argument" not in str(error):
                raise
            raise RefusalError(
                f"{self.name}.reset follows the old Gym API, which its wrappers cannot call. Make "
                "it reset(self, *, seed=None, options=None), returning (observation, info)."
            ) from None
        is_pair = isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], dict)
        observation, self.first_info = result if is_pair else (result, {})
        return self.describe(observation, self.first_info)

    def describe(self, observation: object = None, info: Info | None = None) -> ClonedState:
        actions = self.legality.legal(self.clone.working.layers, observation, info)
        return ClonedState(observation, actions, self._mover() if self.two_player else 0)

    def _mover(self) -> int:
        base = self.clone.working.base
        return int(base.model.player(base.state))

    def sample_in_playout(
        self, state: ClonedState, action: Action, rng: np.random.Generator
    ) -> Step:
        """Take a short cut where nothing has to be done around the step, as is usual."""
        clone = self.clone
        containment = clone.containment
        is_usual = self._is_plain and self.resample is None and not containment.needs_sandbox
        if not (is_usual and rng is self._rng and clone.is_optimistic):
            return super().sample_in_playout(state, action, rng)
        if state is not self._present:
            self._go_to(state, None)
        self._present, containment.is_stepping = None, True
        result = clone.working.top.step(action if self._is_discrete else self._to_env(action))
        step = self._as_step(result, state if state.snapshot is None else None)
        self._present, containment.is_stepping = step[0], False
        return step

    @property
    def play_steps(self) -> Callable[..., Stretch] | None:
        """`_play_steps`, if nothing has to be done between steps."""
        legality, clone = self.legality, self.clone
        if self.resample or clone.containment.needs_sandbox or not clone.is_optimistic:
            return None
        is_unmasked = self._is_plain and not legality.has_seen_step_mask
        return self._play_steps if is_unmasked and legality.actions.converts_rows else None

    def _play_steps(
        self, state: ClonedState, steps: np.ndarray, discount: float, rng: np.random.Generator
    ) -> Stretch:
        if state.actions is not self._listed:
            return 0.0, 1.0, 0, state, False
        self._go_to(state, rng)
        clone, total, weight, taken = self.clone, 0.0, 1.0, 0
        step, self._present, clone.containment.is_stepping = clone.working.top.step, None, True
        for action in self.legality.actions.rows_to_env(steps):
            observation, reward, terminated, truncated, info = result = step(action)
            total += weight * (reward if type(reward) in _NUMBERS else self.reward_as_float(reward))
            weight, taken = weight * discount, taken + 1
            if terminated or truncated or (info and "action_mask" in info):
                break
            if isinstance(observation, dict) and "action_mask" in observation:
                break
        self._present, _, has_ended = self._as_step(result, None)
        clone.containment.is_stepping = False
        return float(total), weight, taken, self._present, has_ended

    def _step(self, action: object) -> Step:
        return self._as_step(self.clone.working.top.step(action), None)

    def _as_step(self, result: StepResult, spent: ClonedState | None) -> Step:
        """Read what `step` returned. A state that is `spent` may be used again for the new one."""
        observation, reward, terminated, truncated, info = result
        if type(reward) not in _NUMBERS:
            reward = self.reward_as_float(reward)
        if terminated or truncated:
            return ClonedState(observation, ()), self.reward_sign * reward, True
        has_mask = (info and "action_mask" in info) or (
            isinstance(observation, dict) and "action_mask" in observation
        )
        if has_mask or not self._is_plain:
            state = self.describe(observation, info)
            return state, self.reward_sign * reward, self.legality.draws and state.actions == ()
        if spent is None or spent.actions is not self._listed:
            return ClonedState(observation, self._listed), 1.0 * reward, False
        spent.observation = observation
        return spent, 1.0 * reward, False

    def reward_as_float(self, reward: Any) -> float:
        if isinstance(reward, Real):
            return float(reward)
        try:
            return float(reward.item() if hasattr(reward, "item") else np.asarray(reward).item())
        except (TypeError, ValueError, RuntimeError):
            raise RefusalError(
                f"{self.name}'s reward is {reward!r}, but a planner needs one number. Make it "
                "one with a wrapper: TransformReward, or MO-Gymnasium's LinearReward."
            ) from None


def _takes_seed(reset: Callable[..., object]) -> bool:
    parameters = inspect.signature(reset).parameters.values()
    return any(each.name == "seed" or each.kind is each.VAR_KEYWORD for each in parameters)
