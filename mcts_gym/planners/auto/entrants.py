"""The entrants of Auto's race, and those of them that are policies, which can act in any state.

Each entrant is copied from move to move, and replaces rather than changes what it holds.
"""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from mcts_gym.planners.auto import policies
from mcts_gym.planners.auto.evidence import Gain, GainRecord, Range, Samples
from mcts_gym.planners.auto.move import Controller, Move, Work
from mcts_gym.planners.graph.graph_search import GraphSearch, SampledGraph
from mcts_gym.planners.graph.solving import best_edges
from mcts_gym.planners.learning.episodes import Episodes
from mcts_gym.planners.learning.linear_policy import EvolutionStrategy

FIXED_DRIFT, _LEARNING_DRIFT = 0.05, 0.25
_LEAST_SEARCH_SHARE = 0.15
_BATCHES = 3  # A learner's share is spent in so many batches, if they are then large enough.
_LEAST_PAIRS, _MOST_PAIRS = 3, 16
# For how many steps one random action is taken before a generation's policies.
_RANDOM_PREFIXES = 0, 0, 1, 2, 4, 8
_EXPLORATION = 0.15  # The fraction of random actions in the action value's own episodes.
# The most that an episode of one-step lookahead may cost. Under noise, a race needs several.
_ONE_STEP_SHARE, _NOISY_ONE_STEP_SHARE = 0.2, 0.07
_OVERRIDING_WEIGHT = 48.0  # It claims most of the budget, for the first moves at least.
_MOVES_FOR_WHOLE_GRAPH = 1.5
MARGIN_OVER_GIVEN, _MARGIN_OVER_COMPLETE_GRAPH = 1.5, 3.0  # In standard errors.
_COMPLETING_SHARE = 0.25  # What it may take from the others, while an action is still unsampled.


class Entrant(ABC):
    """A way to act, with its record in the race.

    Attributes:
        title: Its name in a decision's reason.
        is_policy: Whether it can act in any state, and so can lead.
        is_search: Whether it makes a new plan from the root, at each move when it has a share.
        is_scaled_up: Whether its gain is that of searching again at every move.
        drift: By what fraction its gain may change from one move to the next.
        margin: By how many standard errors it must lead to be followed.
        optimism: How many standard errors are added to its gain, when the budget is shared out.
        credit: The share of a move's budget that it is owed.
        chance: The probability that it is the best, lately.
    """

    title: ClassVar[str]
    is_policy: ClassVar[bool] = True
    is_search: ClassVar[bool] = False
    is_scaled_up: ClassVar[bool] = False
    drift: ClassVar[float] = _LEARNING_DRIFT
    margin: ClassVar[float] = 0.5
    optimism = 0.0

    def __init__(self, move: Move) -> None:
        self.gain_record, self.credit, self.chance = GainRecord(), 0.0, 0.0

    @abstractmethod
    def controllers(self, move: Move) -> list[Controller]:
        """Return what it enters in this move's race."""

    def planner(self) -> tuple[type, dict[str, Any]] | None:
        """Return the class and the settings of a planner that does as it does, if there is one."""
        return None

    def own_value(self, move: Move) -> float | None:
        """Return what it expects to earn from this move's root, if it knows without the race."""
        return None

    # Improving.

    def weight(self, move: Move) -> float:
        """Return its claim to the budget before any evidence: 0 if it needs none, and usually 1."""
        return 0.0

    def least_share(self, move: Move) -> float:
        """Return the least share of the budget that it can do something with."""
        return _LEAST_SEARCH_SHARE

    def improve(self, move: Move, share: float) -> Work:
        """Spend about a share of the move's budget on acting better."""
        return iter(())

    def is_needed(self, move: Move, best: Episodes) -> bool:
        """Return whether the best episode lacks what only this entrant's improving could find."""
        return False

    # Keeping its record.

    def measure(self, move: Move, samples: Samples, own: Episodes, leaders: Episodes) -> None:  # noqa: B027
        """Note anything more that its estimate needs, from episodes paired with the leader's."""

    def gain(self, move: Move, samples: Samples) -> Gain:
        """Estimate what following it gains over the leading policy, at this move."""
        return self.gain_record.gain(samples.gains, self._noise_range(move))

    def margin_needed(self, least: float) -> float:
        """Return by how many standard errors it must lead, where rivals need at least `least`."""
        return max(self.margin, least)

    def margin_to_replace(self) -> float:
        """Return the least margin by which it must be beaten, once it is the leader."""
        return 0.0

    def record(self, move: Move, samples: Samples) -> None:
        self.gain_record = self.gain_record.after(samples.gains, self._noise_range(move))

    def age(self) -> None:
        self.gain_record = self.gain_record.aged(self.drift)

    def _noise_range(self, move: Move) -> Range | None:
        return move.known.noise_range(move.known.length)


