"""UCT's settings, and the parts that they choose."""

import functools
import math
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any, ClassVar, Literal, cast

import numpy as np

from mcts_gym.arguments import Seed, as_generator, check_bool, check_choice, check_float, check_int
from mcts_gym.guidance.heuristics import Evaluator, Heuristics, Prior, RolloutPolicy
from mcts_gym.introspect.libraries import warn
from mcts_gym.model.description import ModelDescription, describe
from mcts_gym.model.histories import History
from mcts_gym.model.protocol import Model, State
from mcts_gym.planners.base import AnytimePlanner, runs_compiled
from mcts_gym.planners.rollout import rollout_length
from mcts_gym.planners.uct import selection
from mcts_gym.planners.uct.backups import MaxBackup, MeanBackup, PowerMeanBackup
from mcts_gym.planners.uct.batches import adapted_to_batches
from mcts_gym.planners.uct.parts import Backup, Selection, Solver, TreeSettings
from mcts_gym.planners.uct.reuse import resumed_searcher
from mcts_gym.planners.uct.searcher import (
    MAX_NODES,
    GrownTree,
    Searcher,
    decide,
    grow,
    new_searcher,
)
from mcts_gym.planners.uct.view import SearchTree
from mcts_gym.runtime.budget import Budget
from mcts_gym.runtime.decision import Decision
from mcts_gym.runtime.engine import Engine
from mcts_gym.runtime.planner import check_reuse
from mcts_gym.runtime.team import Kept, Member, Team, split_budget

_GAME_EXPLORATION = 0.8
_EVALUATOR_EXPLORATION = 0.3
_EVALUATOR_WEIGHT = 8.0  # How many visits an evaluation counts for. A rollout counts for one.
_MAX_THREADS = 256
_MANY_ACTIONS = 4_096
_ACTION_WIDENING = 0.5
_NO_THREADS = (
    "threads has no effect here, since this search calls Python or asks a network in batches. "
    "Drop it, and pass workers= to Agent instead."
)
_TEXTBOOK: dict[str, Any] = {
    "backup": "mean",
    "answer": "mean",
    "common_random_numbers": False,
    "solver": False,
    "outcome_widening": 1,
}


