"""Short random walks, made in pairs that differ in one thing: the luck, or the actions."""

import copy
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from mcts_gym.model.protocol import State, check_hashable
from mcts_gym.model.simulator import SIMULATION_LIMIT, SIMULATIONS, STEP_LIMIT, STEPS
from mcts_gym.planners.features import features_of
from mcts_gym.runtime.budget import has_budget
from mcts_gym.runtime.python_simulator import PythonSimulator

WALK_LENGTH = 12
_REPEATS = 8  # Of one action in one state, to count its outcomes.
_DEEPEST_START = 200
_ROUNDS_TO_TRUST = 3  # After so many with no sign of chance, only one round in so many looks.


@dataclass
class Evidence:
    """What the walks of an episode have met. States stand here as their hashes."""

    calls: int = 0
    seconds: float = 0.0
    rounds: int = 0
    has_floats: bool = False
    action_counts: Counter[int] = field(default_factory=Counter)
    transitions: set[tuple[int, Any, int]] = field(default_factory=set)
    # For each step that repeats an action of its walk: whether the reward was another.
    reward_changes: Counter[bool] = field(default_factory=Counter)
    episode_lengths: list[int] = field(default_factory=list)
    has_uneven_episodes: bool = False  # From one and the same state.
    deepest: int = 0
    ordinary_rewards: set[float] = field(default_factory=set)
    last_rewards: set[float] = field(default_factory=set)
    has_chance: bool = False
    # By how much two walks' returns differed, with other luck and with other actions.
    luck_gaps: list[float] = field(default_factory=list)
    action_gaps: list[float] = field(default_factory=list)
    # The steps until two walks with other first actions met, or WALK_LENGTH + 1 if they did not.
    meeting_times: list[int] = field(default_factory=list)
    outcome_counts: list[Counter[Any]] = field(default_factory=list)


class Step(NamedTuple):
    action: Any
    state: State
    reward: float
    has_ended: bool

    @property
    def outcome(self) -> tuple[int | None, float]:
        return None if self.has_ended else hash(self.state), self.reward


class _OutOfBudgetError(Exception):
    pass


def probe(
    sim: PythonSimulator, known: Evidence, horizon: int, steps: int, walks: int, seconds: float
) -> Evidence:
    """What was known, and what more this budget finds."""
    prober = _Prober(sim, copy.deepcopy(known), horizon, time.perf_counter() + seconds)
    sim.meter[STEP_LIMIT], sim.meter[SIMULATION_LIMIT] = steps, walks
    started = time.perf_counter()
    try:
        prober.run()
    except _OutOfBudgetError:
        prober.evidence.calls += sim.meter[STEPS]
        prober.evidence.seconds += time.perf_counter() - started
    return prober.evidence


class _Prober:
    def __init__(
        self, sim: PythonSimulator, evidence: Evidence, horizon: int, deadline: float
    ) -> None:
        self.evidence, self._sim, self._horizon, self._deadline = evidence, sim, horizon, deadline
        self._start, self._depth, self._lucks = sim.root, 0, 0

    def run(self) -> None:
        """Each round starts where the last one's first walk stopped."""
        lengths = set()
        while True:
            last, length = self._round()
            self._start, self._depth = last.state, self._depth + length
            self.evidence.deepest = max(self.evidence.deepest, self._depth)
            if last.has_ended:
                self.evidence.episode_lengths.append(self._depth)
                lengths.add(self._depth)
                self.evidence.has_uneven_episodes |= len(lengths) > 1
            if last.has_ended or self._depth >= min(self._horizon, _DEEPEST_START):
                self._start, self._depth = self._sim.root, 0

    def _round(self) -> tuple[Step, int]:
        evidence, tickets, luck = self.evidence, self._tickets(), self._new_luck()
        walk = self._noted_walk(tickets, luck)
        evidence.rounds += 1
        is_due = evidence.rounds <= _ROUNDS_TO_TRUST or evidence.rounds % _ROUNDS_TO_TRUST == 0
        if is_due or evidence.has_chance:
            twin = list(self._walk(tickets, self._new_luck()))
            evidence.has_chance |= [s.outcome for s in twin] != [s.outcome for s in walk]
            evidence.luck_gaps.append(abs(_return_of(twin) - _return_of(walk)))
        other = self._noted_walk(self._tickets(), luck)
        evidence.action_gaps.append(abs(_return_of(other) - _return_of(walk)))
        if evidence.has_chance:
            repeats = (next(self._walk(tickets[:1], self._new_luck())) for _ in range(_REPEATS))
            evidence.outcome_counts.append(Counter(step.outcome[0] for step in repeats))
            self._time_meeting(walk, tickets, luck)
        return walk[-1], len(walk)

    def _time_meeting(self, walk: list[Step], tickets: list[int], luck: int) -> None:
        twin = self._walk([self._sim.rollout_u32(), *tickets[1:]], luck)
        for time_taken, (ours, theirs) in enumerate(zip(walk, twin, strict=False), 1):
            if time_taken == 1 and ours.action == theirs.action:
                return
            if ours.outcome[0] == theirs.outcome[0]:
                self.evidence.meeting_times.append(time_taken)
                return
        self.evidence.meeting_times.append(WALK_LENGTH + 1)

    def _noted_walk(self, tickets: list[int], luck: int) -> list[Step]:
        evidence, before, rewards, walk = self.evidence, self._start, dict[Any, float](), []
        for step in self._walk(tickets, luck):
            walk.append(step)
            if step.has_ended:
                evidence.last_rewards.add(step.reward)
                continue
            evidence.ordinary_rewards.add(step.reward)
            evidence.transitions.add((hash(before), step.action, hash(step.state)))
            if step.action in rewards:
                evidence.reward_changes[step.reward != rewards[step.action]] += 1
            before, rewards[step.action] = step.state, step.reward
        evidence.has_floats |= any(not x.is_integer() for x in features_of(before)[1].tolist())
        return walk

    def _walk(self, tickets: list[int], luck: int) -> Iterator[Step]:
        sim, state = self._sim, self._start
        for depth, random_u32 in enumerate(tickets):
            if not has_budget(sim.meter) or time.perf_counter() > self._deadline:
                raise _OutOfBudgetError
            count, action = sim.uniform_action(state, random_u32)
            self.evidence.action_counts[count] += 1
            sim.meter[SIMULATIONS] += depth == 0
            sim.seed_simulation(
                luck + depth
            )  # Each step afresh, since actions draw unequal amounts.
            state, reward, terminated = sim.step(state, action)
            check_hashable("States", state)
            yield Step(action, state, reward, terminated or sim.action_count(state) == 0)
            if terminated or sim.action_count(state) == 0:
                return

    def _tickets(self) -> list[int]:
        """Every third repeats the last, so that even a continuous action is seen in two states."""
        tickets: list[int] = []
        for step in range(min(WALK_LENGTH, self._horizon - self._depth)):
            tickets.append(tickets[-1] if step % 3 == 2 else self._sim.rollout_u32())
        return tickets

    def _new_luck(self) -> int:
        self._lucks += WALK_LENGTH
        return self._lucks


def _return_of(walk: list[Step]) -> float:
    return sum(step.reward for step in walk)
