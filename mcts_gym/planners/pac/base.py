"""Settings and plumbing that the fixed-confidence planners share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from mcts_gym.arguments import Seed, as_generator, check_bool, check_float, check_int
from mcts_gym.model.description import UNKNOWN_RANGE
from mcts_gym.model.protocol import Model, State
from mcts_gym.planners.base import MAX_HORIZON, AnytimePlanner
from mcts_gym.planners.pac.progress import SampleProgress
from mcts_gym.planners.pac.search import Kernel, Search
from mcts_gym.planners.pac.tree import (
    Problem,
    Tree,
)
from mcts_gym.runtime.budget import spend
from mcts_gym.runtime.decision import Decision
from mcts_gym.runtime.engine import Engine

_FINEST_EPSILON = 1e-6


@dataclass(frozen=True, kw_only=True, repr=False)
class FixedConfidencePlanner(AnytimePlanner, ABC):
    """Samples a game tree's leaves until one move is, with probability 1 - delta, within epsilon
    of the best. Moves above the leaves must involve no chance.

    Budgets are optional. A search that one cuts short gives its best guess, not certified.

    Attributes:
        epsilon: The loss that may be accepted, in the problem's own units.
        delta: The chance of a greater loss that may be accepted.
        depth: Cut the tree here, and sample a leaf by a random playout. The guarantee then
            concerns the minimax of the playouts' means, not the game's true value.
        return_range: The least and the greatest return. None means the model's own
            ``return_range``, widened as a discount or horizon requires, or else (0, 1).
        trace: Record the guess and the bounds as the search goes, in `Decision.trace`.
        progress: Show a progress bar.
    """

    epsilon: float
    delta: float
    depth: int | None = None
    return_range: tuple[float, float] | None = None
    trace: bool = False
    progress: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_float("epsilon", self.epsilon, above=0)
        check_float("delta", self.delta, above=0, below=1)
        check_bool("trace", self.trace)
        check_bool("progress", self.progress)
        if self.depth is not None:
            check_int("depth", self.depth, 1, MAX_HORIZON)
        if self.return_range is not None:
            object.__setattr__(self, "return_range", _checked_range(self.return_range))

    @abstractmethod
    def _kernel(self, engine: Engine, tree: Tree, epsilon: float, leaves: int) -> Kernel:
        """A function of (simulator, tree, settings) that samples, and its settings.

        `epsilon` has been rescaled, as the samples are.
        """

    def _ends_by_itself(self) -> bool:
        return True

    def plan(self, model: Model, state: State, *, seed: Seed = None) -> Decision:
        rng = as_generator(seed)
        engine = self._engine(model, state, rng)
        stated = self._return_range(engine.description)
        least, greatest = _checked_range(
            self.return_range or ((0, 1) if stated == UNKNOWN_RANGE else stated)
        )
        span = greatest - least
        check_float(
            "epsilon, for this range of returns,",
            self.epsilon,
            least=span * _FINEST_EPSILON,
            most=span,
        )
        horizon = self._lookahead()
        ends = (least, greatest)[:: engine.sim.sign(engine.sim.root)]
        problem = Problem(
            min(int(self.depth or horizon), horizon), horizon, float(self.discount), *ends
        )

        def make_kernel(tree: Tree, leaves: int) -> Kernel:
            return self._kernel(engine, tree, self.epsilon / span, leaves)

        search = Search(engine, problem, make_kernel, self.trace, rng)
        with SampleProgress(self.progress, self.epsilon, span) as bar:
            stopped_by = spend(self, engine.sim.meter, lambda: search.run_slice(bar))
        return search.decision(stopped_by)


def _checked_range(limits: Any) -> tuple[float, float]:
    if not isinstance(limits, tuple | list) or len(limits) != 2:
        raise ValueError(f"return_range must be a pair (least, greatest), not {limits!r}.")
    least = check_float("The least return", limits[0])
    return least, check_float("The greatest return", limits[1], above=least)
