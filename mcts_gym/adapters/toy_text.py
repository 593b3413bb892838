"""Gymnasium's toy-text environments, as compiled tables."""

import itertools
from collections import Counter
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from mcts_gym.arguments import check_int
from mcts_gym.gym_tools.wrappers import WrapperChain, step_of
from mcts_gym.jit.bits import non_negative
from mcts_gym.model.compiled import CompiledModel
from mcts_gym.model.rules import trusted

_TABULAR_STEPS = {"FrozenLakeEnv.step", "CliffWalkingEnv.step", "TaxiEnv.step"}


@trusted
class TableRules(NamedTuple):
    """A transition table as flat arrays, in compressed rows."""

    first_action: np.ndarray  # By state, into `actions`.
    actions: np.ndarray
    width: int
    first_outcome: np.ndarray  # By state * width + action, into the rest.
    probability: np.ndarray
    successor: np.ndarray
    reward: np.ndarray
    ends: np.ndarray

    def action_count(self, state: int) -> int:
        return int(self.first_action[state + 1] - self.first_action[state])

    def action_at(self, state: int, index: int) -> int:
        return int(self.actions[self.first_action[state] + index])

    def outcome_count(self, state: int, action: int) -> int:
        pair = state * self.width + action
        return int(self.first_outcome[pair + 1] - self.first_outcome[pair])

    def outcome(self, state: int, action: int, index: int) -> tuple[float, int, float, bool]:
        row = self.first_outcome[state * self.width + action] + index
        return self.probability[row], self.successor[row], self.reward[row], self.ends[row]

    def step(self, state: int, action: int, rng: np.random.Generator) -> tuple[int, float, bool]:
        pair = non_negative(state * self.width + action)
        row, last = non_negative(self.first_outcome[pair]), self.first_outcome[pair + 1] - 1
        remaining = rng.random() if last > row else 0.0
        for each in range(row, last):  # A sum instead of a branch, which would be mispredicted.
            remaining -= self.probability[non_negative(each)]
            row += remaining >= 0
        row = non_negative(row)
        return self.successor[row], self.reward[row], self.ends[row]

    def state_index(self, state: int) -> int:
        return state


class ToyTextModel(CompiledModel):
    """FrozenLake, CliffWalking or Taxi, from its table ``P``. States are the observations.

    It is refused wherever `step` or a wrapper does more than the table says.
    """

    def __init__(self, env: gym.Env) -> None:
        chain = WrapperChain(env)
        if reason := why_table_is_not_enough(chain):
            raise ValueError(
                f"The table P is not the whole truth here: {reason}. Use Agent(env, ...)."
            )
        self._width, states = int(chain.base.action_space.n), len(chain.base.P)
        self._table = _copied(chain.base.P)
        legal = [self._legal_in(chain.base, state) for state in range(states)]
        rows = [
            self._outcomes(state, action) if action in legal[state] else []
            for state, action in itertools.product(range(states), range(self._width))
        ]
        probability, successor, reward, ends = zip(*itertools.chain(*rows), strict=True)
        rules = TableRules(
            np.cumsum([0, *map(len, legal)]),
            np.array(list(itertools.chain(*legal)), np.int64),
            self._width,
            np.cumsum([0, *map(len, rows)]),
            np.array(probability, np.float64),
            np.array(successor, np.int64),
            np.array(reward, np.float64),
            np.array(ends, bool),
        )
        super().__init__(rules, max_actions=self._width, state_count=states)

    def check_state(self, state: object) -> int:
        return check_int("The state", state, 0, len(self._table) - 1)

    def state_at(self, index: int) -> int:
        return self.check_state(index)

    def is_table_of(self, base: Any) -> bool:
        """Return whether an unwrapped environment's ``P`` is still this model's table."""
        return bool(self._table == base.P)

    def _legal_in(self, base: Any, state: int) -> list[int]:
        moves = self._table[state]
        if all(tuple(o[1:]) == (state, 0, True) for outcomes in moves.values() for o in outcomes):
            return []
        mask = base.action_mask(state) if hasattr(base, "action_mask") else [1] * self._width
        return [action for action in range(self._width) if mask[action]]

    def _outcomes(self, state: int, action: int) -> list[tuple[Any, ...]]:
        merged: Any = Counter()
        for probability, after, reward, terminated in self._table[state][action]:
            merged[self.check_state(after), reward, terminated] += probability
        if abs(merged.total() - 1) > 1e-6 or min(merged.values()) < 0:
            raise ValueError(f"The probabilities in P[{state}][{action}] must sum to 1.")
        return [(p, *outcome) for outcome, p in merged.items() if p > 0]


def why_table_is_not_enough(chain: WrapperChain) -> str | None:
    base, step = chain.base, type(chain.base).step
    is_known = step.__module__.startswith("gymnasium.") and step.__qualname__ in _TABULAR_STEPS
    if not is_known or step_of(base) is not step or hasattr(base, "action_masks"):
        return f"{type(base).__name__} has a step or masks of its own"
    if base.action_space != gym.spaces.Discrete(len(base.P[0])):
        return "its action space has been changed"
    if getattr(base, "fickle_passenger", False):
        return "a fickle passenger changes the destination outside it"
    return "a wrapper may change rewards or actions" if chain.changes_problem else None


def _copied(table: Any) -> Any:
    return {state: {a: list(rows) for a, rows in moves.items()} for state, moves in table.items()}
