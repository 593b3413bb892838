"""Playing sequences from the root. Each step is a normalised action: numbers from 0 to 1."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from mcts_gym.jit import jitable
from mcts_gym.model.protocol import Action, State
from mcts_gym.model.simulator import (
    SIMULATIONS,
    STEP_LIMIT,
    STEPS,
    Column,
    ContinuousSimulator,
    Simulator,
)
from mcts_gym.planners.base import Estimate, decision_from
from mcts_gym.planners.sequences.iterations import Iterations
from mcts_gym.runtime.batch_evaluator import BatchEvaluator
from mcts_gym.runtime.budget import may_continue
from mcts_gym.runtime.decision import Decision
from mcts_gym.runtime.engine import Engine
from mcts_gym.runtime.tables import States


@jitable
class ListDecoder(NamedTuple):
    """Reads a step as a position in the list of legal actions, so no sequence can be illegal."""

    def action(self, sim: Simulator, state: State, count: int, step: Sequence[float]) -> Action:
        index = int(step[0] * count)
        return sim.action_at(state, index if index < count else count - 1)


@jitable
class SpaceDecoder(NamedTuple):
    """Reads a step as the position of each entry of a continuous action in its range."""

    def action(
        self, sim: ContinuousSimulator, state: State, count: int, step: Sequence[float]
    ) -> Action:
        return sim.action_from(state, step)


Decoder = ListDecoder | SpaceDecoder


def decoder_for(engine: Engine) -> Decoder:
    return SpaceDecoder() if engine.description.samples_actions else ListDecoder()


class SequenceBatch(NamedTuple):
    """Sequences to run `samples` times each. The n-th runs of all have common random numbers."""

    decoder: Decoder
    sequences: Column[Sequence[Sequence[float]]]
    samples: int
    discount: float
    rewards: np.ndarray  # By run and step, discounted, with the evaluator's value last.
    lengths: np.ndarray  # Each run's steps that did not end the episode.
    ends: Column[State]  # Each run's last state if a network values them together, else one row.
    first_run: int  # Each run is a simulation, and this many came before the batch.


def play_batch(sim: ContinuousSimulator, batch: SequenceBatch) -> None:
    meter = sim.meter
    while may_continue(meter) and meter[SIMULATIONS] < batch.first_run + len(batch.lengths):
        # A run that the budget cuts short is good only when there is nothing else.
        if play(sim, batch, meter[SIMULATIONS] - batch.first_run) or meter[SIMULATIONS] == 0:
            meter[SIMULATIONS] += 1


@jitable
def play(sim: ContinuousSimulator, batch: SequenceBatch, run: int) -> bool:
    """Play one run, and return False if the budget cuts it short."""
    sequence, rewards = batch.sequences[run // batch.samples], batch.rewards[run]
    sim.seed_simulation(run % batch.samples)
    state, weight, length = sim.root, 1.0, 0
    count, meter, end = sim.action_count(state), sim.meter, len(sequence)
    decoder, discount = batch.decoder, batch.discount
    while length < end and count > 0:
        if meter[STEPS] >= meter[STEP_LIMIT]:
            return False
        action = decoder.action(sim, state, count, sequence[length])
        state, reward, terminated = sim.rollout_step(state, action)
        rewards[length], weight = weight * reward, weight * discount
        count = 0 if terminated else sim.action_count(state)
        length += count > 0
    batch.lengths[run] = length
    if count > 0:
        sim.store(batch.ends, run % len(batch.ends), state)
        rewards[length] = weight * sim.evaluate(state, length)
    return True


class SequencePlayer:
    """Plays the iterations' sequences on an engine, each `samples` times."""

    def __init__(
        self, engine: Engine, iterations: Iterations, samples: int, discount: float, is_timed: bool
    ) -> None:
        self._engine, self._iterations, self._is_timed = engine, iterations, is_timed
        self._samples, self._discount = samples, discount
        evaluator = engine.heuristics.batched().get("evaluator")
        self._batched_evaluator = BatchEvaluator(evaluator.network, engine) if evaluator else None
        self._start_batch()

    def run_slice(self) -> None:
        if self._runs_played() == len(self._batch.lengths):
            self._learn()
            self._iterations.advance()
            self._start_batch()
        self._engine.run(play_batch, self._engine.sim, self._batch)
        if self._is_timed:  # Otherwise batches must not depend on where slices end.
            self._value_ends()

    def decide(self, stopped_by: str) -> Decision:
        self._learn()
        sim, elites = cast(ContinuousSimulator, self._engine.sim), self._iterations.learnt.elites
        count, first_steps = sim.action_count(sim.root), elites.sequences[:, 0].tolist()
        decoded = (self._batch.decoder.action(sim, sim.root, count, step) for step in first_steps)
        actions = [self._engine.model_action(action) for action in decoded]
        estimates = [
            Estimate(action, float(elites.returns[actions.index(action)]), visits)
            for action, visits in Counter(actions).items()
        ]
        return decision_from(estimates, estimates[0], [sim.meter], stopped_by)

    def _runs_played(self) -> int:
        return int(self._engine.sim.meter[SIMULATIONS]) - self._batch.first_run

    def _start_batch(self) -> None:
        engine, sequences = self._engine, self._iterations.sequences
        runs, self._valued = len(sequences) * self._samples, 0
        self._batch = SequenceBatch(
            decoder=decoder_for(engine),
            sequences=engine.as_column(sequences),
            samples=self._samples,
            discount=self._discount,
            rewards=np.zeros((runs, sequences.shape[1] + 1)),
            lengths=np.zeros(runs, np.int64),
            ends=engine.column(States, runs if self._batched_evaluator else 1),
            first_run=int(engine.sim.meter[SIMULATIONS]),
        )

    def _learn(self) -> None:
        """Refit to the sequences that have had all their runs, or to the first if there is none."""
        played, has_elites = self._runs_played(), len(self._iterations.learnt.elites.returns) > 0
        samples = self._samples if has_elites else min(self._samples, played)
        if (count := played // samples) > 0:
            self._value_ends()
            returns = self._batch.rewards[: count * samples].sum(axis=1)
            self._iterations.learn(returns.reshape(count, samples).mean(axis=1))

    def _value_ends(self) -> None:
        """Have a batched network value the ends of the latest runs, which the kernel took for 0."""
        batch, length = self._batch, self._iterations.sequences.shape[1]
        first, self._valued = self._valued, self._runs_played()
        if self._batched_evaluator and length < self._engine.sim.steps_left:
            rows = first + np.flatnonzero(batch.lengths[first : self._valued] == length)
            values, _ = self._batched_evaluator(batch.ends, rows)
            batch.rewards[rows, length] = self._discount**length * values
