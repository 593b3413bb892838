"""One move's race: paired episodes of the entrants against the leading policy."""

import math
from collections.abc import Iterable
from statistics import fmean
from typing import NamedTuple

import numpy as np

from mcts_gym.model.protocol import Action
from mcts_gym.planners.auto import policies
from mcts_gym.planners.auto.entrants import MARGIN_OVER_GIVEN, Entrant
from mcts_gym.planners.auto.evidence import Gain, Samples
from mcts_gym.planners.auto.move import Controller, Move, Work, negligible
from mcts_gym.planners.auto.playing import Batch
from mcts_gym.planners.auto.portfolio import Portfolio
from mcts_gym.planners.base import Estimate, standard_error
from mcts_gym.planners.learning.episodes import Episodes
from mcts_gym.runtime.decision import error_as_text

_SETTLED = 2.5  # The standard errors by which a candidate must trail to leave no doubt.
_ALIKE = 0.03  # Samples whose deviation is this fraction of a surprise have yet to meet one.
_ROUNDS = 24  # If a whole move's budget went to the race.
_LONGEST_PLAN_SHARE = 0.25
_NEARLY_AS_USEFUL = 0.25  # As a fraction of what the most useful candidate would teach.
_LENGTH_MEMORY = 0.7
_CHANCE_MEMORY, _CHANCE_DRAWS = 0.5, 32


class Candidate:
    """An entrant's controller, with its episodes at this move and the estimate of its gain."""

    def __init__(self, entrant: Entrant, controller: Controller, move: Move) -> None:
        self.entrant, self.controller = entrant, controller
        self.samples = Samples(move.known.length)
        self.estimate(move, is_played=True)
        self.episode: Episodes | None = None  # Its latest,
        self.actions = np.zeros(0)  # and the actions that were noted in that.
        self.endings = 0  # How many of its episodes reached their end.
        self._first_action: list[Action] = []

    @property
    def is_known(self) -> bool:
        return self.gain.variance < math.inf

    @property
    def always_ended(self) -> bool:
        return 0 < self.endings == len(self.samples.returns)

    def estimate(self, move: Move, is_played: bool) -> None:
        """Update its gain. Samples that are much alike seem certain, until the rare one comes."""
        if is_played:
            self._measured = self.entrant.gain(move, self.samples)
        self.gain = gain = self._measured
        count = 1 + len(self.samples.gains) + self.entrant.gain_record.episodes
        if gain.mean and gain.variance * count < (_ALIKE * move.known.surprise) ** 2:
            self.gain = Gain(gain.mean, (move.known.surprise / count) ** 2)

    def first_action(self, move: Move) -> Action:
        """Return its action at the root. A policy that is random is asked only once."""
        if not self._first_action:
            controller = self.controller
            if controller.policy == policies.ONE_STEP and self.episode:  # It took calls to find.
                controller = controller._replace(plan=self.episode.entries[0, :1])
            self._first_action = [move.first_step(controller)[0]]
        return self._first_action[0]


class RaceResult(NamedTuple):
    """How a race ended."""

    ranked: list[Candidate]  # The winner is the first.
    horizon: int

    @property
    def winner(self) -> Candidate:
        return self.ranked[0]

    def estimates(self, move: Move) -> list[Estimate]:
        """Give each action the mean return of the best candidate that begins with it."""
        played = [each for each in self.ranked if each.samples.returns]
        # A winner that the budget left no episode for goes by the nearest thing that had one.
        nearest = played[0].samples.returns if played else move.latest_returns()
        if (own_value := self.winner.entrant.own_value(move)) is not None:
            nearest = [own_value]
        estimates: dict[Action, Estimate] = {}
        for each in dict.fromkeys([self.winner, *played]):
            action, returns = each.first_action(move), each.samples.returns
            error = standard_error(len(returns) * np.var(returns or 0), len(returns))
            error = 0.0 if returns and not move.known.is_random else error
            known = estimates.get(action, Estimate(action, fmean(returns or nearest), 0, error))
            estimates[action] = known._replace(visits=known.visits + len(returns))
        return list(estimates.values())

    def later_actions(self, move: Move) -> Iterable[Action]:
        """Return those of the winner's latest episode, if it began with the chosen action."""
        winner = self.winner
        if winner.episode is None or not winner.episode.lengths[0]:
            return ()
        first, *later = move.actions_in(winner.controller, winner.episode, winner.actions)
        return later if first == winner.first_action(move) else ()

    def reason(self, move: Move) -> str:
        """Compare the winner with the best candidate that would act otherwise, if there is one."""
        winner, action = self.winner, self.winner.first_action(move)
        title = winner.entrant.title[0].upper() + winner.entrant.title[1:]
        rivals = sorted((e for e in self.ranked[1:] if e.is_known), key=lambda e: -e.gain.mean)
        if not rivals:
            return f"{title} was followed, as the budget allowed no comparison."
        rival = next((each for each in rivals if each.first_action(move) != action), rivals[0])
        lead = winner.gain.less(rival.gain)
        other = "the next best" if rival.entrant is winner.entrant else rival.entrant.title
        size = f"{abs(lead.mean):.3g}"
        if lead.variance:
            size += f" ± {error_as_text(lead.error)}"
        steps = f"up to {self.horizon:,} steps" if self.horizon > 1 else "one step"
        if winner.always_ended and rival.always_ended:
            steps = "the rest of the episode"
        if lead.variance and (winner.entrant.is_scaled_up or rival.entrant.is_scaled_up):
            steps += ", given a new search at every move"
        if lead.mean < 0:
            own = "its own search favoured it, and " * (winner.entrant.optimism > 0)
            doubt = f"{other} led it by only {size} in return over {steps}"
            return f"{title} was followed, as {own}{doubt}."
        return f"{title} led {other} by {size} in return over {steps}."


