"""Rollouts: playing on from a state, to put a value on it."""

from typing import NamedTuple

from mcts_gym.jit import jitable
from mcts_gym.model.protocol import State
from mcts_gym.model.simulator import SIMULATIONS, STEP_LIMIT, STEPS, Simulator


class Playout(NamedTuple):
    """The result of some steps of play."""

    total: float
    weight: float  # The discount on whatever is earned after them.
    state: State
    depth: int
    has_ended: bool


@jitable
def rollout(
    sim: Simulator, state: State, depth: int, length: int, discount: float
) -> tuple[float, bool]:
    """Return the rewards of `length` steps plus the leaf value, and whether that `is_usable`."""
    played = play_on(sim, state, depth, depth + length, discount)
    if played.has_ended:
        return played.total, True
    value = played.total + played.weight * sim.evaluate(played.state, played.depth)
    return value, is_usable(sim, played.depth, depth + length)


@jitable
def play_on(sim: Simulator, state: State, depth: int, end: int, discount: float) -> Playout:
    """Follow the rollout policy until depth `end`, or until the episode or the budget ends."""
    meter = sim.meter
    total, weight, steps, state, has_ended = sim.roll_ahead(state, end - depth, discount)
    depth += steps
    if has_ended:
        return Playout(total, weight, state, depth - 1, True)
    random_u32 = sim.rollout_u32()
    while depth < end and meter[STEPS] < meter[STEP_LIMIT]:
        upcoming = sim.rollout_u32()  # A step early, so that no move waits for it.
        (count, action), random_u32 = sim.rollout_action(state, random_u32), upcoming
        if count == 0:
            return Playout(total, weight, state, depth, True)
        state, reward, terminated = sim.rollout_step(state, action)
        if terminated:
            return Playout(total + weight * reward, weight, state, depth, True)
        total, weight, depth = total + weight * reward, weight * discount, depth + 1
    return Playout(total, weight, state, depth, False)


@jitable
def is_usable(sim: Simulator, depth: int, end: int) -> bool:
    """Return whether a rollout counts. One that the budget cut short is a biased last resort."""
    return bool(depth == end or sim.meter[SIMULATIONS] == 0)


def rollout_length(
    rollout_steps: int | None, evaluator: object, rollout_policy: object, horizon: int
) -> int:
    """Return the most steps in a rollout. An evaluator replaces it, unless there is a policy."""
    if rollout_steps is not None:
        return int(rollout_steps)
    return 0 if evaluator is not None and rollout_policy is None else horizon
