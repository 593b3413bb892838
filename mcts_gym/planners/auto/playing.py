"""Playing episodes from the root, each by a plan and then by a policy."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from mcts_gym.jit import jitable
from mcts_gym.model.protocol import Action, State
from mcts_gym.model.simulator import SIMULATIONS, STEP_LIMIT, STEPS, Column, ContinuousSimulator
from mcts_gym.planners.auto import policies
from mcts_gym.planners.auto.policies import GIVEN, GRAPH, ONE_STEP
from mcts_gym.planners.learning.episodes import Episodes
from mcts_gym.planners.sequences.playing import Decoder, decoder_for
from mcts_gym.runtime.budget import may_continue
from mcts_gym.runtime.engine import Engine
from mcts_gym.runtime.random_numbers import U32_BITS
from mcts_gym.runtime.tables import Actions, Keys, States

# An episode has a seed for each step, and another for the lookahead at each step.
SEEDS_PER_EPISODE = 2**22

PlanStep = Sequence[float]  # The normalised entries of one action.


class Batch(NamedTuple):
    """Episodes to be played. Each follows the `entries` that it has, and its policy where NaN."""

    episodes: Episodes
    policies: np.ndarray  # The kind of each one's.
    weights: np.ndarray  # Each one's linear policy.
    is_drawn: np.ndarray  # Whether its entries are the random numbers that draw its actions.
    seeds: np.ndarray  # Episodes with the same seed have common random numbers.
    was_random: np.ndarray  # Whether the model drew a random number in it.
    actions: np.ndarray  # Those that it took. See `blank_actions`.


@jitable
class Player(NamedTuple):
    """Chooses the actions of a batch's episodes."""

    decoder: Decoder
    slots: policies.Slots
    learnt: policies.LearntPolicies | policies.CompiledCalls
    graph: policies.GraphPolicy
    given: policies.GivenPolicy | policies.NoPolicy
    fallback: int  # The kind of policy for a state in which another has no action.
    scratch: Column[State]

    def choose(
        self, sim: ContinuousSimulator, batch: Batch, run: int, depth: int, state: State, count: int
    ) -> Action:
        """Return the action of an episode's policy, and write its entries."""
        episodes, kind = batch.episodes, int(batch.policies[run])
        entries = episodes.entries[run, depth]
        if kind == GRAPH:
            self.graph.choose(sim, state, count, entries)
        if kind < GRAPH or math.isnan(entries[0]):  # The last two may have left no answer.
            kind = self.fallback if kind >= GRAPH else kind
            if kind == GIVEN:
                return self.given.choose(sim, state, count, entries)
            numbers, legal = episodes.numbers[run, depth], episodes.legal[run, depth]
            slot = self.learnt.choose(kind, batch.weights[run], numbers, depth, legal, entries)
            if self.slots.size:
                index = self.slots.index_of(sim, state, count, slot)
                entries[0] = (index + 0.5) / count
                return sim.action_at(state, index)
        return self.decoder.action(sim, state, count, entries)

    def follow(
        self, sim: ContinuousSimulator, state: State, count: int, step: PlanStep, is_drawn: bool
    ) -> Action:
        """Return the action that a step of a plan stands for."""
        if is_drawn:
            return sim.uniform_action(state, int(step[0] * 2**U32_BITS))[1]
        return self.decoder.action(sim, state, count, step)

    def look_ahead(
        self, sim: ContinuousSimulator, state: State, count: int, seed: int, entries: np.ndarray
    ) -> State:
        """Write the action whose one sample pays most, and return the state, which has moved."""
        sim.store(self.scratch, 0, state)
        best, first = -math.inf, int(sim.random() * count)
        for tried in range(min(count, sim.meter[STEP_LIMIT] - sim.meter[STEPS] - 1)):
            index, state = (first + tried) % count, sim.load(self.scratch, 0)
            sim.seed_simulation(seed)
            reward = sim.rollout_step(state, sim.action_at(state, index))[1]
            if reward > best:
                best, entries[0] = reward, (index + 0.5) / count
        return sim.load(self.scratch, 0)


class EpisodePlayer:
    """The `BatchPlayer` of a `Batch`, whose context is the `Policies`."""

    def __init__(self, engine: Engine) -> None:
        self._engine, self.meter = engine, engine.sim.meter
        self._context: policies.Policies | None = None

    def start(self, batch: Batch, context: policies.Policies) -> None:
        self._batch, self._first = batch, int(self.meter[SIMULATIONS])
        if context is not self._context:
            self._context, self._player = context, player_for(self._engine, context)

    def run_slice(self) -> None:
        engine = self._engine
        engine.run_with_callbacks(play_episodes, engine.sim, self._player, self._batch, self._first)

    def finish(self) -> None:
        self._batch.was_random[:] |= self._engine.sim.has_hidden_randomness


