"""Playing sequences from the root. Each step is a normalised action: numbers from 0 to 1."""

import functools
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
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
from mcts_gym.runtime.batch_player import BatchPlayer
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


def blank_actions(engine: Engine, runs: int, length: int) -> np.ndarray:
    """Return rows in which a kernel can note its actions. In Python, they are None until then."""
    return (
        np.zeros((runs, length), np.int64) if engine.compiled else np.empty((runs, length), object)
    )


def noted_actions(
    engine: Engine, noted: np.ndarray, decode: Callable[[int], Action]
) -> Iterator[Action]:
    """Return a row's actions as the model's user would write them.

    Not noted are a compiled model's continuous actions, and those that a clone played ahead. These
    are the same in every state, so `decode` can find them at the root, from their place in the row.
    """
    is_noted = not (engine.compiled and engine.description.samples_actions)
    for at, action in enumerate(noted.tolist()):
        yield engine.model_action(action if is_noted and action is not None else decode(at))


class Runs(NamedTuple):
    """A batch of runs of some sequences. Runs with the same seed have common random numbers."""

    sequence: np.ndarray  # Which of the sequences each one plays.
    seed: np.ndarray
    returns: np.ndarray
    steps: np.ndarray
    actions: np.ndarray  # Those that were taken. See `blank_actions`.


class SequenceBatch(NamedTuple):
    """What the kernel needs to play some `Runs`."""

    decoder: Decoder
    sequences: np.ndarray
    runs: Runs
    discount: float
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
    sequence = batch.sequences[batch.runs.sequence[run]]
    sim.seed_simulation(int(batch.runs.seed[run]))
    decoder, discount, meter, end = batch.decoder, batch.discount, sim.meter, len(sequence)
    actions, steps_before = batch.runs.actions[run], meter[STEPS]
    total, weight, length, state, has_ended = sim.play_ahead(sim.root, sequence, discount)
    count = 0 if has_ended else sim.action_count(state)
    length -= count == 0
    while length < end and count > 0 and meter[STEPS] < meter[STEP_LIMIT]:
        action = actions[length] = decoder.action(sim, state, count, sequence[length])
        state, reward, terminated = sim.rollout_step(state, action)
        total, weight = total + weight * reward, weight * discount
        count = 0 if terminated else sim.action_count(state)
        length += count > 0
    if length == end:
        sim.store(batch.ends, run % len(batch.ends), state)
        total += weight * sim.evaluate(state, length)
    batch.lengths[run], batch.runs.returns[run] = length, total
    batch.runs.steps[run] = min(meter[STEPS] - steps_before, length + 1, end)
    return length == end or count == 0


class RunPlayer:
    """The `BatchPlayer` of `Runs`, whose context is the sequences."""

    def __init__(self, engine: Engine, discount: float, is_timed: bool) -> None:
        self._engine, self._discount, self._is_timed = engine, discount, is_timed
        evaluator, self.meter = engine.heuristics.batched().get("evaluator"), engine.sim.meter
        self._batched_evaluator = BatchEvaluator(evaluator.network, engine) if evaluator else None

    def start(self, batch: Runs, context: np.ndarray) -> None:
        engine, count, self._valued = self._engine, len(batch.seed), 0
        self._batch = SequenceBatch(
            decoder=decoder_for(engine),
            sequences=np.ascontiguousarray(context),
            runs=batch,
            discount=self._discount,
            lengths=np.zeros(count, np.int64),
            ends=engine.column(States, count if self._batched_evaluator else 1),
            first_run=int(self.meter[SIMULATIONS]),
        )
        self._length = context.shape[1]

    def run_slice(self) -> None:
        self._engine.run(play_batch, self._engine.sim, self._batch)
        if self._is_timed:  # Otherwise batches must not depend on where slices end.
            self.finish()

    def finish(self) -> None:
        """Have a batched network value the ends of the latest runs, which the kernel took for 0."""
        batch, length = self._batch, self._length
        first, self._valued = self._valued, int(self.meter[SIMULATIONS]) - batch.first_run
        if self._batched_evaluator and length < self._engine.sim.steps_left:
            rows = first + np.flatnonzero(batch.lengths[first : self._valued] == length)
            values, _ = self._batched_evaluator(batch.ends, rows)
            batch.runs.returns[rows] += self._discount**length * values


class SequencePlayer:
    """Has each iteration's sequences played `samples` times, and learns from their returns."""

    def __init__(
        self, engine: Engine, player: BatchPlayer, iterations: Iterations, samples: int
    ) -> None:
        self._engine, self._player = engine, player
        self._iterations, self._samples = iterations, samples
        self._start_batch()

    def run_slice(self) -> None:
        if self._runs_played() == len(self._runs.seed):
            self._learn()
            self._iterations.advance()
            self._start_batch()
        self._player.run_slice()

    def decide(self, stopped_by: str) -> Decision:
        self._learn()
        sim, elites = cast(ContinuousSimulator, self._engine.sim), self._iterations.learnt.elites
        count, first_steps = sim.action_count(sim.root), elites.sequences[:, 0].tolist()
        decoder = decoder_for(self._engine)
        decode = functools.partial(decoder.action, sim, sim.root, count)
        actions = [self._engine.model_action(decode(step)) for step in first_steps]
        estimates = [
            Estimate(action, float(elites.returns[actions.index(action)]), visits)
            for action, visits in Counter(actions).items()
        ]
        best = elites.sequences[0].tolist()
        _, *later = noted_actions(self._engine, self._best_actions, lambda at: decode(best[at]))
        return decision_from(estimates, estimates[0], [sim.meter], stopped_by, later)

    def _runs_played(self) -> int:
        return int(self._player.meter[SIMULATIONS]) - self._first_run

    def _start_batch(self) -> None:
        sequences = self._iterations.sequences
        count = len(sequences) * self._samples
        self._first_run = int(self._player.meter[SIMULATIONS])
        sequence, seed = np.divmod(np.arange(count), self._samples)
        actions = blank_actions(self._engine, count, sequences.shape[1])
        self._runs = Runs(sequence, seed, np.zeros(count), np.zeros(count, np.int64), actions)
        self._player.start(self._runs, sequences)

    def _learn(self) -> None:
        """Refit to the sequences that have had all their runs, or to the first if there is none."""
        played, has_elites = self._runs_played(), len(self._iterations.learnt.elites.returns) > 0
        samples = self._samples if has_elites else min(self._samples, played)
        if (count := played // samples) > 0:
            self._player.finish()
            returns = self._runs.returns[: count * samples]
            self._iterations.learn(returns.reshape(count, samples).mean(axis=1))
            best = self._iterations.learnt.elites.sequences[0]
            for row in np.flatnonzero(
                (self._iterations.sequences[:count] == best).all(axis=(1, 2))
            ):
                run = row * self._samples
                self._best_actions = self._runs.actions[run, : self._runs.steps[run]]
