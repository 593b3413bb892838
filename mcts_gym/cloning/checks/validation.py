"""All that is found out about an environment before its clone is trusted."""

import contextlib
import difflib
import functools
import gc
import os
import pickle
import select
import signal
import sys
import traceback
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

from mcts_gym.cloning.checks.fidelity import check_fidelity
from mcts_gym.cloning.checks.foresight import find_foresight
from mcts_gym.cloning.errors import (
    CannotCloneError,
    CloneWarning,
    ForesightWarning,
    IncompleteHooksError,
    RefusalError,
)
from mcts_gym.cloning.model import ClonedModel
from mcts_gym.cloning.objects import kinds
from mcts_gym.cloning.objects.compare import ChangeDetector
from mcts_gym.cloning.objects.graph import ObjectGraph
from mcts_gym.cloning.profile import MutationProfile
from mcts_gym.cloning.simulators import simulator_class

Observed = tuple[Any, Any]  # An observation and its info.
_MOST_SECONDS = 60  # A child has only one thread, and may wait for a lock that another one held.


class Validation(NamedTuple):
    """
    Attributes:
        lessons: None if no copy could be played yet, as before a first reset that needs options.
        inexact: The simulators whose snapshots are approximate.
        foresight: What the planner can see and a player cannot, in words.
        recalled: What the real environment's latest reset returned, pickled, if no step followed.
    """

    profile: MutationProfile | None = None
    has_step_masks: bool = False
    inexact: tuple[str, ...] = ()
    foresight: str | None = None
    last_reset: bytes | None = None


class _CannotStartError(Exception):
    pass


def validate(model: ClonedModel, observed: Observed | None = None) -> Validation:
    """Refuse, warn or pass. With `observed`, an episode is known to be under way."""
    clone = model.clone
    nodes = clone.copier.inspect(clone.sources).graph.nodes.values()
    has_hooks = clone.setup.hooks is not None
    if "pybullet.stepSimulation" in clone.copier.global_state.library_calls and not has_hooks:
        raise CannotCloneError.because(
            f"{model.name} calls PyBullet's module, so a copy would step the real simulation",
            "Make its calls through a pybullet_utils.bullet_client.BulletClient.",
        )
    # A child would have to use the connection that the hooks do, behind its owner's back.
    is_connected = has_hooks and any(node.kind is kinds.EXTERNAL for node in nodes)
    child_result = (
        None
        if is_connected
        else run_in_subprocess(functools.partial(_inspect_in_subprocess, model, observed))
    )
    if (
        child_result
        and child_result.refusal
        and (isinstance(child_result.refusal, IncompleteHooksError) or not has_hooks)
    ):
        raise child_result.refusal
    validation: Validation = (
        child_result.result if child_result and child_result.result else _inspect(model, observed)
    )
    if validation.profile:
        vars(clone.profile).update(vars(validation.profile))
        clone.run_checked(
            clone.copy
        )  # Private simulators are made now, and some listen from now on.
    if validation.has_step_masks:
        model.legality.expect_masks()
    for library in validation.inexact:
        warn(
            CloneWarning(
                f"{library} offers no exact snapshot, so plans in {model.name} are approximate: "
                "they run on a private simulator that is closest in free motion, and less so at "
                "contacts. Plan again at every step."
            )
        )
    if validation.foresight:
        warn(ForesightWarning(validation.foresight))
    return validation


def warn(warning: Warning) -> None:
    """From the first line of the user's own that led here."""
    package = os.path.dirname(sys.modules["mcts_gym"].__file__ or "") + os.sep
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        level, frame = level + 1, frame.f_back
    warnings.warn(warning, stacklevel=level)


def _inspect_in_subprocess(model: ClonedModel, observed: Observed | None) -> Validation:
    clone = model.clone
    clone.profile.is_in_subprocess = True
    sys.addaudithook(clone.containment.audit)
    real = ObjectGraph(may_pack=clone.profile.may_pack)
    for layer in reversed(clone.sources):
        real.add(layer, type(layer).__name__)
    detector = ChangeDetector(node for node in real.nodes.values() if node.kind.is_mutable)
    validation = _inspect(model, observed)
    for node in detector.changed() if clone.setup.hooks is None else ():
        problem = f"Playing a copy of {model.name} changes the real one's {node.path}"
        raise CannotCloneError.because(problem, "Let step reach it through self.")
    clone.profile.is_in_subprocess = False
    return validation


def _inspect(model: ClonedModel, observed: Observed | None) -> Validation:
    original = model.over(model.clone.fork(model.clone.sources))
    clone = original.clone
    # A reset could change more of a shared simulator than hooks put back.
    borrows = bool(clone.setup.hooks) and clone.run_forward(
        lambda: bool(clone.working.copy.borrowed)
    )
    for resets in [False] if observed else [not borrows, borrows]:
        try:
            inexact = clone.run_forward(functools.partial(_run_trial, original, resets, observed))
        except _CannotStartError:
            continue
        validation = Validation(None, model.legality.has_seen_step_mask, inexact)
        if resets and not borrows:
            foresight = None if model.resample else find_foresight(original)
            validation = validation._replace(
                foresight=foresight, last_reset=_replay_last_reset(original)
            )
        return validation._replace(profile=clone.profile)
    return Validation()


