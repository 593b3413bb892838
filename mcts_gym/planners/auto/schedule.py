"""The course of one move: who gets how much of its budget, before all of them race."""

import math
from typing import NamedTuple

import numpy as np

from mcts_gym.planners.auto.entrants import Entrant
from mcts_gym.planners.auto.move import Controller, Move, Work
from mcts_gym.planners.auto.policies import LINEAR
from mcts_gym.planners.auto.portfolio import Portfolio
from mcts_gym.planners.auto.race import Race, RaceResult
from mcts_gym.planners.learning.episodes import Episodes
from mcts_gym.planners.learning.inputs import fitted
from mcts_gym.planners.sequences.distributions import STYLES, Categorical, Gaussian

_SURVEY_SHARE, _MOST_SURVEY_CALLS = 0.1, 1_000
_LEAST_RACE_SHARE, _RACE_SHARE = 0.05, 0.3
_LEAST_RACE_EPISODES = 3  # No entrant begins to improve once only these could still be played.
_RACE_GROWTH = 1.5  # A race gets this times the share that settled the last one.
_RACE_CALLS = 3_000  # Where a move has more calls than this, the race needs a smaller share.
# An entrant's claim to the rest of the budget is the sum of three parts:
_FIRST_CLAIM = 0.25  # this, times its weight, over the square root of the move's number;
_CLAIM_OF_BEST = 0.5  # this, times the chance that it is the best;
_CLAIM_OF_LEADER = 0.2  # and under noise this, for the policy that plays on after all plans.
_CONTENDING = 0.15  # A search with this chance runs at every move, whatever it is owed.
_FIRST_MOVE_SHORTFALL = 0.6  # By so much of its least share, credit may fall short at first.
_MOST_OVERSPENDING = 0.3  # That is held against an entrant's later credit.


class Standings(NamedTuple):
    """The state of the race between two moves."""

    portfolio: Portfolio
    leader: int  # The best policy's position in it.
    race_share: float = _RACE_SHARE


