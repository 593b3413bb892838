"""The entrants that take the action of a shallow tree search."""

import math
from typing import Any

import numpy as np

from mcts_gym.guidance.observation_policy import ObservationPolicy
from mcts_gym.planners.auto.entrants import FIXED_DRIFT
from mcts_gym.planners.auto.evidence import Gain, Range, Samples
from mcts_gym.planners.auto.move import Controller, Move, Work
from mcts_gym.planners.auto.searches import PlanSearch
from mcts_gym.planners.uct.planner import UCT
from mcts_gym.runtime.decision import Decision

_TREE_SHARE = 0.4
_DEPTH_FACTOR = 1.6  # Times the logarithm of a tree's calls: 11 steps for 1,200.
_HISTORY_SHARE, _OBSERVATIONS = 0.6, 2  # A guess at how many may follow an action.
_HISTORY_OPTIMISM = 2.0  # In standard errors.
_LEAST_VISITS = 3  # That a tree must be able to give each first action.
_CLEAR_PREFERENCE = 1.2  # A ratio of two first actions' visits.


class TreeSearch(PlanSearch):
    """Takes the action of a shallow UCT, which unlike a sequence can react to what chance brings.

    One action's gain is small beside an episode's noise, so the race needs many moves to measure
    it. Meanwhile the tree's own samples decide whether it gets the benefit of the doubt.
    """

    title, drift, is_scaled_up = "UCT's action", FIXED_DRIFT, True
    _discounting = 1.2  # Its discount takes this much off over its depth.

    def __init__(self, move: Move) -> None:
        super().__init__(move)
        self.chance = float(move.is_listed and move.known.is_random)
        self._plan, self._settings = np.zeros((0, 1)), dict[str, Any]()

    def controllers(self, move: Move) -> list[Controller]:
        is_new = self._searched_at == move.known.moves
        return [move.leader._replace(plan=self._plan)] if is_new else []

    def planner(self) -> tuple[type, dict[str, Any]]:
        return UCT, self._settings

    def weight(self, move: Move) -> float:
        """Wait for a race to show that what is gained early is not paid for later."""
        known, calls = move.known, _TREE_SHARE * move.calls
        is_affordable = _LEAST_VISITS * move.action_count * self._depth(move, calls) <= calls
        is_safe = known.moves > 0 and known.early_slope.value >= 0
        # Among few states, a graph makes better use of the same samples.
        is_useful = move.is_listed and known.is_random and not known.has_few_states
        return float(is_useful and is_affordable and is_safe)

    def least_share(self, move: Move) -> float:
        return _TREE_SHARE

    def improve(self, move: Move, share: float) -> Work:
        depth, policy = self._depth(move, share * move.calls), move.settings.policy
        discount = move.settings.discount
        if depth < move.settings.lookahead:
            discount = min(discount, round(max(1 - self._discounting / depth, 0.5), 2))
        planner = UCT(horizon=depth, discount=discount, rollout_policy=policy)
        decision = move.search(planner, share, None).decision
        self._settings = {"horizon": depth, "discount": discount}
        self._settings["rollout_policy"] = policy and ObservationPolicy(policy.policy)
        self._plan, self._searched_at = move.plan_of(decision.action), move.known.moves
        self.optimism = 1.0 if self._is_sure(move, decision) else -1.0
        return iter(())

    def gain(self, move: Move, samples: Samples) -> Gain:
        """Estimate the gain of searching at every move, from the usual gain of one action."""
        noise = self._noise_range(move)
        usual = self.gain_record.after(samples.gains, noise).usual_gain(noise)
        steps = samples.length
        return Gain(steps * usual.mean, steps**2 * usual.variance) if self.weight(move) else Gain()

    def margin_needed(self, least: float) -> float:
        return least - self.optimism

    def age(self) -> None:
        super().age()
        self.optimism = 1.0

    def _is_sure(self, move: Move, decision: Decision) -> bool:
        """Return whether it prefers its action to the leader's, by more than one rare loss."""
        action, own = decision.action, move.first_step(move.leader)[0]
        if action == own or own not in decision.values:
            return True
        visits, lead = decision.visits[action], decision.values[action] - decision.values[own]
        loss = move.known.best_reward - move.known.worst_reward
        return visits >= _CLEAR_PREFERENCE * decision.visits[own] and lead * visits >= loss

    def _depth(self, move: Move, calls: float) -> int:
        return max(1, min(round(_DEPTH_FACTOR * math.log1p(calls)), move.settings.lookahead))

    def _noise_range(self, move: Move) -> Range | None:
        return move.known.noise_range(1)


class HistorySearch(TreeSearch):
    """The tree under a belief, where no other entrant can act on what it is going to be shown.

    So it has the benefit of the doubt, unless it sees no difference between the actions or early
    gains are paid for later. It looks only as deep as it can try every history, since a rollout
    makes no use of what it is shown.
    """

    _discounting = 0.6

    @property
    def weighs_first_actions(self) -> bool:
        return self.optimism > 0

    def weight(self, move: Move) -> float:
        is_affordable = _LEAST_VISITS * move.action_count <= _HISTORY_SHARE * move.calls
        return float(move.is_listed and move.known.is_random and is_affordable)

    def least_share(self, move: Move) -> float:
        return _HISTORY_SHARE

    def age(self) -> None:
        self.chance = max(self.chance, float(self.optimism > 0))
        super().age()

    def margin_needed(self, least: float) -> float:
        return least - _HISTORY_OPTIMISM * self.optimism

    def _is_sure(self, move: Move, decision: Decision) -> bool:
        values = list(decision.values.values())
        has_seen_difference = not math.isclose(min(values), max(values))
        return has_seen_difference and not move.known.clearly_pays_later

    def _depth(self, move: Move, calls: float) -> int:
        depth, branching = 1, _OBSERVATIONS * move.action_count
        while (
            depth < move.settings.lookahead
            and (depth + 1) * move.action_count * branching**depth <= calls
        ):
            depth += 1
        return depth
