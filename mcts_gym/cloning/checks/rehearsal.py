"""Doing something first in a child process, where it can harm nothing in memory or on disk."""

import contextlib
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

from mcts_gym.cloning.errors import RefusalError

_MOST_SECONDS = 60  # A child has only one thread, and may wait for a lock that another one held.


class Outcome(NamedTuple):
    result: Any = None
    refusal: RefusalError | None = None


def rehearse(work: Callable[[], Any]) -> Outcome | None:
    """None if there is no fork here, or if the child came to no conclusion."""
    if not hasattr(os, "fork") or "jax" in sys.modules:  # JAX cannot work without its threads.
        return None
    reading, writing = os.pipe()
    with open(reading, "rb") as pipe:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DeprecationWarning)  # Of forking with threads.
                if (child := os.fork()) == 0:
                    _perform(work, writing)
        except OSError:
            return None
        finally:
            os.close(writing)
        try:
            has_answered = select.select([pipe], [], [], _MOST_SECONDS)[0]
            outcome, cause = pickle.load(pipe) if has_answered else (None, "")
        except (EOFError, pickle.UnpicklingError):
            return None
        finally:
            with contextlib.suppress(ProcessLookupError, ChildProcessError):
                os.kill(child, signal.SIGKILL)
                os.waitpid(child, 0)
    if outcome and cause:
        outcome.refusal.__cause__ = RuntimeError(f"in a trial of the clone:\n\n{cause}")
    return outcome


def _perform(work: Callable[[], Any], pipe: int) -> NoReturn:
    try:
        _cut_off(keeping=pipe)
        try:
            answer = Outcome(result=work()), ""
        except RefusalError as refusal:
            cause = traceback.format_exception(refusal.__cause__) if refusal.__cause__ else []
            answer = Outcome(refusal=refusal), "".join(cause)
        with open(pipe, "wb") as file:
            file.write(pickle.dumps(answer))
    finally:
        os._exit(0)  # With no flushing of buffers, and no finalisers.


def _cut_off(keeping: int) -> None:
    gc.freeze()  # The parent's garbage is the parent's to finalise.
    warnings.simplefilter("ignore")
    nothing = os.open(os.devnull, os.O_RDWR)
    for descriptor in map(int, os.listdir("/dev/fd")):
        if descriptor not in (keeping, nothing):
            os.dup2(nothing, descriptor)
    if torch := sys.modules.get("torch"):
        torch.set_num_threads(1)
