"""ICEM's use of a rollout policy: it proposes a sequence, and the best one found must beat it."""

from typing import NamedTuple

import numpy as np

from mcts_gym.guidance.heuristics import Heuristics, RolloutPolicy
from mcts_gym.model.protocol import Action, State
from mcts_gym.model.simulator import STEPS
from mcts_gym.planners.sequences.playing import decoder_for
from mcts_gym.runtime.engine import Engine
from mcts_gym.runtime.python_simulator import PythonSimulator

_HALVINGS = 24  # Enough for single precision.


class Played(NamedTuple):
    """An episode of a sequence and then the policy."""

    states: list[State]
    actions: list[Action]
    rewards: list[float]

    def total(self, discount: float) -> float:
        return float(self.rewards @ discount ** np.arange(len(self.rewards)))


class PolicyPlayer:
    """Plays a policy from the root, in Python, with the same random numbers each time.

    The engine's budget pays for its steps.
    """

    def __init__(self, engine: Engine, policy: RolloutPolicy, rng: np.random.Generator) -> None:
        self._engine, heuristics = engine, Heuristics(rollout_policy=policy)
        self._sim = PythonSimulator(
            engine.description, engine.root, rng, heuristics, engine.sim.steps_left
        )

    def play(self, steps: int, sequence: np.ndarray | None = None) -> Played:
        """Play so many steps: those of a sequence, if one is given, and then the policy's."""
        sim, state, played = self._sim, self._engine.root, Played([], [], [])
        sim.seed_simulation(0)
        while (depth := len(played.actions)) < steps and (count := sim.action_count(state)):
            if sequence is not None and depth < len(sequence):
                action = self._decoded(state, count, sequence[depth].tolist())
            else:
                action = sim.rollout_action(state, sim.rollout_u32())[1]
            after, reward, terminated = sim.step(state, action)
            for column, value in zip(played, (state, action, reward), strict=True):
                column.append(value)
            if terminated:
                break
            state = after
        self._engine.sim.meter[STEPS] += len(played.actions)
        return played

    def as_sequence(self, played: Played, length: int, size: int) -> np.ndarray:
        """Return an episode's first actions in their normalised form."""
        steps = list(zip(played.states, played.actions, strict=True))[:length]
        if self._engine.description.samples_actions:
            return np.array([self._normalised(state, action, size) for state, action in steps])
        return np.array([[self._position(state, action)] for state, action in steps])

    def _decoded(self, state: State, count: int, step: list[float]) -> Action:
        engine = self._engine
        if engine.description.samples_actions or not engine.compiled:
            return decoder_for(engine).action(self._sim, state, count, step)
        action = engine.sim.action_at(
            engine.kernel_state(state), min(int(step[0] * count), count - 1)
        )
        return engine.model_action(action)

    def _position(self, state: State, action: Action) -> float:
        """Return an action's place in the engine's order, which compiled rules need not sort."""
        sim, count = self._engine.sim, self._sim.action_count(state)
        state = self._engine.kernel_state(state)
        return (next(at for at in range(count) if sim.action_at(state, at) == action) + 0.5) / count

    def _normalised(self, state: State, action: Action, size: int) -> np.ndarray:
        """Normalise an action by bisection, since an entry always grows with its number."""
        entries, low, high = np.ravel(action), np.zeros(size), np.ones(size)
        if entries.shape != (size,) or entries.dtype.kind not in "fiub":
            raise ValueError(
                f"The rollout policy chose {action!r}, but ICEM steers {size} number(s) of an "
                "action. Return an action of the space, and give a model a Box as its "
                "action_space."
            )
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            is_short = np.ravel(self._sim.action_from(state, middle.tolist())) < entries
            low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
        return high
