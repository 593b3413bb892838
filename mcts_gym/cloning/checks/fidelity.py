"""The check that a clone continues as its original does.

The real environment may not be stepped, so a first copy stands in for it and plays freely. At a few
points along the way, clones of that copy must play as it does, and repeat themselves on restoring.
"""

import contextlib
import copy
import functools
import math
import statistics
from collections.abc import Callable
from typing import Any

import numpy as np

from mcts_gym.cloning.errors import (
    CannotCloneError,
    CloneWarning,
    IncompleteHooksError,
    NoProgressError,
    RefusalError,
)
from mcts_gym.cloning.model import ClonedModel, ClonedState, Step
from mcts_gym.cloning.objects.assembler import detached
from mcts_gym.cloning.objects.classify import ATOMS
from mcts_gym.cloning.objects.compare import deep_equal
from mcts_gym.introspect.generators import rng_state, seed_global_generators
from mcts_gym.model.protocol import Action, not_finite

_STEPS, _STEPS_A_ROUND = 24, 8
# Where a simulator has no exact snapshot, most steps must agree this closely.
_TOLERANCE = 0.05
_ROUNDING = 1e-6
_LONGEST_SHOWN = 200


def check_fidelity(original: ClonedModel, state: ClonedState) -> None:
    """Raises unless clones of `original`, which is in `state`, are faithful to it."""
    copied = original.over(original.clone.fork(original.clone.working.layers))
    copied.clone.checks_always = True
    agreements = []
    for seed in range(_STEPS):
        failure, predicted = None, []
        try:
            predicted = copied.simulating(0, functools.partial(_play_copy, copied, state, seed))
        except NoProgressError:
            if copied.clone.profile.version > original.clone.working.profile_version:
                copied.clone.profile.restart()  # The original lacks something too.
            raise
        except (CannotCloneError, IncompleteHooksError):
            raise
        except Exception as error:
            failure = error  # The original may fail likewise, and then cloning is not at fault.
        is_exact = not hasattr(copied.clone, "working") or copied.clone.working.is_exact
        length = _STEPS_A_ROUND if is_exact else 1
        played = _play_steps(
            original, state, seed, length, functools.partial(_step_original, original)
        )
        if isinstance(failure, RefusalError):
            raise failure
        if failure:
            problem = f"A copy of {original.name} failed where the original did not ({failure!r})"
            raise CannotCloneError.because(problem) from failure
        # The original's own generators draw other numbers than the clone's, as they should.
        if not copied.clone.working.copy.replaces_a_generator:
            agreements.append(_agree(predicted, played, 0 if is_exact else _TOLERANCE))
        if is_exact and not all(agreements):
            copied.clone.restart_if_any_unread()  # `type` and `is` can tell an unknown without tripping it.
            raise _divergence_error(copied)
        if not played or played[-1][2] or (seed + 1) * length >= _STEPS:
            break
        state = played[-1][0]
    if agreements and statistics.mean(agreements) < 0.5:
        raise CannotCloneError.because(
            f"{original.name}'s simulator has no exact snapshot, and a private one strays by more "
            f"than {_TOLERANCE:.0%} in most steps"
        )


def _play_copy(copied: ClonedModel, state: ClonedState, seed: int) -> list[Step]:
    clone = copied.clone
    start = copy.copy(state).attach_snapshot(clone.capture())
    before = [_plain_attributes(each.env) for each in clone.working.copy.hooked]
    length = _STEPS_A_ROUND if clone.working.is_exact else 1

    def step_after_restore(state: ClonedState, action: Action, reseed: Callable[[], Any]) -> Step:
        copied.sample(state, action, reseed())
        return copied.sample(state, action, reseed())

    direct = _play_steps(copied, start, seed, length, lambda s, a, rng: copied.sample(s, a, rng()))
    restored = _play_steps(copied, start, seed, length, step_after_restore)
    if clone.working.is_exact and not _agree(direct, restored, 0):
        raise _divergence_error(copied)
    # A counter that hooks leave out may matter only after many steps.
    played = [_plain_attributes(each.env) for each in clone.working.copy.hooked]
    clone.restore(start.saved)
    for hooked, first, last in zip(clone.working.copy.hooked, before, played, strict=True):
        now = _plain_attributes(hooked.env)
        omitted = [
            name for name, value in last.items() if first.get(name) != value == now.get(name)
        ]
        unhooked = clone.profile.unhooked.setdefault(type(hooked.env).__name__, set())
        clone.profile.record(unhooked, *omitted)
    return restored


