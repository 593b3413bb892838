"""The checks that a clone continues as its original does: in a trial, and at each real step.

A trial may not step the real environment, so a first copy, the *original*, plays in its place. At a
few points, a *replica* of that copy must play as it does, and repeat itself when restored.
"""

import contextlib
import copy
import statistics
from collections.abc import Callable
from functools import partial

import numpy as np

from mcts_gym.cloning import errors
from mcts_gym.cloning.errors import CannotCloneError, IncompleteHooksError, RefusalError
from mcts_gym.cloning.model import ClonedModel, ClonedState, Step
from mcts_gym.cloning.objects.assembler import detached
from mcts_gym.cloning.objects.compare import deep_equal
from mcts_gym.introspect.generators import rng_state, seed_global_generators
from mcts_gym.introspect.objects import ATOMS
from mcts_gym.model.protocol import Action, not_finite

_STEPS, _STEPS_PER_ROUND = 24, 8
# Where a simulator has no exact snapshot, most steps must agree this closely.
_TOLERANCE = 0.05
_ROUNDING = 1e-6
_MAX_REPR_LENGTH = 200

Reseed = Callable[[], np.random.Generator]  # Gives each attempt at a step the same random numbers.
Stepper = Callable[[ClonedModel, ClonedState, Action, Reseed], Step]


def check_fidelity(original: ClonedModel, state: ClonedState) -> None:
    """Raise unless replicas of `original`, which is in `state`, play as it does."""
    replica = original.over(original.clone.fork(original.clone.working.layers))
    replica.clone.checks_always = True
    agreements = []
    for seed in range(_STEPS):
        failure, predicted = None, []
        try:
            predicted = replica.simulating(0, partial(_play_replica, replica, state, seed))
        except errors.NoProgressError:
            if replica.clone.profile.version > original.clone.working.profile_version:
                replica.clone.profile.restart()  # The original lacks something too.
            raise
        except (CannotCloneError, IncompleteHooksError):
            raise
        except Exception as error:
            failure = error  # The original may fail likewise, and then cloning is not at fault.
        is_exact = not hasattr(replica.clone, "working") or replica.clone.working.is_exact
        length = _STEPS_PER_ROUND if is_exact else 1
        played = _play_steps(original, state, seed, length, _step_original)
        if isinstance(failure, RefusalError):
            raise failure
        if failure:
            problem = f"A copy of {original.name} failed where the original did not ({failure!r})"
            raise CannotCloneError.because(problem) from failure
        # The original's own generators draw other numbers than the clone's, as they should.
        if not replica.clone.working.copy.replaces_a_generator:
            agreements.append(_agree(predicted, played, 0 if is_exact else _TOLERANCE))
        if is_exact and not all(agreements):
            replica.clone.restart_if_any_unread()  # `type` and `is` see a placeholder unnoticed.
            raise _divergence_error(replica)
        if not played or played[-1][2] or (seed + 1) * length >= _STEPS:
            break
        state = played[-1][0]
    if agreements and statistics.mean(agreements) < 0.5:
        raise CannotCloneError.because(
            f"{original.name}'s simulator has no exact snapshot, and a private one strays by more "
            f"than {_TOLERANCE:.0%} in most steps"
        )


def _play_replica(replica: ClonedModel, state: ClonedState, seed: int) -> list[Step]:
    """Play a few steps on a fresh replica, with and without restoring, and return them."""
    clone = replica.clone
    start = copy.copy(state).attach_snapshot(clone.capture())
    before = [_plain_attributes(each.env) for each in clone.working.copy.hooked]
    length = _STEPS_PER_ROUND if clone.working.is_exact else 1
    direct = _play_steps(replica, start, seed, length, _step_once)
    restored = _play_steps(replica, start, seed, length, _step_twice)
    if clone.working.is_exact and not _agree(direct, restored, 0):
        raise _divergence_error(replica)
    # A counter that hooks leave out may matter only after many steps.
    played = [_plain_attributes(each.env) for each in clone.working.copy.hooked]
    clone.restore(start.saved)
    for hooked, first, last in zip(clone.working.copy.hooked, before, played, strict=True):
        now = _plain_attributes(hooked.env)
        missed = [name for name, value in last.items() if first.get(name) != value == now.get(name)]
        unhooked = clone.profile.unhooked.setdefault(type(hooked.env).__name__, set())
        clone.profile.record(unhooked, *missed)
    return restored


def _step_once(model: ClonedModel, state: ClonedState, action: Action, reseed: Reseed) -> Step:
    return model.sample(state, action, reseed())


def _step_twice(model: ClonedModel, state: ClonedState, action: Action, reseed: Reseed) -> Step:
    model.sample(state, action, reseed())  # So that the next call must restore the state.
    return model.sample(state, action, reseed())