class Race:
    """Plays rounds, each time of the candidates that there is most to learn about.

    Attributes:
        settled_at: The fraction of the budget that had been spent when no doubt was left.
    """

    def __init__(self, move: Move, portfolio: Portfolio, leader: Entrant) -> None:
        self._move, self._portfolio = move, portfolio
        self._leader = Candidate(leader, move.leader, move)
        self._leader.gain = Gain(0.0, 0.0)
        self._challengers = [
            Candidate(entrant, controller, move)
            for entrant in portfolio.challengers(leader)
            for controller in entrant.controllers(move)
        ]
        self._candidates = [self._leader, *self._challengers]
        longest = max(len(each.controller.plan) for each in self._candidates)
        self._horizon = max(move.horizon, int(min(longest, _LONGEST_PLAN_SHARE * move.calls)))
        self._round: tuple[list[Candidate], Batch] | None = None
        self._negligible = 0.0
        self.settled_at: float | None = None

    def run(self) -> Work:
        """Play until the budget ends, or until every return is known exactly."""
        move = self._move
        while members := self._next_round():
            repeats = max(1, int(move.batch_size(1 / _ROUNDS) / len(members)))
            repeats = move.rounded_up(repeats, len(members))
            seeds = move.new_seeds(repeats if move.known.is_random else 1)
            batch = move.batch([each.controller for each in members], seeds, self._horizon)
            self._round = members, batch
            yield batch
            self._record_round()

    def finish(self) -> RaceResult:
        """Rank the candidates, and add this move's episodes to each entrant's record."""
        self._record_round()
        ranked = sorted(self._candidates, key=self._score, reverse=True)
        self._update_chances(ranked[0])
        for each in self._challengers:
            each.entrant.record(self._move, each.samples)
        winner = ranked[0]
        self._portfolio.kept.keep(self._move, winner.controller, winner.episode, winner.gain)
        return RaceResult(ranked, self._horizon)

    def _next_round(self) -> list[Candidate]:
        """Return the candidates to play next. Under noise, the leader plays in every round."""
        if self.settled_at is None and self._is_settled():
            self.settled_at = self._move.progress()
        uncertain = self._uncertain()
        worth = {e: self._gap_to_rival(e).expected_excess() / self._cost(e) for e in uncertain}
        uncertain.sort(key=lambda e: (not self._needs_check(e), -worth[e], len(e.samples.gains)))
        chosen, favourite = uncertain[:1], self._favourite()
        if not self._move.known.is_random:
            size = self._move.team.size
            if self._leader.episode:
                return uncertain[:size]
            return [self._leader, *uncertain[: max(size - 1, 1)]]
        # A second challenger shares the cost of the leader's episode.
        for each in uncertain[1:2]:
            if self._needs_check(each) or worth[each] >= _NEARLY_AS_USEFUL * worth[chosen[0]]:
                chosen.append(each)
        # Equal samples seem certain, until the rare one comes.
        if favourite not in chosen and len(set(favourite.samples.gains)) == 1:
            chosen.append(favourite)
        return [self._leader, *chosen]

    def _uncertain(self) -> list[Candidate]:
        """Return the challengers whose gains are not known exactly."""
        is_random = self._move.known.is_random
        return [each for each in self._challengers if is_random or not each.samples.gains]

    def _favourite(self) -> Candidate:
        return max(self._candidates, key=lambda each: each.gain.mean)

    def _needs_check(self, candidate: Candidate) -> bool:
        """A plan is played at least once, and so is a favourite, whatever its record says."""
        is_plan = candidate.entrant.is_search or candidate.entrant is self._portfolio.kept
        is_wanted = is_plan or candidate is self._favourite()
        return is_wanted and not candidate.samples.gains

    def _is_settled(self) -> bool:
        best = self._favourite().gain.mean
        return all(
            not self._needs_check(each)
            and (best - each.gain.mean or -self._gap_to_rival(each).mean)
            >= _SETTLED * each.gain.error
            for each in self._uncertain()
        )

    def _gap_to_rival(self, candidate: Candidate) -> Gain:
        """Return by how much a candidate might prove to be on the other side of its best rival.

        A policy's rivals are the other policies, since the best of them leads the next move.
        """
        rivals = (each for each in self._candidates if each is not candidate)
        if candidate.entrant.is_policy:
            rivals = (each for each in rivals if each.entrant.is_policy)
        rival = max(each.gain.mean for each in rivals)
        return Gain(-abs(candidate.gain.mean - rival), candidate.gain.variance)

    def _cost(self, candidate: Candidate) -> int:
        looks_ahead = candidate.controller.policy == policies.ONE_STEP
        return 1 + self._move.action_count if looks_ahead else 1

    def _record_round(self) -> None:
        """Take in the last batch's whole repeats, or as much of its first as was played."""
        if self._round is None:
            return
        move = self._move
        members, batch = self._round
        self._round = None
        episodes, stride = batch.episodes, len(members)
        scores = move.scores(batch.episodes)
        end = stride * max(1, move.finished // stride)
        for at, each in enumerate(members[: move.finished]):
            own, samples = episodes.rows(slice(at, end, stride)), each.samples
            each.episode, each.actions = own.rows(slice(1)), batch.actions[at]
            samples.returns += move.returns(own, discount=1).tolist()
            each.endings += int(own.has_ended.sum())
            samples.length = float(own.lengths.mean())
            samples.has_ended = samples.length < self._horizon
            if each is self._leader:
                self._leaders, self._leaders_scores = own, scores[at:end:stride]
                self._negligible = negligible(own)
                move.known.ends = samples.has_ended
                move.known.length += (1 - _LENGTH_MEMORY) * (samples.length - move.known.length)
                continue
            gains = scores[at:end:stride] - self._leaders_scores
            samples.gains += (gains * (np.abs(gains) > self._negligible)).tolist()
            if each.entrant.is_policy:
                move.known.add_gains(own.rewards - self._leaders.rewards, gains)
            each.entrant.measure(move, samples, own, self._leaders)
            deviation = np.abs(gains - fmean(samples.gains)).max()
            move.known.surprise = max(move.known.surprise, float(deviation))
        for each in self._challengers:
            each.estimate(move, is_played=each in members)

    def _score(self, candidate: Candidate) -> float:
        """Return a candidate's gain, less the margin by which it must lead."""
        if not candidate.is_known or self._is_outdated(candidate):
            return -math.inf
        over_given = MARGIN_OVER_GIVEN if self._move.settings.policy else 0
        least = max(self._leader.entrant.margin_to_replace(), over_given)
        entrant, gain = candidate.entrant, candidate.gain
        return gain.mean - entrant.margin_needed(least) * gain.error + self._precedence(entrant)

    def _is_outdated(self, candidate: Candidate) -> bool:
        """Return whether it has only a record to set against the leader's exact, whole episode."""
        is_exact = self._leader.samples.has_ended and not self._move.known.is_random
        is_kept = candidate.entrant is self._portfolio.kept
        return is_exact and not (candidate.samples.returns or is_kept)

    def _precedence(self, entrant: Entrant) -> float:
        return -self._portfolio.index(entrant) * (self._negligible or math.ulp(0))

    def _update_chances(self, winner: Candidate) -> None:
        """Estimate how likely each policy and each search is to be the best."""
        move = self._move
        # These may not have searched at this move, and then their records speak for them.
        searches: list[Entrant] = [self._portfolio.tree, self._portfolio.sequences]
        gains = {each: each.gain(move, Samples(move.known.length)) for each in searches}
        gains |= {each.entrant: each.gain for each in self._candidates}
        known = [e for e in gains if gains[e].variance < math.inf and (e.is_policy or e.is_search)]
        means = [gains[e].mean + e.optimism * gains[e].error + self._precedence(e) for e in known]
        draws = move.rng.normal(means, [gains[e].error for e in known], (_CHANCE_DRAWS, len(known)))
        wins = np.bincount(draws.argmax(axis=1), minlength=len(known)) / _CHANCE_DRAWS
        chances = dict(zip(known, wins.tolist(), strict=True))
        best = winner.episode
        if needed := [each for each in self._portfolio if best and each.is_needed(move, best)]:
            # One episode shows that the others are stuck only if there is no noise.
            chances = (chances if move.known.is_random else {}) | dict.fromkeys(needed, 1.0)
        for each in self._portfolio:
            each.chance += (1 - _CHANCE_MEMORY) * (chances.get(each, 0.0) - each.chance)
