"""The simulator of Python games that pay each player."""

from collections.abc import Callable, Sequence
from typing import Any

from mcts_gym.model.description import ModelDescription
from mcts_gym.model.protocol import Action, Outcome, State, checked_rewards
from mcts_gym.model.simulator import STEPS
from mcts_gym.runtime.budget import stop_for_memory
from mcts_gym.runtime.python_simulator import PythonSimulator


class PythonMaxNSimulator(PythonSimulator):
    """The `MaxNSimulator` of any model."""

    def __init__(self, description: ModelDescription, root: State, *others: Any) -> None:
        super().__init__(description, root, *others)
        self.player, self._count = description.player_of, description.player_count
        self._root_player = self.player(root)
        self.start_returns(1.0)

    def start_returns(self, discount: float) -> None:
        self._returns, self._weight, self._discount = [0.0] * self._count, 1.0, discount

    def return_of(self, player: int) -> float:
        return self._returns[player]

    def sign(self, state: State) -> int:
        return 1

    def step(self, state: State, action: Action) -> Outcome:
        outcome = self._paid(self._sample, state, action)
        if self._has_memory_limit and self._model.is_full:
            stop_for_memory(self.meter)
        return outcome

    def rollout_step(self, state: State, action: Action) -> Outcome:
        return self._paid(self._sample_in_rollout, state, action)

    def evaluate(self, state: State, depth: int) -> float:
        evaluator: Any = self._heuristics.evaluator
        if evaluator is None or depth >= self.steps_left:
            return 0.0
        return self._add(checked_rewards(evaluator(state), self._count, "evaluator's value", state))

    def _paid(self, sample: Callable[..., Outcome], state: State, action: Action) -> Outcome:
        if self._checked and self.meter[STEPS] >= self._next_check:
            after, rewards, terminated = self._checked.sample(state, action, self._rng)
            self._next_check = self._checked.next_check
        else:
            after, rewards, terminated = sample(state, action, self._rng)
            self.meter[STEPS] += 1
        reward = self._add(checked_rewards(rewards, self._count, "reward", state, action))
        self._weight *= self._discount
        return after, reward, terminated

    def _add(self, rewards: Sequence[float]) -> float:
        if any(rewards):
            for player, reward in enumerate(rewards):
                self._returns[player] += self._weight * reward
        return rewards[self._root_player]


def python_simulator(description: ModelDescription, *others: Any) -> PythonSimulator:
    """Return the simulator that suits a model's rewards, given the arguments of either."""
    kind = PythonMaxNSimulator if description.pays_each_player else PythonSimulator
    return kind(description, *others)