class Given(Entrant):
    """The user's own policy."""

    title, drift = "the given policy", FIXED_DRIFT

    def controllers(self, move: Move) -> list[Controller]:
        return [Controller(policies.GIVEN)] if move.settings.policy else []

    def margin_needed(self, least: float) -> float:
        return -MARGIN_OVER_GIVEN  # Even a leader must keep its lead over it.


class OneStep(Entrant):
    """Takes the action whose one sample pays most, and so avoids traps that cannot be learnt."""

    title, drift = "one-step lookahead", FIXED_DRIFT

    def controllers(self, move: Move) -> list[Controller]:
        share = _NOISY_ONE_STEP_SHARE if move.known.is_random else _ONE_STEP_SHARE
        is_affordable = (move.action_count + 1) * move.horizon <= share * move.calls
        can_look = move.is_listed and move.knows_state
        return [Controller(policies.ONE_STEP)] if can_look and is_affordable else []


class Constant(Entrant):
    """Always takes the action whose reward has been the highest on average.

    All samples together show what a rare loss costs, where a learnt policy sees it only in places.
    """

    title, drift = "the constant action", FIXED_DRIFT

    def controllers(self, move: Move) -> list[Controller]:
        known = move.known
        if not (known.is_random and known.tries.any()):
            return []
        means = np.where(known.tries > 0, known.rewards / np.maximum(known.tries, 1), -np.inf)
        weights = np.zeros(known.policy_shape)
        if known.slots:  # By rank, so that the best legal one is taken.
            weights[:, -1] = means[0].argsort().argsort()
        else:
            weights[:, -1] = means.argmax(axis=1) / (means.shape[1] - 1) - 0.5
        return [Controller(policies.LINEAR, weights)]


class Learner(Entrant):
    """A policy that learns from batches of whole episodes."""

    def weight(self, move: Move) -> float:
        return 1.0

    def improve(self, move: Move, share: float) -> Work:
        until = move.progress() + share
        while True:
            # Episodes lengthen as it learns, so a batch may cost more than was expected.
            part = min(share / _BATCHES, (until - move.progress()) / 2)
            yield from self._learn_from_batch(move, move.batch_size(part))
            move.known.length = max(move.known.length, move.played[-1].lengths.mean())
            if move.progress() + self.least_share(move) / 2 >= until:
                return

    @abstractmethod
    def _learn_from_batch(self, move: Move, episodes: float) -> Work:
        """Play about so many episodes, and learn from them."""


class GreedyPolicy(Learner):
    """Is greedy in the action value, which learns from every entrant's episodes."""

    title = "the learnt action value"

    def controllers(self, move: Move) -> list[Controller]:
        return [Controller(policies.ACTION_VALUE)]

    def least_share(self, move: Move) -> float:
        return 1 / move.episodes_in(1)

    def _learn_from_batch(self, move: Move, episodes: float) -> Work:
        move.learn()
        count = move.rounded_up(max(1, math.ceil(episodes)))
        batch = move.batch(self.controllers(move), move.new_seeds(count))
        entries = batch.episodes.entries
        explores = move.rng.random(entries.shape[:2]) < _EXPLORATION
        entries[explores] = move.rng.random(entries[explores].shape)
        for plan in entries:  # Some states are reached only by keeping to one action.
            start, steps = (move.known.length ** move.rng.random(2)).astype(int)
            plan[start - 1 : start - 1 + steps] = move.rng.random(move.action_size)
        yield batch