def _run_trial(original: ClonedModel, resets: bool, observed: Observed | None) -> tuple[str, ...]:
    """Returns the simulators that are not exact."""
    clone = original.clone
    if resets:
        try:
            with clone.generators.patched_in():
                state = original.start(0)
        except RefusalError:
            raise
        except Exception as error:  # It may need options.
            if clone.retry_for(error):
                clone.profile.restart()
            raise _CannotStartError from None
        except BaseException:
            if clone.profile.refusal is None:
                raise
            clone.profile.refusal = None  # Steps may do without what the reset needed.
            raise _CannotStartError from None
    try:
        check_fidelity(original, state if resets else original.describe(*observed or (None, {})))
    except Exception as error:
        is_verdict = (
            isinstance(error, CannotCloneError | IncompleteHooksError) and not error.__cause__
        )
        if resets or observed or is_verdict:
            raise
        raise _CannotStartError from None  # Perhaps it has not been reset.
    found = ObjectGraph(may_pack=clone.profile.may_pack)
    found.add(clone.working.layers, "")
    _check_ignored(clone.setup.ignored, found)
    inexact = {node.kind.simulator for node in found.nodes.values() if node.kind.simulator}
    simulators = map(simulator_class, sorted(inexact))
    return tuple(each.library for each in simulators if not each.is_exact)


def _check_ignored(ignored: frozenset[str], found: ObjectGraph) -> None:
    nodes = found.nodes.values()
    names = {name for node in nodes for name in node.kind.names(node.form)}
    for cls in {type(node.value) for node in nodes if isinstance(node.kind, kinds.Instance)}:
        names.update(name for each in cls.__mro__ for name in vars(each))
    for name in sorted(ignored - names):
        nearest = difflib.get_close_matches(name.rpartition(".")[2], names, n=1)
        raise RefusalError(
            f"ignore names {name!r}, but nothing in the environment has such an attribute."
            + (f" Did you mean {nearest[0]!r}?" if nearest else "")
        )


def _replay_last_reset(original: ClonedModel) -> bytes | None:
    """Reset a copy with the real seed. If it is then like the real one, they showed the same."""
    clone = original.clone
    seed = getattr(clone.sources[-1], "_np_random_seed", None)
    if seed is None or seed < 0:
        return None
    inspector = clone.fork(clone.sources)

    def reset() -> bytes | None:
        observed = pickle.dumps((original.start(seed).observation, original.first_info))
        inspector.sources = clone.working.layers
        return observed if inspector.run_checked(inspector.capture).key == real else None

    with contextlib.suppress(Exception):  # It is only a convenience.
        real = inspector.run_checked(inspector.capture).key
        return clone.run_forward(reset)
    return None


class ChildResult(NamedTuple):
    result: Any = None
    refusal: RefusalError | None = None


def run_in_subprocess(work: Callable[[], Any]) -> ChildResult | None:
    """None if there is no fork here, or if the child came to no conclusion."""
    if not hasattr(os, "fork") or "jax" in sys.modules:  # JAX cannot work without its threads.
        return None
    reading, writing = os.pipe()
    with open(reading, "rb") as pipe:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DeprecationWarning)  # Of forking with threads.
                if (child := os.fork()) == 0:
                    _run_child(work, writing)
        except OSError:
            return None
        finally:
            os.close(writing)
        try:
            has_answered = select.select([pipe], [], [], _MOST_SECONDS)[0]
            child_result, cause = pickle.load(pipe) if has_answered else (None, "")
        except (EOFError, pickle.UnpicklingError):
            return None
        finally:
            with contextlib.suppress(ProcessLookupError, ChildProcessError):
                os.kill(child, signal.SIGKILL)
                os.waitpid(child, 0)
    if child_result and cause:
        child_result.refusal.__cause__ = RuntimeError(f"in a trial of the clone:\n\n{cause}")
    return child_result


def _run_child(work: Callable[[], Any], pipe: int) -> NoReturn:
    try:
        _isolate(keeping=pipe)
        try:
            answer = ChildResult(result=work()), ""
        except RefusalError as refusal:
            cause = traceback.format_exception(refusal.__cause__) if refusal.__cause__ else []
            answer = ChildResult(refusal=refusal), "".join(cause)
        with open(pipe, "wb") as file:
            file.write(pickle.dumps(answer))
    finally:
        os._exit(0)  # With no flushing of buffers, and no finalisers.


def _isolate(keeping: int) -> None:
    gc.freeze()  # The parent's garbage is the parent's to finalise.
    warnings.simplefilter("ignore")
    nothing = os.open(os.devnull, os.O_RDWR)
    for descriptor in map(int, os.listdir("/dev/fd")):
        if descriptor not in (keeping, nothing):
            os.dup2(nothing, descriptor)
    if torch := sys.modules.get("torch"):
        torch.set_num_threads(1)
