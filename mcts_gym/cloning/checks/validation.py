"""The checks that a clone must pass before it is planned in."""

import contextlib
import difflib
import functools
import gc
import os
import pickle
import selectors
import signal
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import NamedTuple, NoReturn

from mcts_gym.cloning import errors
from mcts_gym.cloning.checks.fidelity import check_fidelity
from mcts_gym.cloning.checks.foresight import find_foresight
from mcts_gym.cloning.clone import Clone
from mcts_gym.cloning.containment import sandbox
from mcts_gym.cloning.containment.scope import is_simulating, process_lock
from mcts_gym.cloning.errors import CannotCloneError, IncompleteHooksError, RefusalError
from mcts_gym.cloning.model import ClonedModel
from mcts_gym.cloning.objects import kinds
from mcts_gym.cloning.objects.compare import ChangeDetector
from mcts_gym.cloning.objects.graph import ObjectGraph
from mcts_gym.cloning.profile import MutationProfile
from mcts_gym.cloning.simulators import simulator_class
from mcts_gym.gym_tools.recorder import Info
from mcts_gym.introspect.libraries import warn
from mcts_gym.model.dependencies import Dependencies

Observed = tuple[object, Info]  # An observation and its info.
_MAX_SECONDS = 60  # A child has only one thread, and may wait for a lock that another one held.
KnownValidations = dict[tuple[type, ...], bytes]  # Pickled, by the classes of a model and layers.
_known = ContextVar[KnownValidations]("known_validations")


class Validation(NamedTuple):
    """What the checks found out about an environment."""

    # None if no copy could be played yet, as before a first reset that needs options.
    profile: MutationProfile | None = None
    has_step_masks: bool = False  # Masks come only in what `step` and `reset` return.
    inexact: tuple[str, ...] = ()  # The simulators whose snapshots are approximate.
    foresight: str | None = None  # What the planner can see and a player cannot, in words.
    last_reset: bytes | None = None  # What the real reset returned, pickled, if no step followed.
    has_hidden_randomness: bool = True  # Steps may draw from a source that is not a clone's.


class _CannotStartError(Exception):
    """A trial could not begin in this way, which is no reason to refuse the environment."""


@contextlib.contextmanager
def validating_once(known: KnownValidations) -> Iterator[None]:
    """Skip the checks of a clone if `known` has their result, and otherwise add it.

    One `known` is for environments that are made in one way, and bound with the same options.
    """
    token = _known.set(known)
    try:
        yield
    finally:
        _known.reset(token)


def validate(model: ClonedModel, observed: Observed | None = None) -> Validation:
    """Check a clone, and refuse or warn. If `observed` is given, an episode is under way."""
    clone = model.clone
    known, key = _known.get(None), (type(model), *map(type, clone.sources))
    if known is not None and key in known:
        validation: Validation = pickle.loads(known[key])
    else:
        validation = _run_checks(model, observed)
        if known is not None and validation.profile:
            known[key] = pickle.dumps(validation._replace(last_reset=None))
    if validation.profile:
        vars(clone.profile).update(vars(validation.profile))
        clone.run_checked(clone.copy)  # This makes the private simulators. Some record real steps.
    model.has_hidden_randomness = validation.has_hidden_randomness
    if validation.has_step_masks:
        model.legality.expect_masks()
    for library in validation.inexact:
        message = (
            f"{library} offers no exact snapshot, so plans in {model.name} are approximate: they "
            "run on a private simulator that is closest in free motion, and less so at contacts. "
            "Plan again at every step."
        )
        warn(errors.CloneWarning(message))
    can_restrict = sandbox.is_available() and not clone.profile.needs_own_thread
    if (writer := clone.native_writer()) and not can_restrict:
        message = (
            f"{model.name} uses {writer}. If a simulated step writes a file through that, the "
            "file is really written: only Linux 6.2 or later can stop native code, and only if the "
            "step can run on another thread. Do such writing in a wrapper named in skip_wrappers."
        )
        warn(errors.CloneWarning(message))
    if validation.foresight:
        warn(errors.ForesightWarning(validation.foresight))
    return validation


def _run_checks(model: ClonedModel, observed: Observed | None) -> Validation:
    """Run the checks, in a child process if that is possible."""
    clone = model.clone
    with process_lock():
        nodes = clone.copier.inspect(clone.sources).graph.nodes.values()
    has_hooks = clone.setup.hooks is not None
    if "pybullet.stepSimulation" in clone.copier.global_state.library_calls and not has_hooks:
        raise CannotCloneError.because(
            f"{model.name} calls PyBullet's module, so a copy would step the real simulation",
            "Make its calls through a pybullet_utils.bullet_client.BulletClient.",
        )
    # A child process must not use a connection that the hooks share with the real environment.
    is_connected = has_hooks and any(node.kind is kinds.EXTERNAL for node in nodes)
    found = None if is_connected else run_in_subprocess(lambda: _check_isolated(model, observed))
    if isinstance(found, IncompleteHooksError if has_hooks else RefusalError):
        raise found
    return found if isinstance(found, Validation) else _check(model, observed)


def _check_isolated(model: ClonedModel, observed: Observed | None) -> Validation:
    """Run the checks in a child process, and see too whether they change the real environment."""
    clone = model.clone
    clone.profile.is_in_subprocess = True
    real = ObjectGraph.of_layers(clone.sources, clone.profile.may_pack)
    detector = ChangeDetector(node for node in real.nodes.values() if node.kind.is_mutable)
    validation = _check(model, observed)
    if clone.setup.hooks is None and (changed := detector.changed()):
        problem = f"Playing a copy of {model.name} changes the real one's {changed[0].path}"
        raise CannotCloneError.because(problem, "Let step reach it through self.")
    clone.profile.is_in_subprocess = False
    return validation