class Schedule:
    """Runs one move: a survey if it is the first, the entrants' improvements, and the race."""

    def __init__(self, move: Move, standings: Standings | None) -> None:
        self._move, self._needs_survey = move, standings is None
        self._race: Race | None = None
        self._result: RaceResult | None = None
        self._start_from(standings or self._first_standings())

    def work(self) -> Work:
        move = self._move
        if self._needs_survey:
            yield from self._survey()
        yield from self._improve(until=1 - self._share_for_race())
        move.learn(replays=True)
        yield from self._started_race().run()
        self.result()
        while True:  # What is left of the budget can still help later moves.
            yield from self._portfolio.linear.improve(move, max(1 - move.progress(), 0))

    def result(self) -> RaceResult:
        """End the race, wherever the budget has left it."""
        self._result = self._result or self._started_race().finish()
        return self._result

    def standings(self) -> Standings | None:
        """Return what the next move starts from: None if the budget did not last for the survey."""
        if self._needs_survey:
            return None
        move, known = self._move, self._move.known
        if known.moves.bit_count() == 1 and move.played:  # At moves 1, 2, 4 and so on.
            known.scaling = fitted(known.scaling, np.concatenate([e.states() for e in move.played]))
        leader = next(each.entrant for each in self.result().ranked if each.entrant.is_policy)
        self._measure_from(leader)
        needed = (self._started_race().settled_at or math.inf) - self._race_started
        share = min(max(_RACE_GROWTH * needed, _LEAST_RACE_SHARE), _RACE_SHARE)
        return Standings(self._portfolio, self._portfolio.index(leader), share)

    def _first_standings(self) -> Standings:
        portfolio = Portfolio.first(self._move)
        return Standings(portfolio, portfolio.index(portfolio.default_leader(self._move)))

    def _start_from(self, standings: Standings) -> None:
        self._portfolio, self._race_share = standings.portfolio.later(), standings.race_share
        self._leader: Entrant = self._portfolio[standings.leader]

    def _survey(self) -> Work:
        """Play at random, to see what states and episodes are like."""
        move = self._move
        share = min(_SURVEY_SHARE, _MOST_SURVEY_CALLS / move.calls)
        steps = max(1, min(move.horizon, int(share * move.calls / 2)))
        widest = (Categorical if move.is_listed else Gaussian).widest(steps, move.action_size)
        survey: list[Episodes] = []
        while not survey or move.progress() < share:
            # Episodes may be much shorter than the horizon, and then more fit in a batch.
            length = survey[-1].lengths.mean() if survey else steps
            count = int(np.clip(share * move.calls / length / 4, 2, 4 ** (1 + len(survey))))
            batch = move.batch([Controller(LINEAR)], move.new_seeds(count), steps)
            batch.episodes.entries[:] = widest.draw((STYLES - 1) * (np.arange(count) % 2), move.rng)
            batch.episodes.numbers[:] = np.nan
            yield batch
            survey.append(batch.episodes)
        move.known.fit_to_survey(survey, move.rng)
        self._start_from(self._first_standings())
        self._needs_survey = False

    def _share_for_race(self) -> float:
        move = self._move
        enough = _RACE_SHARE * math.sqrt(_RACE_CALLS / move.calls)
        if not move.known.is_random:  # One episode of each entrant tells all.
            enough = min(enough, len(self._portfolio) / move.episodes_in(1))
        return min(self._race_share, max(enough, _LEAST_RACE_SHARE))

    def _improve(self, until: float) -> Work:
        """Let entrants improve: policies first, since the searches make use of them."""
        move = self._move
        reserved = max(_LEAST_RACE_EPISODES / move.episodes_in(1), _LEAST_RACE_SHARE)
        last = max(1 - reserved, until)
        shares = self._shares(until - move.progress())
        for each in sorted(shares, key=lambda each: not each.is_policy):
            if (before := move.progress()) >= last:
                return
            # What those before it have left is passed on, but what they overspent is not.
            fraction = shares[each] / sum(shares.values())
            share = max(fraction * (until - before), min(shares.pop(each), last - before))
            self._update_leader()
            yield from each.improve(move, share)
            # Before any race, a solved graph is the best guess, unless the user has a policy.
            is_first = move.known.moves == 0 and not move.settings.policy
            graph = self._portfolio.graph
            if is_first and each is graph and graph.is_affordable(move):
                self._leader = each
            each.credit = max(each.credit - (move.progress() - before), -_MOST_OVERSPENDING)

    def _shares(self, free: float) -> dict[Entrant, float]:
        """Credit each entrant with its claim, and return shares for those that are owed enough.

        A small budget thus goes to a few entrants at each move, in turn.
        """
        move, portfolio = self._move, self._portfolio
        able = [each for each in portfolio if each.weight(move) and each.least_share(move) < 1]
        claims = {each: self._claim(each) for each in able}
        least = {each: min(each.least_share(move), free) for each in able}
        for each in able:
            each.credit += free * claims[each] / sum(claims.values())
        contenders = [each for each in able if each.is_search and each.chance > _CONTENDING]
        contenders.sort(key=lambda each: -each.chance)
        others = [each for each in able if each not in contenders]
        others.sort(key=lambda each: -each.credit / max(least[each], 0.1))
        shares, shortfall = dict[Entrant, float](), 0 if move.known.moves else _FIRST_MOVE_SHORTFALL
        for each in contenders + others:
            room = free - sum(shares.values())
            is_due = each in contenders or each.credit >= (1 - shortfall) * least[each]
            if (is_due or not shares) and room > max(least[each] / 2, 0):
                shares[each] = max(min(each.credit, room), least[each])
        return shares

    def _claim(self, entrant: Entrant) -> float:
        known = self._move.known
        first = _FIRST_CLAIM * entrant.weight(self._move) / math.sqrt(1 + known.moves)
        leading = _CLAIM_OF_LEADER if entrant is self._leader and known.is_random else 0
        return first + _CLAIM_OF_BEST * entrant.chance + leading

    def _started_race(self) -> Race:
        if self._race is None:
            self._update_leader()
            self._race = Race(self._move, self._portfolio, self._leader)
            self._race_started = self._move.progress()
        return self._race

    def _update_leader(self) -> None:
        """Take the leading policy as it now is. One that can no longer be played gives way."""
        move = self._move
        if not self._leader.controllers(move):
            self._leader = self._portfolio.default_leader(move)
        (move.leader,) = self._leader.controllers(move)

    def _measure_from(self, leader: Entrant) -> None:
        """Restate each policy's record as one against the next move's leader."""
        if leader is self._leader:
            return
        lead = leader.gain_record
        for each in self._portfolio:
            if each.is_policy:
                each.gain_record = each.gain_record.less(lead)
        self._leader.gain_record = lead._replace(mean=-lead.mean)
