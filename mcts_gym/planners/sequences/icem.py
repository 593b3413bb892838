"""ICEM's settings, and how it finds those that are not given."""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mcts_gym.arguments import Seed, as_generator, check_int, check_optional_int
from mcts_gym.guidance.heuristics import Evaluator, Heuristics, RolloutPolicy
from mcts_gym.guidance.observation_policy import hashable_action
from mcts_gym.jit.clock import thinking_time
from mcts_gym.model.description import ModelDescription
from mcts_gym.model.histories import RootHistory
from mcts_gym.model.protocol import Model, State
from mcts_gym.model.simulator import STEPS
from mcts_gym.planners.base import RememberingPlanner
from mcts_gym.planners.sequences.distributions import (
    STYLES,
    Categorical,
    Distribution,
    Gaussian,
    shifted,
)
from mcts_gym.planners.sequences.guiding import Played, PolicyPlayer
from mcts_gym.planners.sequences.iterations import (
    LEAST_POPULATION,
    Iterations,
    Learnt,
    fitting_population,
)
from mcts_gym.planners.sequences.playing import RunPlayer, SequencePlayer
from mcts_gym.runtime.batch_player import BatchPlayer, TeamPlayer
from mcts_gym.runtime.budget import UNLIMITED, spend
from mcts_gym.runtime.continuous_actions import NormalisedActions
from mcts_gym.runtime.decision import Decision, Search
from mcts_gym.runtime.engine import Engine
from mcts_gym.runtime.planner import check_reuse
from mcts_gym.runtime.team import Member, Team

MAX_POPULATION_NUMBERS = 50_000_000
_LENGTH_FACTOR = 1.9  # Times the cube root of the calls: 28 steps for 3,000.
_STRETCHING = 1.5
_CHECK_SHARE = 0.3  # The most that comparing the best sequence with the policy may cost.


@dataclass(frozen=True, eq=False)
class Sequences(Search):
    """Where one ICEM search ended. Give it to the next as `reuse`.

    Attributes:
        horizon: How far it looked ahead.
    """

    horizon: int
    _model: Model = dataclasses.field(repr=False)
    _root: State = dataclasses.field(repr=False)
    _learnt: Learnt = dataclasses.field(repr=False)
    _stretch: float = dataclasses.field(repr=False)