def _step_original(model: ClonedModel, state: ClonedState, action: Action, reseed: Reseed) -> Step:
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
    model: ClonedModel, state: ClonedState, seed: int, length: int, step: Stepper
) -> list[Step]:
    """Play random actions, which depend on `seed` alone, as do the steps' random numbers."""
    choices, steps = np.random.default_rng(seed), list[Step]()

    def reseed() -> np.random.Generator:
        rng = np.random.default_rng([seed, len(steps)])
        seed_global_generators(seed * _STEPS + len(steps))
        model.clone.generators.use(rng)
        return rng

    while len(steps) < length and not (steps and steps[-1][2]) and state.actions != ():
        action = model.random_action(state, choices)
        before, (state, reward, ended) = state, step(model, state, action, reseed)
        if not np.isfinite(reward).all():
            raise RefusalError(*not_finite("reward", reward, before, action).args)
        state.observation = detached(state.observation, model.clone.working.global_ids)
        steps.append((state, reward, ended))
    return steps


def _agree(first: list[Step], second: list[Step], tolerance: float) -> bool:
    seen = [[(state.observation, *rest) for state, *rest in steps] for steps in (first, second)]
    return deep_equal(seen[0], seen[1], tolerance)


def _plain_attributes(env: object) -> dict[str, object]:
    return {name: value for name, value in vars(env).items() if _is_plain(value)}


def _is_plain(value: object) -> bool:
    return type(value) in ATOMS or (type(value) is tuple and all(map(_is_plain, value)))


def _divergence_error(replica: ClonedModel) -> RefusalError:
    if replica.clone.working.copy.hooked:
        return IncompleteHooksError(
            f"After set_state, {replica.name} does not continue as it did after get_state. Make "
            "them cover all that step changes, and draw chance from the environment's np_random."
        )
    return CannotCloneError.because(
        f"A copy of {replica.name} does not continue as the original does",
        "If its step depends on the order of a set, sort that; if on the clock or an unseeded "
        "generator, use np_random.",
    )


def _step_failed(model: ClonedModel, action: Action, error: Exception) -> RefusalError:
    """Return a refusal that names the likely cause of an error in `step`."""
    if "not enough values to unpack (expected 5, got 4)" in str(error):
        return RefusalError(
            f"{model.name}.step follows the old Gym API, and returns four values. Make it return "
            "five: (observation, reward, terminated, truncated, info)."
        )
    if (dropped := model.clone.working.copy.dropped_graphics) and "NoneType" in str(error):
        return RefusalError(
            f"{model.name}.step raised {error!r}, and seems to use {' or '.join(dropped[:3])}: "
            "a clone draws nothing, and has None there. Keep what the rules need in an array."
        )
    return RefusalError(
        f"{model.name}.step raised {error!r} for the action "
        f"{model.legality.actions.to_env(action)!r}, which seemed legal. If some actions of the "
        "space are not allowed, pass legal_actions=lambda env: [...] to Agent, or give the "
        "environment an action_masks() method. Otherwise the fault is in step itself."
    )


def predict(model: ClonedModel, root: ClonedState, action: object) -> Step | None:
    """Return what the real step from a plan's root should give, or None if it is random."""
    clone, rng = model.clone, np.random.default_rng(0)

    def step() -> Step | None:
        clone.generators.use(rng)
        if root.saved.working.profile_version == clone.profile.version:
            clone.restore(root.saved)
        else:  # This very action needed something that the plan's clone had left out.
            clone.capture()
        before = rng_state(rng)
        own_action = detached(action, clone.working.global_ids)
        state, reward, ended = model.over(clone).play(own_action, is_as_given=True)
        if rng_state(rng) != before:
            return None
        return state.attach_snapshot(clone.snapshot()), reward, ended

    with contextlib.suppress(Exception):  # An illegal action is the real step's to refuse.
        return clone.run_optimistic(0, step)
    return None


def mismatch(name: str, action: object, predicted: Step, real: Step) -> errors.CloneWarning | None:
    """Return a warning if a real step has differed from its prediction."""
    pairs = {
        "reward": (predicted[1], real[1]),
        "end of the episode": (predicted[2], real[2]),
        "observation": (predicted[0].observation, real[0].observation),
    }
    for what, (ours, theirs) in pairs.items():
        if not deep_equal(ours, theirs, _ROUNDING):
            ours, theirs = (" ".join(repr(v).split())[:_MAX_REPR_LENGTH] for v in (ours, theirs))
            return errors.CloneWarning(
                f"A mismatch between {name} and its clone: after the action {action!r}, the clone "
                f"predicted {ours} as the {what}, but the real step gave {theirs}. Plans may be "
                "wrong. The step depends on something that a clone does not hold: keep that in the "
                "environment's attributes, or cover it with get_state and set_state. (Or "
                "the environment was changed between the plan and the step.)"
            )
    return None
