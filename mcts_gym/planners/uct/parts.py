"""The parts that a UCT search is put together from.

Each is a ``@jitable`` NamedTuple of its own settings. The loop is compiled with the chosen ones
inlined, so a part costs no more than if it were written there.
"""

from typing import NamedTuple, Protocol

from mcts_gym.jit import jitable
from mcts_gym.model.protocol import State
from mcts_gym.model.simulator import Simulator
from mcts_gym.planners.uct.solver import Solver
from mcts_gym.planners.uct.tree import Tree


class Selection(Protocol):
    """Which action a simulation takes at a node, `depth` steps below the root."""

    def expand(self, sim: Simulator, tree: Tree, node: int, state: State) -> int:
        """Called while some actions have no edge. Returns an edge to take now, or MISSING."""

    def choose(self, sim: Simulator, tree: Tree, node: int, depth: int) -> int:
        """One of the node's edges; MISSING if it has none."""

    def bonus_factor(self, sim: Simulator, tree: Tree, edge: int, depth: int) -> float:
        """The edge's factor in the exploration bonus, which is kept until its next visit."""


class Backup(Protocol):
    """How a simulation changes values. Visits have been counted; returns are player 0's."""

    def update_edge(
        self, tree: Tree, node: int, edge: int, child: int, reward: float, later: float
    ) -> None:
        """`later` is the return from `child`, which is MISSING if the outcome has no node."""

    def update_node(self, tree: Tree, node: int, returned: float) -> None:
        """Follows `update_edge`, except at the leaf."""


class Outcomes(Protocol):
    def keep(self, sim: Simulator, tree: Tree, edge: int, state: State) -> State:
        """The state that a simulation goes on from, given the one just sampled."""


@jitable
class Settings(NamedTuple):
    selection: Selection
    backup: Backup
    outcomes: Outcomes
    solver: Solver
    discount: float
    horizon: int
    rollout_length: int
    stop_early: float
    common_random_numbers: bool
    waits_for_priors: bool = False  # Then a node is expanded with its batch, not by a descent.
    root_depth: int = 0  # A reused tree goes on counting depths from its first root.