@dataclass(frozen=True, kw_only=True, repr=False)
class UCT(AnytimePlanner):
    """UCT, from "Bandit based Monte-Carlo Planning" (Kocsis and Szepesvári, 2006), for stochastic
    MDPs and turn-based games.

    Each simulation follows the action with the highest
    ``mean + exploration * scale * sqrt(ln N / n)``, adds one node, and values it by a rollout.
    With no budget given, 1,000 simulations are run. In a game that pays each player it searches by
    max^n, and values are those of the player to move.

    Attributes:
        exploration: The weight of the bonus. None means 0.8 in games; with one player, UCB1's
            sqrt(2), or 0.3 below the root when an evaluator replaces the rollouts.
        scale: The bonus's unit, in rewards. None gives each node the range of the returns that it
            has seen, so that the search does not depend on the scale of the rewards. Every
            action then also gets a growing least number of visits, in case of a rare reward.
        evaluator: The value of a state where a simulation is cut off, from player 0's side: a
            function, or a `Table`, which keeps the search compiled. In a game that pays each
            player, a function that returns a value for each.
        rollout_policy: ``(state, rng) -> action``, or a `Table` of weights. Uniform by default.
        rollout_steps: The most steps in a rollout. None means up to the horizon, except that an
            evaluator given without a rollout policy replaces the rollout.
        prior: ``state -> {action: weight}``, or a `Table`. It makes the bonus PUCT's:
            ``exploration * scale * prior * sqrt(N) / (1 + n)``.
        backup: How a state is valued: by the ``"mean"`` of its returns, by its best action
            (``"max"``), or by a ``"power"`` mean of its actions, which lies between. None means
            ``"power"`` where an evaluator replaces the rollouts or the state is hidden, and else
            ``"mean"``.
        answer: Choose the root action by its ``"visits"`` or by its ``"mean"``.
        stop_early: A number c ends a simulation at a node with probability min(1, c / N), never
            at the root. True means 1.
        depth_decay: Raise ``ln N / n`` to (D + d) / (2D + d) instead of 1/2, at depth d with about
            D steps of the game left.
        common_random_numbers: Let the n-th simulation of every root action use the same random
            numbers, so that less of the difference between their means is noise. Without rollouts,
            only the first step's numbers are common.
        solver: In games, back up proven results through deterministic moves, and stop
            once the root is proven ("Monte-Carlo Tree Search Solver").
        table_size: Search in fixed memory, with a TwoBigP table of this many (position, move)
            entries.
        threads: Share the budget among this many independent trees, and add up their roots. It is
            for compiled searches; `Agent`'s `workers` serves all.
        action_widening: Let a node try 2 N ** this many actions. None means 0.5 where actions are
            continuous or number 4,096 or more, and no widening elsewhere.
        outcome_widening: Let an action keep 2 n ** this many next states that have not
            repeated; 1 turns widening off. None means 0.3, except on compiled models whose states
            are whole numbers.
    """

    exploration: float | None = None
    scale: float | None = None
    evaluator: Evaluator | None = None
    rollout_policy: RolloutPolicy | None = None
    rollout_steps: int | None = None
    prior: Prior | None = None
    backup: Literal["mean", "max", "power"] | None = None
    answer: Literal["visits", "mean"] = "visits"
    stop_early: bool | float = False
    depth_decay: bool = False
    common_random_numbers: bool = True
    solver: bool = True
    table_size: int | None = None
    threads: int = 1
    action_widening: float | None = None
    outcome_widening: float | None = None

    _takes_sampled_actions: ClassVar[bool] = True
    _takes_any_game: ClassVar[bool] = True
    _takes_histories: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.exploration is not None:
            check_float("exploration", self.exploration, least=0)
        if self.backup is not None:
            check_choice("backup", self.backup, ("mean", "max", "power"))
        check_choice("answer", self.answer, ("visits", "mean"))
        check_int("threads", self.threads, 1, _MAX_THREADS)
        if not isinstance(self.stop_early, bool | np.bool_):
            check_float("stop_early, unless it is True or False,", self.stop_early, least=0)
        for name in ("depth_decay", "common_random_numbers", "solver"):
            check_bool(name, getattr(self, name))
        for name in ("action_widening", "outcome_widening"):
            if getattr(self, name) is not None:
                check_float(name, getattr(self, name), least=0, most=1)
        if self.scale is not None:
            check_float("scale", self.scale, above=0)
        if self.table_size is not None:
            check_int("table_size", self.table_size, 2, MAX_NODES)
            if self.outcome_widening not in (None, 1):
                raise ValueError("A table of fixed size keeps no outcomes: drop outcome_widening.")
        if self.prior is not None and (self.depth_decay or self.action_widening is not None):
            raise ValueError("A prior replaces depth_decay and action_widening: give only one.")

    @classmethod
    def paper_mdp(cls, **settings: Any) -> "UCT":
        """Return UCT as on Sailing in "Bandit based Monte-Carlo Planning". Give it an evaluator."""
        paper: dict[str, Any] = {"exploration": math.sqrt(2), "scale": 10.0, "stop_early": True}
        return cls(**{**_TEXTBOOK, **paper, **settings})

    @classmethod
    def paper_game(cls, **settings: Any) -> "UCT":
        """Return UCT as run in "Improved Monte-Carlo Search", for results from -1 to 1."""
        paper: dict[str, Any] = {"exploration": 1.0, "scale": 2.0, "depth_decay": True}
        return cls(**{**_TEXTBOOK, **paper, **settings})

    @property
    def can_reuse(self) -> bool:
        return self.table_size is None

    def plan(self, model: Model, state: State, *, seed: Seed = None) -> Decision:
        return self.search(model, state, seed=seed).decision

    def search(
        self, model: Model, state: State, *, seed: Seed = None, reuse: SearchTree | None = None
    ) -> SearchTree:
        """Plan, and return the whole tree, to look at or to reuse.

        Args:
            reuse: The tree of an earlier move in the same episode. If it holds `state`, the search
                starts from its statistics, keeping at most as many nodes as it ran simulations.
        """
        check_reuse(reuse, SearchTree)
        if reuse is not None and not self.can_reuse:
            raise ValueError("A table of fixed size cannot be reused: drop table_size or reuse.")
        threads = int(self.threads)
        if threads > 1 and not runs_compiled(self, describe(model)):
            threads = 1
            warn(UserWarning(_NO_THREADS))
        return self._search_on(Team(model, state, threads), as_generator(seed), reuse)

    def _search_on(
        self, team: Team, rng: np.random.Generator, reuse: SearchTree | None
    ) -> SearchTree:
        budgets = split_budget(self._budget(), team.size)
        seeds: list[Seed] = [rng, *(int(rng.integers(2**63)) for _ in budgets[1:])]
        earlier = reuse._trees if reuse is not None and reuse._model is team.model else []
        entries = self.table_size and self.table_size // len(budgets)
        shares = zip_longest(budgets, seeds, earlier[: len(budgets)])
        tasks = [functools.partial(self._grow, entries, *share) for share in shares]
        trees = team.run(dict(enumerate(tasks)))
        kept = [each.searcher for each in trees]
        decision = decide(cast(Searcher, kept[0].value), trees, self.answer, rng)
        return SearchTree(decision, team.model, kept)

    def _grow(
        self,
        entries: int | None,
        budget: Budget,
        seed: Seed,
        old: Kept[Searcher] | None,
        member: Member,
    ) -> GrownTree:
        """Grow one member's tree, from its `old` one if that holds the root."""
        engine = self._engine(member.model, member.root, as_generator(seed))
        settings = self._settings(engine)
        searcher = old and old.value and resumed_searcher(old.value, engine, settings, budget)
        return grow(searcher or new_searcher(engine, settings, budget, entries), budget)

    def _heuristics(self, description: ModelDescription) -> Heuristics:
        """Batch a network's calls, unless a fixed table could replace a waiting descent's nodes."""
        heuristics = super()._heuristics(description)
        return heuristics.in_batches(description) if self.table_size is None else heuristics

    def _settings(self, engine: Engine) -> TreeSettings:
        description, horizon = engine.description, self._lookahead()
        length = rollout_length(self.rollout_steps, self.evaluator, self.rollout_policy, horizon)
        is_certain = not (engine.sim.has_hidden_randomness or isinstance(engine.root, History))
        proves = bool(self.solver) and description.is_game and is_certain
        evaluates = self.evaluator is not None and length == 0  # It replaces the rollouts.
        settings = TreeSettings(
            selection=self._selection(description, evaluates),
            backup=self._backup(engine, evaluates),
            outcomes=(
                selection.AllOutcomes()
                if self.table_size
                else selection.outcomes_for(engine, self.outcome_widening)
            ),
            solver=Solver(proves, *self._return_range(description)),
            discount=float(self.discount),
            horizon=horizon,
            rollout_length=length,
            stop_early=float(self.stop_early),
            common_random_numbers=bool(self.common_random_numbers),
            # In a branch of its own, another player would know what the root's player had done.
            has_branches=not (description.is_game and isinstance(engine.root, History)),
        )
        return adapted_to_batches(settings, engine, expands_by_priors=self.prior is not None)

    def _selection(self, description: ModelDescription, evaluates: bool) -> Selection:
        has_prior = self.prior is not None
        is_forced = self.scale is None or has_prior
        bounds = selection.UpperBounds(
            *self._exploration(description, evaluates),
            adapts_scale=self.scale is None,
            fixed_scale=float(self.scale or 1),
            forcing=selection.ForcedExploration(is_forced, has_prior, *description.checked_range()),
        )
        if self.prior is not None:
            if description.samples_actions:
                raise ValueError("A prior needs a list of actions, and these are continuous.")
            return selection.PUCT(bounds)
        if self.action_widening is None:
            widening = selection.ActionWidening(_ACTION_WIDENING, least_actions=_MANY_ACTIONS)
        else:
            widening = selection.ActionWidening(float(self.action_widening), least_actions=0)
        return (selection.DepthDecay if self.depth_decay else selection.UCB1)(bounds, widening)

    def _backup(self, engine: Engine, evaluates: bool) -> Backup:
        discount, has_histories = float(self.discount), isinstance(engine.root, History)
        if engine.description.pays_each_player:
            if self.backup not in (None, "mean"):
                raise ValueError("In this game max^n takes the mean of returns: drop backup.")
            return MeanBackup(discount)
        backups: dict[str, Backup] = {
            "mean": MeanBackup(discount),
            "max": MaxBackup(discount),
            "power": PowerMeanBackup(discount, _EVALUATOR_WEIGHT if evaluates else 1.0),
        }
        return backups[self.backup or ("power" if evaluates or has_histories else "mean")]

    def _exploration(self, description: ModelDescription, evaluates: bool) -> tuple[float, float]:
        """Return the weights of the bonus at the root and below it."""
        if self.exploration is not None:
            return float(self.exploration), float(self.exploration)
        if description.is_game:
            return _GAME_EXPLORATION, _GAME_EXPLORATION
        # Exploring below the root drags the means down, which only noisy rollouts make up for.
        return math.sqrt(2), _EVALUATOR_EXPLORATION if evaluates else math.sqrt(2)
