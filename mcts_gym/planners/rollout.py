"""Playing on from a state, to put a value on it."""

from typing import Any

from mcts_gym.core.budget import SIMULATIONS, STEP_LIMIT, STEPS
from mcts_gym.core.jit import jitable
from mcts_gym.core.model import State
from mcts_gym.core.simulator import Simulator


@jitable
def rollout(
    sim: Simulator, state: State, depth: int, length: int, discount: float, taken: Any = None
) -> tuple[float, bool]:
    """The return of `length` steps by the rollout policy, plus the leaf value where it is cut off.

    The flag says whether the return may be used. One that the step budget cut short is biased, and
    is good only when the search has nothing else. Given a column `taken`, the actions are written
    there, each in the row of its depth.
    """
    total, weight, end, meter = 0.0, 1.0, depth + length, sim.meter
    ticket = sim.rollout_ticket()
    while depth < end and meter[STEPS] < meter[STEP_LIMIT]:
        upcoming = sim.rollout_ticket()  # A step early, so that no move waits for it.
        (count, action), ticket = sim.rollout_action(state, ticket), upcoming
        if count == 0:
            return total, True
        if taken is not None:
            taken[depth] = action
        state, reward, terminated = sim.advance(state, action)
        if terminated:
            return total + weight * reward, True
        total, weight, depth = total + weight * reward, weight * discount, depth + 1
    usable = depth == end or meter[SIMULATIONS] == 0
    return total + weight * sim.evaluate(state, depth), bool(usable)


def rollout_length(
    rollout_steps: int | None, evaluator: object, rollout_policy: object, horizon: int
) -> int:
    """By default an evaluator replaces the rollout, unless a rollout policy is given too."""
    if rollout_steps is not None:
        return int(rollout_steps)
    return 0 if evaluator is not None and rollout_policy is None else horizon
