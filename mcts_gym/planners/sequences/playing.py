"""Playing sequences from the root. Each step of one is a row of shares: numbers from 0 to 1."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from mcts_gym.jit import jitable
from mcts_gym.model.protocol import Action, State
from mcts_gym.model.simulator import SIMULATIONS, Simulator
from mcts_gym.planners.features import Features
from mcts_gym.runtime.budget import may_continue, out_of_steps


@jitable
class FromList(NamedTuple):
    """A share is a place in the list of legal actions, so no sequence can be illegal."""

    def action(self, sim: Simulator, state: State, count: int, shares: Any) -> Action:
        return sim.action_at(state, min(int(shares[0] * count), count - 1))


@jitable
class FromSpace(NamedTuple):
    """Each share places one entry of a continuous action in its range."""

    def action(self, sim: Any, state: State, count: int, shares: Any) -> Action:
        return sim.action_from(state, shares)


@dataclass(slots=True)
class Progress:
    runs: int = 0


class Runs(NamedTuple):
    """A row for each time that a sequence is played."""

    rewards: Any  # By step, discounted, with the evaluator's value last.
    lengths: Any  # The steps that did not end the episode.
    last_floats: Any  # Those of the last state.


class Batch(NamedTuple):
    """Each sequence is run `samples` times, and the n-th runs of all meet the same luck."""

    reading: FromList | FromSpace
    features: Features
    sequences: Any
    samples: int
    discount: float
    runs: Runs
    ends: Any  # Each run's last state, where a network values them all at once; or else one row.
    progress: Progress


def play_batch(sim: Simulator, batch: Batch) -> None:
    progress = batch.progress
    while may_continue(sim.meter) and progress.runs < len(batch.runs.lengths):
        # A run that the budget cuts short is good only when there is nothing else.
        if play(sim, batch, progress.runs) or sim.meter[SIMULATIONS] == 0:
            progress.runs += 1
            sim.meter[SIMULATIONS] += 1


@jitable
def play(sim: Simulator, batch: Batch, run: int) -> bool:
    sequence, rewards = batch.sequences[run // batch.samples], batch.runs.rewards[run]
    sim.seed_simulation(run % batch.samples)
    state, weight, length = sim.root, 1.0, 0
    count = sim.action_count(state)
    while length < len(sequence) and count > 0:
        if out_of_steps(sim.meter):
            return False
        action = batch.reading.action(sim, state, count, sequence[length])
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
