"""The rules of Sailing."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mcts_gym.arguments import check_float, check_int
from mcts_gym.jit.bits import count_bits, nth_bit
from mcts_gym.model.compiled import CompiledModel, whole_numbers
from mcts_gym.model.protocol import State
from mcts_gym.model.rules import trusted
from mcts_gym.runtime.random_numbers import UniformSource

Boat = tuple[int, int, int, int]  # x, y, wind, tack

MAX_SIZE = 1_000
DIRECTIONS = ("N", "NE", "E", "SE", "S", "SW", "W", "NW")
DX = np.array([0, 1, 1, 1, 0, -1, -1, -1])
DY = np.array([1, 1, 0, -1, -1, -1, 0, 1])
# The tack of a leg, by its angle from the wind's direction.
TACKS = np.array([0, 1, 1, 1, 0, 2, 2, 2])
# Sets of directions, one bit each.
NORTHWARD, EASTWARD, SOUTHWARD, WESTWARD = 0b10000011, 0b00001110, 0b00111000, 0b11100000

WIND_CHANGES = (
    (0.4, 0.3, 0.0, 0.0, 0.0, 0.0, 0.0, 0.3),
    (0.4, 0.3, 0.3, 0.0, 0.0, 0.0, 0.0, 0.0),
    (0.0, 0.4, 0.3, 0.3, 0.0, 0.0, 0.0, 0.0),
    (0.0, 0.0, 0.4, 0.3, 0.3, 0.0, 0.0, 0.0),
    (0.0, 0.0, 0.0, 0.4, 0.2, 0.4, 0.0, 0.0),
    (0.0, 0.0, 0.0, 0.0, 0.3, 0.3, 0.4, 0.0),
    (0.0, 0.0, 0.0, 0.0, 0.0, 0.3, 0.3, 0.4),
    (0.4, 0.0, 0.0, 0.0, 0.0, 0.0, 0.3, 0.3),
)


@trusted
class SailingRules(NamedTuple):
    size: int
    costs: np.ndarray  # By wind, tack and action.
    wind_changes: np.ndarray
    wind_thresholds: np.ndarray  # Their running sums.

    def headings(self, state: Boat) -> int:
        """Return the legal directions, one bit each."""
        x, y, wind, _ = state
        shore = self.size - 1
        barred = 1 << ((wind + 4) & 7)
        barred |= (WESTWARD if x == 0 else 0) | (EASTWARD if x == shore else 0)
        barred |= (SOUTHWARD if y == 0 else 0) | (NORTHWARD if y == shore else 0)
        return 0 if x == shore and y == shore else 0xFF & ~barred

    def action_count(self, state: Boat) -> int:
        return count_bits(self.headings(state))

    def action_at(self, state: Boat, index: int) -> int:
        return nth_bit(self.headings(state), index)

    def leg(self, state: Boat, action: int, next_wind: int) -> tuple[Boat, float, bool]:
        x, y, wind, tack = state
        x, y = x + DX[action], y + DY[action]
        after = (x, y, next_wind, TACKS[(action - wind) & 7])
        return after, -self.costs[wind, tack, action], x == self.size - 1 and y == self.size - 1

    def next_wind(self, wind: int, rng: UniformSource) -> int:
        draw, passed = rng.random(), 0
        for threshold in range(7):
            passed += 1 if self.wind_thresholds[wind, threshold] <= draw else 0
        return passed

    def step(self, state: Boat, action: int, rng: UniformSource) -> tuple[Boat, float, bool]:
        return self.leg(state, action, self.next_wind(state[2], rng))

    def outcome_count(self, state: Boat, action: int) -> int:
        return 8

    def outcome(self, state: Boat, action: int, wind: int) -> tuple[float, Boat, float, bool]:
        after, reward, terminated = self.leg(state, action, wind)
        return self.wind_changes[state[2], wind], after, reward, terminated

    def state_index(self, state: Boat) -> int:
        x, y, wind, tack = state
        return ((x * self.size + y) * 8 + wind) * 3 + tack

    def write_observation(self, state: Boat, features: np.ndarray) -> None:
        x, y, wind, tack = state
        features[0], features[1] = x / (self.size - 1), y / (self.size - 1)
        features[2 + wind] = features[10 + tack] = 1


class SailingModel(CompiledModel):
    """Sailing as a generative model. `SailingEnv` describes the rules and the arguments."""

    observation_size = 13

    def __init__(
        self,
        size: int = 10,
        *,
        wind_changes: ArrayLike = WIND_CHANGES,
        diagonal_factor: float = math.sqrt(2),
        tack_delay: float = 3.0,
    ) -> None:
        self.size = check_int("size", size, 2, MAX_SIZE)
        costs = _leg_costs(
            check_float("diagonal_factor", diagonal_factor, above=0),
            check_float("tack_delay", tack_delay, least=0),
        )
        changes = _checked_wind_changes(wind_changes)
        sums = np.cumsum(changes, axis=1)
        rules = SailingRules(self.size, costs, changes, sums / sums[:, -1:])
        super().__init__(rules, max_actions=7, state_count=24 * self.size**2)

    def check_state(self, state: State) -> tuple[int, ...]:
        x, y, wind, tack = parts = whole_numbers(state, ("x", "y", "wind", "tack"))
        if not (0 <= x < self.size and 0 <= y < self.size and 0 <= wind < 8 and 0 <= tack < 3):
            raise ValueError(
                f"State {state!r} is impossible: in (x, y, wind, tack), x and y run from 0 to "
                f"{self.size - 1}, wind from 0 to 7 and tack from 0 to 2."
            )
        return parts

    def action_name(self, action: int) -> str:
        return DIRECTIONS[action]

    def state_at(self, index: int) -> tuple[int, ...]:
        index = check_int("index", index, 0, 24 * self.size**2 - 1)
        return (*divmod(index // 24, self.size), *divmod(index % 24, 3))

    def _legal_actions(self, state: Boat) -> list[int]:
        headings = self.rules.headings(state)
        return [action for action in range(8) if headings >> action & 1]


def _leg_costs(diagonal_factor: float, tack_delay: float) -> np.ndarray:
    wind, tack, action = np.indices((8, 3, 8))
    angle = (action - wind) % 8
    costs = (1.0 + np.minimum(angle, 8 - angle)) * np.where(action % 2, diagonal_factor, 1.0)
    costs += tack_delay * (tack + TACKS[angle] == 3)
    return np.where(angle == 4, 0.0, costs)


def _checked_wind_changes(matrix: ArrayLike) -> np.ndarray:
    try:
        changes = np.array(matrix, dtype=np.float64, order="C")
    except (TypeError, ValueError):
        changes = np.zeros(0)
    if changes.shape != (8, 8):
        raise ValueError("wind_changes must be 8 rows of 8 probabilities, a row for each wind.")
    for wind, row in enumerate(changes):
        if not ((row >= 0).all() and math.isclose(row.sum(), 1, abs_tol=1e-6)):
            raise ValueError(
                f"Row {wind} of wind_changes must hold probabilities that sum to 1, but "
                f"{row.tolist()} sums to {row.sum():g}."
            )
    return changes / changes.sum(axis=1, keepdims=True)
