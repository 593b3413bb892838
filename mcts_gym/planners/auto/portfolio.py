"""The portfolio that Auto races has one entrant of each kind."""

import copy
from typing import NamedTuple

from mcts_gym.planners.auto import entrants, searches, trees
from mcts_gym.planners.auto.entrants import Entrant
from mcts_gym.planners.auto.move import Move


class Portfolio(NamedTuple):
    """The entrants, in the order in which ties between them are broken."""

    given: entrants.Given
    archive: searches.ArchivePlan
    graph: entrants.GraphSolution
    tree: trees.TreeSearch
    sequences: searches.ICEMPlan
    greedy: entrants.GreedyPolicy
    constant: entrants.Constant
    linear: entrants.LinearPolicy
    one_step: entrants.OneStep
    first_action: searches.FirstAction
    kept: searches.KeptPlan

    @classmethod
    def first(cls, move: Move) -> "Portfolio":
        portfolio = cls(*(kind(move) for kind in cls.__annotations__.values()))
        return portfolio if move.knows_state else portfolio._replace(tree=trees.HistorySearch(move))

    def later(self) -> "Portfolio":
        """Return copies of the entrants for the next move, with their records a move older."""
        later = Portfolio._make(map(copy.copy, self))
        for each in later:
            each.age()
        return later

    def default_leader(self, move: Move) -> Entrant:
        """Return a policy that can always be played."""
        return self.given if move.settings.policy else self.greedy

    def challengers(self, leader: Entrant) -> list[Entrant]:
        is_weighed = self.sequences.weighs_first_actions or self.tree.weighs_first_actions
        redundant = self.first_action if is_weighed else None
        return [each for each in self if each not in (leader, redundant)]