def _step_original(
    model: ClonedModel, state: ClonedState, action: Action, reseed: Callable[[], Any]
) -> Step:
    reseed()
    try:
        return model.play(action)
    except RefusalError:
        raise
    except Exception as error:
        if model.clone.retry_for(error):
            model.clone.profile.restart()
        raise _step_failed(model, action, error) from error


def _play_steps(
    model: ClonedModel, state: ClonedState, seed: int, length: int, step: Callable[..., Step]
) -> list[Step]:
    choices, steps = np.random.default_rng(seed), list[Step]()

    def reseed() -> np.random.Generator:
        rng = np.random.default_rng([seed, len(steps)])
        seed_global_generators(seed * _STEPS + len(steps))
        model.clone.generators.use(rng)
        return rng

    while len(steps) < length and not (steps and steps[-1][2]) and state.actions != ():
        action = model.random_action(state, choices)
        before, (state, reward, ended) = state, step(state, action, reseed)
        if not math.isfinite(reward):
            raise RefusalError(*not_finite("reward", reward, before, action).args)
        state.observation = detached(state.observation, model.clone.working.global_ids)
        steps.append((state, reward, ended))
    return steps


def _agree(first: list[Step], second: list[Step], tolerance: float) -> bool:
    seen = [[(state.observation, *rest) for state, *rest in steps] for steps in (first, second)]
    return deep_equal(seen[0], seen[1], tolerance)


def _plain_attributes(env: Any) -> dict[str, Any]:
    return {name: value for name, value in vars(env).items() if _is_plain(value)}


def _is_plain(value: Any) -> bool:
    return type(value) in ATOMS or (type(value) is tuple and all(map(_is_plain, value)))


def _divergence_error(copied: ClonedModel) -> RefusalError:
    if copied.clone.working.copy.hooked:
        return IncompleteHooksError(
            f"After set_state, {copied.name} does not continue as it did after get_state. Make them "
            "cover all that step changes, and draw chance from the environment's np_random."
        )
    return CannotCloneError.because(
        f"A copy of {copied.name} does not continue as the original does",
        "If its step depends on the order of a set, sort that; if on the clock or an unseeded "
        "generator, use np_random.",
    )


def _step_failed(model: ClonedModel, action: Action, error: Exception) -> RefusalError:
    if "not enough values to unpack (expected 5, got 4)" in str(error):
        return RefusalError(
            f"{model.name}.step follows the old Gym API, and returns four values. Make it return "
            "five: (observation, reward, terminated, truncated, info)."
        )
    if (dropped_graphics := model.clone.working.copy.dropped_graphics) and "NoneType" in str(error):
        return RefusalError(
            f"{model.name}.step raised {error!r}, and seems to use {' or '.join(dropped_graphics[:3])}: "
            "a clone draws nothing, and has None there. Keep what the rules need in an array."
        )
    return RefusalError(
        f"{model.name}.step raised {error!r} for the action "
        f"{model.legality.actions.to_env(action)!r}, which seemed legal. If some actions of the "
        "space are not allowed, pass legal_actions=lambda env: [...] to Agent, or give the "
        "environment an action_masks() method. Otherwise the fault is in step itself."
    )


def predict(model: ClonedModel, root: ClonedState, action: Any) -> Step | None:
    """What the real step from a plan's root should return; None if that depends on chance."""
    clone, rng = model.clone, np.random.default_rng(0)

    def step() -> Step | None:
        clone.generators.use(rng)
        if root.saved.working.profile_version == clone.profile.version:
            clone.restore(root.saved)
        else:  # This very action needed something that the plan's clone had left out.
            clone.capture()
        before = rng_state(rng)
        state, reward, ended = model.over(clone).play(
            detached(action, clone.working.global_ids), is_as_given=True
        )
        if rng_state(rng) != before:
            return None
        return state.attach_snapshot(clone.snapshot()), reward, ended

    with contextlib.suppress(Exception):  # An illegal action is the real step's to refuse.
        return clone.run_optimistic(0, step)
    return None


def mismatch(name: str, action: Any, predicted: Step, real: Step) -> CloneWarning | None:
    pairs = {
        "reward": (predicted[1], real[1]),
        "end of the episode": (predicted[2], real[2]),
        "observation": (predicted[0].observation, real[0].observation),
    }
    for what, (ours, theirs) in pairs.items():
        if not deep_equal(ours, theirs, _ROUNDING):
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
