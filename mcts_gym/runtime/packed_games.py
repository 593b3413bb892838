"""The simulators of users' compiled games that pay each player, or that hide information."""

import math

import numpy as np

from mcts_gym.jit import jitable, jitable_like_rules
from mcts_gym.jit.bits import combine
from mcts_gym.jit.states import LayoutTag, copy_row, pack, unpack, write_numbers
from mcts_gym.model.histories import ROOT, UNNUMBERED
from mcts_gym.model.protocol import Action, Outcome, State
from mcts_gym.model.rules import Rules, check_result
from mcts_gym.model.simulator import STEPS
from mcts_gym.runtime.generator import CompiledGenerator
from mcts_gym.runtime.packed_simulator import (
    DETERMINIZE,
    HISTORY_WORDS,
    STEP,
    PackedHistorySimulator,
    PackedRules,
    PackedSimulator,
    PackedState,
    PlayerReturns,
)
from mcts_gym.runtime.random_numbers import SplitMix64


@jitable
class PackedMaxNRules(PackedRules):
    """Rules whose steps add to each player's return."""

    returns: PlayerReturns

    def is_player(self, player: int) -> bool:
        return 0 <= player < len(self.returns.totals)

    def step(
        self, state: PackedState, action: int, rng: SplitMix64
    ) -> tuple[PackedState, float, bool]:
        self.begin(STEP, state)
        copy_row(self.tag, state.row, self.asked)
        self.call.action, self.call.rng_position = action, rng.position[0]
        given, decoded = unpack(self.tag, self.given), self.actions.decoded(action)
        returns, total = self.returns, 0.0
        ends = pay_into(self.result, returns, self.tag, self.rules, given, decoded, self.generator)
        for player in range(len(returns.totals)):
            returns.totals[player] += returns.weights[0] * returns.rewards[player]
            total += returns.rewards[player]
        returns.weights[0] *= returns.weights[1]
        reward = returns.rewards[returns.root_player] if abs(total) < math.inf else total
        return self.end((PackedState(self.result), reward, ends))

    def determinize(self, state: PackedState, rng: SplitMix64) -> PackedState:
        self.begin(DETERMINIZE, state)
        self.call.rng_position = rng.position[0]
        given = unpack(self.tag, self.given)
        determinize_into(self.result, self.tag, self.rules, given, self.generator)
        return self.end(PackedState(self.result))


@jitable_like_rules
def pay_into(
    row: np.ndarray,
    returns: PlayerReturns,
    tag: LayoutTag,
    rules: Rules,
    state: State,
    action: Action,
    rng: CompiledGenerator,
) -> bool:
    after, reward, terminated = rules.step(state, action, rng)
    check_result(tag, "step", (after, 0.0, terminated))
    pack(tag, after, row)
    count = write_numbers(reward, returns.rewards, 0)
    if count != (1 if returns.is_zero_sum else len(returns.rewards)):
        raise ValueError("Its reward must have a number for each player")
    if returns.is_zero_sum:
        returns.rewards[1] = -returns.rewards[0]
    return bool(terminated)


@jitable_like_rules
def determinize_into(
    row: np.ndarray, tag: LayoutTag, rules: Rules, state: State, rng: CompiledGenerator
) -> None:
    drawn = rules.determinize(state, rng)
    check_result(tag, "determinize", (drawn,))
    pack(tag, drawn, row)


@jitable
class PackedMaxNSimulator(PackedSimulator):
    """The `MaxNSimulator` of compiled rules."""

    def sign(self, state: PackedState) -> int:
        return 1

    def player(self, state: PackedState) -> int:
        player = self.rules.player(state)
        return int(player) if self.rules.is_player(player) else 0  # Then the game is over.

    def start_returns(self, discount: float) -> None:
        returns = self.rules.returns
        returns.weights[0], returns.weights[1] = 1.0, discount
        for player in range(len(returns.totals)):
            returns.totals[player] = 0.0

    def return_of(self, player: int) -> float:
        return float(self.rules.returns.totals[player])


@jitable
class PackedInformationSetSimulator(PackedMaxNSimulator, PackedHistorySimulator):  # type: ignore[misc]
    """Does for compiled rules what `InformationSets` does for any model.

    Before a state's `HISTORY_WORDS` comes a word for each player: a hash of their own history.
    """

    def rollout_step(self, state: PackedState, action: Action) -> Outcome:
        if state.row[-2] == ROOT:
            rows = self.rules.particles.rows
            particle = PackedState(rows[int(self.rng.random() * len(rows))])
            state = self.rules.determinize(particle, self.rng)
        after, reward, terminated = self.rules.step(state, int(action), self.rng)
        self.meter[STEPS] += 1
        after.row[-2] = UNNUMBERED
        return after, self.finite(reward, state, action), bool(terminated)

    def step(self, state: PackedState, action: Action) -> Outcome:
        mover, history = self.player(state), combine(state.row[-2], action)
        after, reward, terminated = self.rollout_step(state, action)
        first = -HISTORY_WORDS - len(self.rules.returns.totals)
        for place in range(first, -HISTORY_WORDS):
            after.row[place] = state.row[place]
        after.row[first + mover] = history
        if not terminated:
            player = self.player(after)
            self.number(after, combine(after.row[first + player], player))
        return after, reward, terminated
