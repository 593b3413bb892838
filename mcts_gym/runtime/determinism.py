"""Telling whether a step involved chance."""

from typing import Any

from mcts_gym.jit import jitable
from mcts_gym.model.protocol import Action, State
from mcts_gym.runtime.budget import out_of_steps

_REPEATS = 32


@jitable
def is_deterministic(
    sim: Any, rng_before: Any, state: State, action: Action, outcome: tuple[State, float, bool]
) -> bool:
    """Of the step just taken. Where draws could go unseen, it must also come out the same again."""
    if sim.rng_state() != rng_before:
        return False
    if not sim.has_hidden_randomness:
        return True
    after, reward, terminated = outcome
    key = sim.key(after, 0)  # The next step may write over the state itself.
    for _ in range(_REPEATS):
        if out_of_steps(sim.meter):
            break
        again, same_reward, same_ending = sim.step(state, action)
        if (
            same_reward != reward
            or same_ending != terminated
            or (not terminated and sim.key(again, 0) != key)
        ):
            return False
    return True
