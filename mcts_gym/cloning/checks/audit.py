"""Holding real steps against what the clone predicts, to catch what a short trial cannot."""

import contextlib
from typing import Any

import numpy as np

from mcts_gym.cloning.errors import CloneWarning
from mcts_gym.cloning.model import ClonedModel, ClonedState, Step
from mcts_gym.cloning.objects.compare import alike
from mcts_gym.cloning.objects.detach import detached
from mcts_gym.introspect.generators import rng_state

_ROUNDING = 1e-6
_LONGEST_SHOWN = 200


def predict(model: ClonedModel, root: ClonedState, action: Any) -> Step | None:
    """What the real step from a plan's root should return; None if that depends on chance."""
    clone, rng = model.clone, np.random.default_rng(0)

    def step() -> Step | None:
        clone.chance.use(rng)
        if root.saved.world.lessons_known == clone.lessons.count:
            clone.restore(root.saved)
        else:  # This very action needed something that the plan's clone had left out.
            clone.capture()
        before = rng_state(rng)
        state, reward, ended = model.over(clone).play(
            detached(action, clone.world.ambient), is_as_given=True
        )
        if rng_state(rng) != before:
            return None
        return state.keep(clone.freeze()), reward, ended

    with contextlib.suppress(Exception):  # An illegal action is the real step's to refuse.
        return clone.simulating(0, step)
    return None


def mismatch(name: str, action: Any, predicted: Step, real: Step) -> CloneWarning | None:
    pairs = {
        "reward": (predicted[1], real[1]),
        "end of the episode": (predicted[2], real[2]),
        "observation": (predicted[0].observation, real[0].observation),
    }
    for what, (ours, theirs) in pairs.items():
        if not alike(ours, theirs, _ROUNDING):
            ours, theirs = (
                " ".join(repr(each).split())[:_LONGEST_SHOWN] for each in (ours, theirs)
            )
            return CloneWarning(
                f"A mismatch between {name} and its clone: after the action {action!r}, the clone "
                f"predicted {ours} as the {what}, but the real step gave {theirs}. Plans may be "
                "wrong. The step depends on something that a clone does not hold: keep that in the "
                "environment's attributes, or cover it with get_state and set_state. (Or "
                "the environment was changed between the plan and the step.)"
            )
    return None
