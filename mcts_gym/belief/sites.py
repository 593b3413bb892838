"""Choosing which of an episode's random draws to change.

A *site* is one word of a step, or one place of a shuffle. Redrawing sites from their prior, or
exchanging some, is a Metropolis-Hastings proposal that is accepted if the replay still shows what
really happened. The choice never looks at the particle, so no further correction is needed.

There are three kinds. A *run* of neighbouring sites is often one thing, such as a position. An
*exchange* of two runs lets two such things trade places, where neither could move alone. A *block*
has the sites that have had no effect yet, such as the cards still in the deck. Which those are is
learnt from the proposals that pass and fail, as in group testing.
"""

from typing import NamedTuple

import numpy as np

from mcts_gym.belief.draws import WORDS, Draws

RUN, EXCHANGE, BLOCK = range(3)
_FIRST_RISK, _LEAST_RISK = 0.5, 1e-4
_BLOCK_RISK = 0.5  # The risks of a block's sites add up to this, on average.
_PASSES_IF_SEEN, _PASSES_IF_UNSEEN = 0.15, 0.98
_MEAN_RUN = 2.5
_EXCHANGED_LENGTHS = 1, 2, 2, 3, 4, 4, 6, 8  # In words. A float takes two.
_TURNS = BLOCK, RUN, BLOCK, EXCHANGE, BLOCK


class Proposal(NamedTuple):
    """Some sites to change. `places` has them by step, and then by group, in order."""

    kind: int
    sites: np.ndarray
    places: dict[int, dict[int, np.ndarray]]

    def applied_to(
        self, episode: tuple[Draws, ...], rng: np.random.Generator
    ) -> list[Draws] | None:
        """Return an episode's draws with this change, or None if it drew none of these sites."""
        if not any(episode[step].has_any(groups) for step, groups in self.places.items()):
            return None
        draws = list(episode)
        change = Draws.exchanged if self.kind == EXCHANGE else Draws.redrawn
        for step, groups in self.places.items():
            draws[step] = change(draws[step], groups, rng)
        return draws


class Sites:
    """The sites that any particle has, each with the *risk* that the real episode has shown it."""

    def __init__(self) -> None:
        self._groups: dict[tuple[int, int], np.ndarray] = {}  # The risks, by step and group.
        self._risks = np.zeros(0)  # All of them, of which those are views.
        self._steps = self._group_numbers = self._places = self._sizes = np.zeros(0, int)
        self._replays = 0

    def __len__(self) -> int:
        return len(self._risks)

    def copy(self) -> "Sites":
        other = Sites()
        other._groups = dict(self._groups)  # `begin` copies the arrays before anything writes.
        return other

    def note(self, step: int, draws: Draws) -> None:
        """Add the sites of a step's draws. They can be chosen after the next `begin`."""
        for group, drawn in enumerate((draws.words, *draws.orders), WORDS):
            known = self._groups.get((step, group), ())
            if len(drawn) > len(known):
                more = np.full(len(drawn) - len(known), _FIRST_RISK)
                self._groups[step, group] = np.concatenate([known, more])

    def begin(self) -> None:
        """Prepare for the proposals after a new real step, which may have shown any site."""
        keys = sorted(self._groups)
        sizes = np.array([len(self._groups[key]) for key in keys], int)
        starts = np.cumsum([0, *sizes])
        risks = np.concatenate([(), *(self._groups[key] for key in keys)])
        self._risks = risks + (1 - risks) / (1 + np.sum(1 - risks))
        self._groups = dict(zip(keys, np.split(self._risks, starts[1:-1]), strict=False))
        self._steps, self._group_numbers = np.reshape(keys, (-1, 2)).repeat(sizes, axis=0).T
        self._places = np.arange(len(risks)) - starts[:-1].repeat(sizes)
        self._sizes = sizes.repeat(sizes)

    def propose(self, rng: np.random.Generator) -> Proposal:
        """Return a proposal of the kind whose turn it is."""
        kind, site = _TURNS[self._replays % len(_TURNS)], int(rng.integers(len(self)))
        if kind == BLOCK:
            order = np.argsort(self._risks * rng.exponential(size=len(self)))
            count = np.searchsorted(np.cumsum(self._risks[order]), rng.exponential(_BLOCK_RISK))
            if count > 1:
                return self._proposal(BLOCK, np.sort(order[:count]))
            site = int(order[0])
        return self._at(site, kind, rng)

    def propose_at_end(self, step: int, rng: np.random.Generator) -> Proposal:
        """Return a run in the latest step, whose replay is cheap, if that has any sites."""
        first = int(np.searchsorted(self._steps, step))
        if first == len(self):
            return self.propose(rng)
        return self._at(int(rng.integers(first, len(self))), RUN, rng)

    def learn(self, proposal: Proposal, has_passed: bool) -> None:
        """Take in a replay. Risks follow Bayes' rule, as if they were independent."""
        self.count_replay()
        risks = self._risks[proposal.sites]
        passes = 1 - risks * (1 - _PASSES_IF_SEEN)
        overall = _PASSES_IF_UNSEEN * np.prod(passes)
        if has_passed:
            risks = risks * _PASSES_IF_SEEN / passes
        else:
            risks = risks * (1 - _PASSES_IF_SEEN * overall / passes) / (1 - overall)
        self._risks[proposal.sites] = np.clip(risks, _LEAST_RISK, 1 - _LEAST_RISK)

    def count_replay(self) -> None:
        """Give the next kind its turn. A proposal that needed no replay does not use one."""
        self._replays += 1

    def _at(self, site: int, kind: int, rng: np.random.Generator) -> Proposal:
        """Return a run or an exchange at a site. In a shuffle, either is of two places."""
        size, first = self._sizes[site], site - self._places[site]
        if self._group_numbers[site] != WORDS:
            return self._proposal(kind, np.unique([site, first + rng.integers(size)]))
        if kind != EXCHANGE:
            end = min(site + rng.geometric(1 / _MEAN_RUN), first + size)
            return self._proposal(kind, np.arange(site, end))
        length = min(_EXCHANGED_LENGTHS[rng.integers(len(_EXCHANGED_LENGTHS))], size)
        # Loops draw alike each time round, so runs begin at multiples of their length. The other
        # is an earlier one, since a particle may have fewer sites than the most that any has.
        later = min(self._places[site], size - length) // length
        runs = np.unique([rng.integers(later or 1), later])
        return self._proposal(kind, (first + length * runs[:, None] + np.arange(length)).ravel())

    def _proposal(self, kind: int, sites: np.ndarray) -> Proposal:
        steps, groups = self._steps[sites], self._group_numbers[sites]
        cuts = 1 + np.flatnonzero((steps[1:] != steps[:-1]) | (groups[1:] != groups[:-1]))
        found: dict[int, dict[int, np.ndarray]] = {}
        for first, places in zip((0, *cuts), np.split(self._places[sites], cuts), strict=True):
            found.setdefault(int(steps[first]), {})[int(groups[first])] = places
        return Proposal(kind, sites, found)