def _check(model: ClonedModel, observed: Observed | None) -> Validation:
    """Run a trial from a reset or from the present state, and then look for foresight."""
    clone = model.clone.fork(model.clone.sources)
    original = model.over(clone)
    # A reset could change more of a shared simulator than hooks put back.
    borrows = bool(clone.setup.hooks and clone.run_forward(lambda: clone.working.copy.borrowed))
    for resets in [False] if observed else [not borrows, borrows]:
        try:
            inexact = clone.run_forward(functools.partial(_run_trial, original, resets, observed))
        except _CannotStartError:
            continue
        found = Validation(clone.profile, model.legality.has_seen_step_mask, inexact)
        found = found._replace(has_hidden_randomness=bool(inexact) or _may_draw_unseen(clone))
        if not resets or borrows:
            return found
        options = clone.setup.options
        may_foresee = options.full_state or options.resample
        foresight = find_foresight(original, options.resample) if may_foresee else None
        return found._replace(foresight=foresight, last_reset=_replay_last_reset(original))
    return Validation()


def _run_trial(original: ClonedModel, resets: bool, observed: Observed | None) -> tuple[str, ...]:
    """Check that copies are faithful, and return the simulators that are only approximate."""
    clone = original.clone
    if resets:
        try:
            state = original.start(0, keeps_generator=True)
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
        is_refusal = isinstance(error, CannotCloneError | IncompleteHooksError)
        if resets or observed or (is_refusal and not error.__cause__):
            raise
        raise _CannotStartError from None  # Perhaps it has not been reset.
    found = ObjectGraph(may_pack=clone.profile.may_pack)
    found.add(clone.working.layers, "")
    _check_ignored(clone.setup.ignored, found)
    names = {node.kind.simulator for node in found.nodes.values() if node.kind.simulator}
    return tuple(each.library for each in map(simulator_class, sorted(names)) if not each.is_exact)


def _may_draw_unseen(clone: Clone) -> bool:
    """Return whether a step could reach the clock, the system's randomness or a simulator's."""
    code = clone.copier.global_state
    reads_clock = any(call.startswith(("time.", "datetime.")) for call in code.library_calls)
    if reads_clock or clone.working.copy.borrowed or code.native_code().unknown:
        return True
    return Dependencies(list(clone.sources), ("step",)).has_hidden_randomness


def _check_ignored(ignored: frozenset[str], found: ObjectGraph) -> None:
    nodes = found.nodes.values()
    names = {name for node in nodes for name in node.kind.names(node.form)}
    for cls in {type(node.value) for node in nodes if isinstance(node.kind, kinds.Instance)}:
        names.update(name for each in cls.__mro__ for name in vars(each))
    if unknown := ignored - names:
        name = min(unknown)
        nearest = difflib.get_close_matches(name.rpartition(".")[2], names, n=1)
        raise RefusalError(
            f"ignore names {name!r}, but nothing in the environment has such an attribute."
            + (f" Did you mean {nearest[0]!r}?" if nearest else "")
        )


def _replay_last_reset(original: ClonedModel) -> bytes | None:
    """Return what the real reset returned, if a copy reset with its seed is in the same state."""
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


def run_in_subprocess(work: Callable[[], Validation]) -> Validation | RefusalError | None:
    """Run checks in a forked child, where they can harm nothing in memory or on disk.

    Return None if there is no fork here, or if the child came to no conclusion.
    """
    # JAX cannot work without its threads, and a simulated step may start no process.
    if not hasattr(os, "fork") or "jax" in sys.modules or is_simulating():
        return None
    reading, writing = os.pipe()
    with open(reading, "rb") as pipe:
        try:
            with process_lock(), warnings.catch_warnings():
                warnings.simplefilter("ignore", DeprecationWarning)  # About forking with threads.
                if (child := os.fork()) == 0:
                    _run_child(work, writing)
        except OSError:
            return None
        finally:
            os.close(writing)
        try:
            with selectors.DefaultSelector() as selector:  # `select` stops at descriptor 1,023.
                selector.register(pipe, selectors.EVENT_READ)
                has_answered = selector.select(_MAX_SECONDS)
            result, cause = pickle.load(pipe) if has_answered else (None, "")
        except (EOFError, pickle.UnpicklingError):
            return None
        finally:
            with contextlib.suppress(ProcessLookupError, ChildProcessError):
                os.kill(child, signal.SIGKILL)
                os.waitpid(child, 0)
    if isinstance(result, RefusalError) and cause:
        result.__cause__ = RuntimeError(f"in a trial of the clone:\n\n{cause}")
    return result


def _run_child(work: Callable[[], Validation], pipe: int) -> NoReturn:
    try:
        _isolate(keeping=pipe)
        try:
            answer: tuple[object, str] = work(), ""
        except RefusalError as refusal:
            cause = traceback.format_exception(refusal.__cause__) if refusal.__cause__ else []
            answer = refusal, "".join(cause)
        with open(pipe, "wb") as file:
            file.write(pickle.dumps(answer))
    finally:
        os._exit(0)  # This flushes no buffers and runs no finalisers.


def _isolate(keeping: int) -> None:
    """Cut the child off from its parent's files, sockets and threads."""
    gc.freeze()  # The parent's garbage is the parent's to finalise.
    warnings.simplefilter("ignore")
    nothing = os.open(os.devnull, os.O_RDWR)
    for descriptor in map(int, os.listdir("/dev/fd")):
        if descriptor not in (keeping, nothing):
            os.dup2(nothing, descriptor)
    if torch := sys.modules.get("torch"):
        torch.set_num_threads(1)
