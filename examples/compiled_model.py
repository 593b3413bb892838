"""Write a model that is compiled into the planners, as the built-in ones are."""

from typing import NamedTuple

from mcts_gym import CompiledModel, solve
from mcts_gym.planners import UCT, GraphSearch

ROLL, BANK = 0, 1


class Pig(NamedTuple):
    """Roll a die to grow the pot, or bank it; a 1 loses it. The state is (pot, rolls left)."""

    sides: int

    def action_count(self, state):
        return 2 if state[1] > 0 else 0

    def result(self, state, action, face):
        pot, left = state
        grown = pot + face if action == ROLL and face > 1 else 0
        return (grown, left - 1), float(pot if action == BANK else 0), left == 1

    def step(self, state, action, rng):
        return self.result(state, action, 1 + rng.integers(self.sides))

    # These two are needed only by solve.
    def outcome_count(self, state, action):
        return self.sides

    def outcome(self, state, action, index):
        after, reward, terminated = self.result(state, action, 1 + index)
        return 1 / self.sides, after, reward, terminated


model, state = CompiledModel(Pig(sides=6)), (14, 10)
print("Exact:", solve(model).action_values(state))
print(UCT(simulations=1_000_000).plan(model, state, seed=0))
print(GraphSearch(steps=100_000).plan(model, state, seed=0))
