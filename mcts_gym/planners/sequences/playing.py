"""Playing sequences from the root. Each step is a normalised action: numbers from 0 to 1."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mcts_gym.guidance.heuristics import Heuristics, RolloutPolicy
from mcts_gym.jit import jitable
from mcts_gym.model.protocol import Action, State
from mcts_gym.model.simulator import SIMULATIONS, STEPS, Column, ContinuousSimulator, Simulator
from mcts_gym.planners.features import Features
from mcts_gym.runtime.budget import may_continue, out_of_steps
from mcts_gym.runtime.engine import Engine
from mcts_gym.runtime.python_simulator import PythonSimulator

_HALVINGS = 24  # Enough for single precision.


@jitable
class ListDecoder(NamedTuple):
    """Reads a step as a position in the list of legal actions, so no sequence can be illegal."""

    def action(self, sim: Simulator, state: State, count: int, step: Sequence[float]) -> Action:
        return sim.action_at(state, min(int(step[0] * count), count - 1))


@jitable
class SpaceDecoder(NamedTuple):
    """Reads a step as the position of each entry of a continuous action in its range."""

    def action(
        self, sim: ContinuousSimulator, state: State, count: int, step: Sequence[float]
    ) -> Action:
        return sim.action_from(state, step)


class Runs(NamedTuple):
    """A row for each time that a sequence is played."""

    rewards: np.ndarray  # By step, discounted, with the evaluator's value last.
    lengths: np.ndarray  # The steps that did not end the episode.
    last_floats: np.ndarray  # Those of the last state.


class SequenceBatch(NamedTuple):
    """Sequences to run `samples` times each. The n-th runs of all have common random numbers."""

    decoder: ListDecoder | SpaceDecoder
    features: Features
    sequences: Column[Sequence[Sequence[float]]]
    samples: int
    discount: float
    runs: Runs
    ends: Column[State]  # Each run's last state if a network values them together, else one row.
    first_run: int  # Each run is a simulation, and this many came before the batch.


def play_batch(sim: ContinuousSimulator, batch: SequenceBatch) -> None:
    meter = sim.meter
    while may_continue(meter) and meter[SIMULATIONS] < batch.first_run + len(batch.runs.lengths):
        # A run that the budget cuts short is good only when there is nothing else.
        if play(sim, batch, meter[SIMULATIONS] - batch.first_run) or meter[SIMULATIONS] == 0:
            meter[SIMULATIONS] += 1


@jitable
def play(sim: ContinuousSimulator, batch: SequenceBatch, run: int) -> bool:
    """Play one run, and return False if the budget cuts it short."""
    sequence, rewards = batch.sequences[run // batch.samples], batch.runs.rewards[run]
    sim.seed_simulation(run % batch.samples)
    state, weight, length = sim.root, 1.0, 0
    count = sim.action_count(state)
    while length < len(sequence) and count > 0:
        if out_of_steps(sim.meter):
            return False
        action = batch.decoder.action(sim, state, count, sequence[length])
        state, reward, terminated = sim.rollout_step(state, action)
        rewards[length], weight = weight * reward, weight * batch.discount
        count = 0 if terminated else sim.action_count(state)
        length += count > 0
    batch.runs.lengths[run] = length
    batch.features.read(sim, state, batch.runs.last_floats[run])
    if count > 0:
        sim.store(batch.ends, run % len(batch.ends), state)
        rewards[length] = weight * sim.evaluate(state, length)
    return True


def policy_sequence(
    engine: Engine, policy: RolloutPolicy, length: int, size: int, rng: np.random.Generator
) -> np.ndarray:
    """Return a policy's own play from the root as a sequence. The engine's budget pays for it."""
    description, state = engine.description, engine.root
    rows: list[np.ndarray | list[float]] = []
    heuristics = Heuristics(rollout_policy=policy)
    sim = PythonSimulator(description, state, rng, heuristics, engine.sim.steps_left)
    while len(rows) < length:
        count, action = sim.rollout_action(state, sim.rollout_u32())
        if count == 0:
            break
        if description.samples_actions:
            rows.append(_normalised(sim, state, action, size))
        else:
            rows.append([(_index_of(engine, state, action, count) + 0.5) / count])
        state, _, terminated = sim.step(state, action)
        if terminated:
            break
    engine.sim.meter[STEPS] += sim.meter[STEPS]
    return np.array(rows)


def _index_of(engine: Engine, state: State, action: Action, count: int) -> int:
    """Return an action's index in the engine's order, which compiled rules need not have sorted."""
    state = engine.kernel_state(state)
    return next(at for at in range(count) if engine.sim.action_at(state, at) == action)


def _normalised(sim: PythonSimulator, state: State, action: Action, size: int) -> np.ndarray:
    """Normalise an action by bisection, since in any space an entry grows with its number."""
    entries, low, high = np.ravel(action), np.zeros(size), np.ones(size)
    if entries.shape != (size,) or entries.dtype.kind not in "fiub":
        raise ValueError(
            f"The rollout policy chose {action!r}, but ICEM steers {size} number(s) of an action. "
            "Return an action of the space, and give a model a Box as its action_space."
        )
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        is_short = np.ravel(sim.action_from(state, middle.tolist())) < entries
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return high