@dataclass(frozen=True, kw_only=True, repr=False)
class ICEM(RememberingPlanner):
    """iCEM, from "Sample-efficient Cross-Entropy Method for Real-time Planning" (Pinneri et al.,
    2020).

    It draws sequences of actions, plays them with common random numbers, and fits the next draws to
    the best: a normal distribution for continuous actions, and a categorical one for listed ones.
    It answers with the best sequence's first action. In an `Agent`, each move starts from the last
    one's sequences. It suits control problems with a reward at every step and little noise.

    A decision lists the first actions of the best sequences, and its `visits` count those.

    Attributes:
        horizon: The length of a sequence. None finds it from the budget, and lengthens it from move
            to move while all sequences earn the same.
        population: The sequences in the first iteration; each later one has a fifth fewer. None
            fits three iterations into the budget, or more into a large one.
        samples: How many times each sequence is played, with different random numbers.
        evaluator: The value of the state at the end of a sequence: a function, or a `Table`.
        rollout_policy: ``(state, rng) -> action``, or a `Table` of weights. Its play from the root
            is the first sequence, and a quarter of the first population is drawn around that.
            With no evaluator or horizon, its action is kept unless the best sequence earns as much
            when the policy plays on after it.
    """

    population: int | None = None
    samples: int = 1
    evaluator: Evaluator | None = None
    rollout_policy: RolloutPolicy | None = None

    _takes_sampled_actions: ClassVar[bool] = True
    _takes_histories: ClassVar[bool] = True
    _takes_games: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_int("samples", self.samples, 1, 1_000)
        check_optional_int("population", self.population, 2, 100_000)

    def search(
        self, model: Model, state: State, *, seed: Seed = None, reuse: Sequences | None = None
    ) -> Sequences:
        """Plan, starting from the sequences in `reuse` if there are any, and return the best."""
        check_reuse(reuse, Sequences)
        return self._search_on(Team(model, state), as_generator(seed), reuse)

    def _search_on(
        self, team: Team, rng: np.random.Generator, reuse: Sequences | None
    ) -> Sequences:
        model, state = team.model, team.root
        engine = self._engine(model, state, rng)
        earlier = reuse if reuse is not None and reuse._model is model else None
        calls = self._expected_calls(earlier.decision if earlier else None)
        samples = int(self.samples)
        if samples == 1 and isinstance(state, RootHistory) and len(state.particles) > 1:
            samples = math.ceil(calls ** (1 / 3) / 2)  # One would take its particle for the truth.
        calls /= samples
        stretch = earlier._stretch if earlier else 1.0
        length = self._length(calls, stretch)
        population = int(self.population or fitting_population(calls / length))
        widest = self._widest(engine, length, population)
        learnt, kept = Learnt.first(widest), Learnt.first(widest).elites.sequences
        if earlier:
            moves = 0 if earlier._root == engine.root else 1
            learnt, kept = earlier._learnt.carried_over(moves, widest)
        budget, guide = self._budget(), self._guide(engine, rng)
        if guide:
            started, checked = thinking_time(), self._checked_steps(calls * samples, length)
            own = guide.play(checked or min(length, (budget.steps or UNLIMITED) // 2))
            sequence = shifted(guide.as_sequence(own, length, widest.size), 0, length)
            styles = rng.integers(STYLES, size=population // 4)
            kept = np.concatenate([sequence[None], widest.around(sequence).draw(styles, rng), kept])
            budget = budget._after((thinking_time() - started) * (2 if checked else 1))
            budget = dataclasses.replace(budget, steps=budget.steps and budget.steps - checked)
        iterations = Iterations(population, learnt, kept, rng)
        runs = self._run_player(engine)
        if team.size > 1:
            make_player = functools.partial(self._members_player, int(rng.integers(2**63)))
            runs = TeamPlayer(team, make_player, engine.sim.meter, budget.seconds)
        player = SequencePlayer(engine, runs, iterations, samples)
        decision = player.decide(spend(budget, engine.sim.meter, player.run_slice))
        if guide and checked:
            found = guide.play(checked, iterations.learnt.elites.sequences[0])
            decision = self._better_of(decision, own, found, int(engine.sim.meter[STEPS]))
        may_lengthen = length < self._length(calls, stretch * _STRETCHING)
        if may_lengthen and not iterations.has_seen_difference:
            stretch *= _STRETCHING
        return Sequences(decision, length, model, engine.root, iterations.learnt, stretch)

    def _run_player(self, engine: Engine) -> BatchPlayer:
        return RunPlayer(engine, float(self.discount), self.seconds is not None)

    def _members_player(self, seed: int, member: Member) -> BatchPlayer:
        return self._run_player(self._engine(member.model, member.root, as_generator(seed)))

    def _heuristics(self, description: ModelDescription) -> Heuristics:
        """Leave out the policy, which plays once a move in Python and so needs no engine."""
        heuristics = super()._heuristics(description)
        heuristics.check_fits(description)
        return Heuristics(heuristics.evaluator).in_batches(description)

    def _widest(self, engine: Engine, length: int, population: int) -> Distribution:
        """Return the initial distribution, or raise if an iteration would be too large."""
        description, sim = engine.description, engine.sim
        is_continuous = description.samples_actions
        size = NormalisedActions(description).size if is_continuous else sim.action_count(sim.root)
        numbers = length * max(size, population * (self.samples + size * is_continuous))
        if numbers > MAX_POPULATION_NUMBERS:
            raise ValueError(
                f"An iteration of ICEM would hold {numbers:,} numbers, and the limit is "
                f"{MAX_POPULATION_NUMBERS:,}. Give a shorter horizon, or a smaller population."
            )
        return (Gaussian if is_continuous else Categorical).widest(length, size)

    def _guide(self, engine: Engine, rng: np.random.Generator) -> PolicyPlayer | None:
        policy = super()._heuristics(engine.description).rollout_policy
        return None if policy is None or self.steps == 1 else PolicyPlayer(engine, policy, rng)

    def _checked_steps(self, calls: float, length: int) -> int:
        """Return over how many steps the best sequence must beat the policy, or 0 if it need not.

        With no evaluator, whatever a sequence leaves for later seems to be worth nothing.
        """
        steps = int(min(self._lookahead(), _CHECK_SHARE * calls / 2))
        return steps if self.evaluator is None and self._finds_horizon and steps > length else 0

    def _better_of(self, decision: Decision, own: Played, found: Played, steps: int) -> Decision:
        """Keep the policy's action, unless the sequence and then the policy earn as much."""
        if found.total(self.discount) >= own.total(self.discount):
            return dataclasses.replace(decision, steps=steps)
        action, value = hashable_action(own.actions[0]), own.total(self.discount)
        return dataclasses.replace(
            decision,
            action=action,
            value=value,
            values={decision.action: found.total(self.discount), action: value},
            visits={decision.action: 1, action: 1},
            line=tuple(map(hashable_action, own.actions)),
            steps=steps,
        )

    def _length(self, calls: float, stretch: float) -> int:
        if not self._finds_horizon:
            return self._lookahead()
        usual = _LENGTH_FACTOR * calls ** (1 / 3)
        longest = max(calls / LEAST_POPULATION, min(usual, calls / 4), 1)
        return min(math.ceil(min(stretch * usual, longest)), self._lookahead())