def player_for(engine: Engine, known: policies.Policies, in_python: bool = False) -> Player:
    """Return a player of some policies, for a kernel or else to be called from Python."""
    sim = cast(ContinuousSimulator, engine.sim)
    value, slots = known.value, policies.Slots(known.slots)
    value = value._replace(rows=value.rows.copy(), outputs=value.outputs.copy())  # For threads.
    inputs, scores = np.zeros(known.scaling.size), np.zeros(known.slots or known.action_size)
    learnt = policies.LearntPolicies(known.scaling, value, known.slots > 0, inputs, scores)
    if not engine.compiled:
        slot_of = functools.partial(policies.slot_among, known.slots, known.action_numbers)
        slots = policies.PythonSlots(known.slots, slot_of)
    given = known.given and functools.partial(policies.given_action, known.given, sim)
    if (graph := known.graph) is None:
        keys, actions = engine.column(Keys, 1), engine.column(Actions, 1)
        graph = policies.GraphPolicy(engine.index(keys), keys, actions, np.zeros(1, bool))
    return Player(
        decoder=decoder_for(engine),
        slots=slots,
        learnt=policies.CompiledCalls(learnt) if in_python else learnt,
        graph=graph,
        given=policies.GivenPolicy(given) if given else policies.NoPolicy(),
        fallback=GIVEN if known.given else policies.ACTION_VALUE,
        scratch=engine.column(States, 1),
    )


def needs_graph(batch: Batch) -> np.ndarray:
    """Return which episodes may come to ask the graph for an action."""
    return (batch.policies == GRAPH) & np.isnan(batch.episodes.entries[..., 0]).any(axis=1)


def play_episodes(sim: ContinuousSimulator, player: Player, batch: Batch, first: int) -> None:
    """Play on until the slice or the batch ends. `first` simulations came before the batch."""
    meter = sim.meter
    while may_continue(meter) and meter[SIMULATIONS] < first + len(batch.seeds):
        # An episode that the budget cuts short counts only when there is nothing else.
        if play(sim, player, batch, meter[SIMULATIONS] - first) or meter[SIMULATIONS] == 0:
            meter[SIMULATIONS] += 1
        sim.keep_only(sim.root)


@jitable
def play(sim: ContinuousSimulator, player: Player, batch: Batch, run: int) -> bool:
    """Play one episode, and return False if the budget cuts it short."""
    episodes, slots, meter = batch.episodes, player.slots, sim.meter
    kind, seed = int(batch.policies[run]), int(batch.seeds[run])
    numbers, legal, rewards = episodes.numbers[run], episodes.legal[run], episodes.rewards[run]
    taken, actions = episodes.slots[run], batch.actions[run]
    plan, is_drawn = episodes.entries[run], bool(batch.is_drawn[run])
    keeps_states, horizon = kind >= GRAPH, len(rewards)
    state, depth, was_random = sim.root, 0, False
    count = sim.action_count(state)
    while count > 0:
        sim.write_numbers(state, numbers[depth])
        legal[depth] = slots.legal(sim, state, count)
        if depth == horizon or meter[STEPS] >= meter[STEP_LIMIT]:
            break
        if not math.isnan(plan[depth][0]):
            action = player.follow(sim, state, count, plan[depth], is_drawn)
        else:
            if kind == ONE_STEP:  # With the step's own random numbers, it would see the future.
                other_seed, entries = seed + depth + SEEDS_PER_EPISODE // 2, episodes.entries[run]
                state = player.look_ahead(sim, state, count, other_seed, entries[depth])
            action = player.choose(sim, batch, run, depth, state, count)
        taken[depth], actions[depth] = slots.of(action), action
        sim.seed_simulation(seed + depth)  # At each step, since actions draw unequal amounts.
        outcome = sim.step(state, action) if keeps_states else sim.rollout_step(state, action)
        state, rewards[depth], terminated = outcome
        sim.keep_only(state)
        was_random, depth = was_random or sim.has_drawn(), depth + 1
        count = 0 if terminated else sim.action_count(state)
    batch.was_random[run] = was_random
    episodes.lengths[run], episodes.has_ended[run] = depth, count == 0 or depth >= sim.steps_left
    return count == 0 or depth == horizon