class LinearPolicy(Learner):
    """A linear function of the state's numbers, which an evolution strategy improves."""

    title = "the learnt linear policy"

    def __init__(self, move: Move) -> None:
        super().__init__(move)
        known = move.known
        self._strategy = EvolutionStrategy.first(known.policy_shape, known.slots > 0, move.rng)

    def controllers(self, move: Move) -> list[Controller]:
        return [Controller(policies.LINEAR, self._strategy.mean)]

    def least_share(self, move: Move) -> float:
        return 2 * _LEAST_PAIRS / move.episodes_in(1)

    def weight(self, move: Move) -> float:
        """Claim most of the budget against a fall, which a plan can only put off."""
        return _OVERRIDING_WEIGHT if move.known.falls else 1.0

    def _learn_from_batch(self, move: Move, episodes: float) -> Work:
        pairs = int(np.clip(episodes / 2, _LEAST_PAIRS, _MOST_PAIRS))
        repeats, prefix = 1, 0
        if move.known.is_random:
            repeats = max(1, int(episodes / 2 / pairs))
        elif not move.known.falls:
            # With no random start, it could learn the one path from the root and nothing else.
            longest = int(move.known.length / max(_RANDOM_PREFIXES))
            prefix = min(move.rng.choice(_RANDOM_PREFIXES), longest)
        plan = np.tile(move.rng.random(move.action_size), (prefix, 1))
        drawn = self._strategy.draw(pairs, move.rng)
        controllers = [Controller(policies.LINEAR, weights, plan) for weights in drawn]
        batch = move.batch(controllers, move.new_seeds(repeats))
        yield batch
        scores = move.scores(batch.episodes).reshape(repeats, -1).mean(axis=0)
        self._strategy = self._strategy.updated(drawn, scores)


class GraphSolution(Entrant):
    """Follows GraphSearch's solution, in the states that it has sampled."""

    title = "GraphSearch's solution"
    margin = 0.0  # It rests on more samples than the race has.
    _found: SampledGraph | None = None
    _found_at = -1  # The number of that search's move.

    def controllers(self, move: Move) -> list[Controller]:
        return [Controller(policies.GRAPH)] if move.known.graph else []

    def planner(self) -> tuple[type, dict[str, Any]]:
        return GraphSearch, {}

    def own_value(self, move: Move) -> float | None:
        is_current = self._found_at == move.known.moves
        return self._found.decision.value if self._found and is_current else None

    def margin_to_replace(self) -> float:
        return _MARGIN_OVER_COMPLETE_GRAPH if self._found and self._found.is_complete else 0.0

    def weight(self, move: Move) -> float:
        """Claim most of the budget if that could sample every action, as the solution is exact."""
        can_list = move.is_listed and move.knows_state and move.action_count <= move.calls
        recurrence = move.known.recurrence if can_list else 0.0
        return recurrence * (_OVERRIDING_WEIGHT if self.is_affordable(move) else recurrence)

    def improve(self, move: Move, share: float) -> Work:
        planner = GraphSearch(discount=move.settings.discount)
        self._found = found = move.search(planner, share, self._found)
        more = min(_COMPLETING_SHARE, (1 - move.progress()) * 3 / 4)
        if not found.is_complete and self.is_affordable(move) and more > _LEAST_SEARCH_SHARE:
            self._found = found = move.search(planner, more, found)
        self._found_at = move.known.moves
        move.known.has_few_states = self.is_affordable(move)
        graph, edges = found._graph, best_edges(found._graph, found._solution)
        actions = graph.edges.action
        actions = actions[edges] if move.engine.compiled else [actions[at] for at in edges.tolist()]
        move.known.graph = policies.GraphPolicy(graph.lookup, graph.nodes.key, actions, edges >= 0)
        return iter(())

    def is_affordable(self, move: Move) -> bool:
        """Return whether there seem to be few enough states to sample all of their actions."""
        states = move.known.states / (move.known.recurrence or 1)
        if found := self._found:  # The more of its samples met a new state, the more are unmet.
            samples = int(np.sum(found._graph.nodes.visits[: found.states]))
            states = found.states * samples / max(samples - found.states, 1)
        return states * move.action_count <= _MOVES_FOR_WHOLE_GRAPH * move.calls
