"""Sequential Halving among the root's actions: each phase drops the worse half."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from mcts_gym.jit import jitable
from mcts_gym.model.simulator import EXPECTED_STEPS, SIMULATION_LIMIT, STEPS, Simulator
from mcts_gym.planners.gumbel.improvement import Sigma, shift
from mcts_gym.planners.uct.tree import Tree
from mcts_gym.runtime.budget import UNLIMITED
from mcts_gym.runtime.index import MISSING
from mcts_gym.runtime.tables import Bytes, Floats


class Entrants(NamedTuple):
    """A row for each of the root's edges."""

    gumbel: Floats
    score: Floats
    cuts_made: Bytes  # A candidate has made all the cuts so far.


@dataclass(slots=True)
class Phase:
    cuts: int = 0
    candidates: int = 0
    visits_before: int = 0  # Of each candidate.
    visits_due: int = 0


@jitable
class Halving(NamedTuple):
    entrants: Entrants
    phase: Phase
    first_candidates: int
    phases: int

    def next_edge(self, sim: Simulator, tree: Tree, sigma: Sigma) -> int:
        """The best of the least visited candidates; MISSING if a cut has to wait for values."""
        first, visits = tree.nodes.first_edge[tree.status.root], tree.edges.visits
        self.rank(tree, sigma)
        if self.is_phase_over(sim, tree):
            if tree.status.pending > 0:
                return MISSING
            self.halve(sim, tree)
        score, fewest, best = self.entrants.score, self.visit_range(tree)[0], MISSING
        for row in range(len(score)):
            is_due = self.is_candidate(row) and visits[first + row] == fewest
            if is_due and (best == MISSING or score[row] > score[best]):
                best = row
        return int(first + best)

    def rank(self, tree: Tree, sigma: Sigma) -> None:
        entrants, first = self.entrants, tree.nodes.first_edge[tree.status.root]
        for row in range(len(entrants.score)):
            logit = math.log(tree.edges.prior[first + row])
            entrants.score[row] = entrants.gumbel[row] + logit + shift(tree, first + row, sigma)

    def is_candidate(self, row: int) -> bool:
        return bool(self.entrants.cuts_made[row] == self.phase.cuts)

    def visit_range(self, tree: Tree) -> tuple[int, int]:
        first, fewest, most = tree.nodes.first_edge[tree.status.root], UNLIMITED, 0
        for row in range(len(self.entrants.score)):
            if self.is_candidate(row):
                visits = tree.edges.visits[first + row]
                fewest, most = min(fewest, visits), max(most, visits)
        return fewest, most

    def is_phase_over(self, sim: Simulator, tree: Tree) -> bool:
        """Each phase has an equal share of the simulations, and likewise of the steps or time."""
        phase, (fewest, most) = self.phase, self.visit_range(tree)
        share_spent = sim.meter[STEPS] / sim.meter[EXPECTED_STEPS]
        is_late = share_spent * self.phases >= phase.cuts and phase.candidates > 2
        is_level = phase.visits_before < fewest == most
        return bool(fewest >= phase.visits_due or (is_late and is_level))

    def halve(self, sim: Simulator, tree: Tree) -> None:
        entrants, phase = self.entrants, self.phase
        kept = max(2, phase.candidates // 2) if phase.cuts else self.first_candidates
        if phase.cuts == 0 or kept < phase.candidates:
            for _ in range(kept):
                best, highest = 0, -math.inf
                for row in range(len(entrants.score)):
                    if self.is_candidate(row) and entrants.score[row] > highest:
                        best, highest = row, entrants.score[row]
                entrants.cuts_made[best] += 1
            phase.cuts, phase.candidates = phase.cuts + 1, kept
        each = max(1, sim.meter[SIMULATION_LIMIT] // (self.phases * phase.candidates))
        phase.visits_before = self.visit_range(tree)[0]
        phase.visits_due = phase.visits_before + each
