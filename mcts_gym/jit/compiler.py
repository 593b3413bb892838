"""Compiles kernels with Numba and keeps them on disk.

Each pair of a kernel and a set of rules has cache files of its own, named by a digest of all the
source involved. So an edit never meets old machine code, and no user's class enters an index that
another model reads.
"""

import contextlib
import gc
import pickle
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from numba.core import event, utils
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

from mcts_gym.jit import cache, compile_listeners, errors, intrinsics, packing, unregistered  # noqa: F401
from mcts_gym.jit.cache import UNCACHED
from mcts_gym.jit.clock import not_thinking
from mcts_gym.jit.private import KERNEL_OPTIONS
from mcts_gym.jit.registration import register

_lock = threading.RLock()
_dispatchers: dict[tuple[Callable[..., Any], str], Any] = {}


class _Announcer(event.Listener):
    def on_start(self, started: Any) -> None:
        if started.data["dispatcher"] in _dispatchers.values():
            errors.noted.clear()
            for listener in list(compile_listeners):
                listener()

    def on_end(self, ended: Any) -> None:
        pass


class _Cache(FunctionCache):
    def _load_overload(self: Any, signature: Any, context: Any) -> Any:
        try:
            return super()._load_overload(signature, context)
        except (ImportError, EOFError, pickle.UnpicklingError):  # It is compiled and saved anew.
            self.flush()
            return None


class _OwnCodeCache(_Cache):
    """Loads without importing all of Numba's libraries, which only users' rules could need."""

    def load_overload(self: Any, signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        return self._load_overload(signature, context)


event.register("numba:compile", _Announcer())
# Numba files the rules of a script that cannot be imported under this name, and then imports it.
sys.modules.setdefault(utils._dynamic_modname, utils._dynamic_module)


def run(kernel: Callable[..., Any], arguments: tuple[Any, ...], variant: str, is_own: bool) -> Any:
    dispatcher = _dispatchers.get((kernel, variant)) or _new_dispatcher(kernel, variant, is_own)
    if numba.config.DISABLE_JIT or dispatcher.overloads:
        return dispatcher(*arguments)
    try:
        with not_thinking(), _collector_paused():
            dispatcher.compile(tuple(map(numba.typeof, arguments)))
    except OSError:  # A full disk, or a cache that can be listed but not read.
        dispatcher = _dispatchers[kernel, variant] = _new_dispatcher(
            kernel, UNCACHED + variant, is_own
        )
    except Exception as error:
        _dispatchers.pop((kernel, variant), None)  # It would answer from memory, and note nothing.
        raise errors.explained(error) from (None if errors.noted else error)
    _tidy_cache(dispatcher)
    return dispatcher(*arguments)


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Numba makes many objects that last, and the collector would go through them repeatedly."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _tidy_cache(dispatcher: Any) -> None:
    folder, hits, _ = dispatcher.stats
    if hits:
        cache.mark_as_used(Path(folder), dispatcher.__qualname__)
    elif folder:
        cache.prune(Path(folder))


def _new_dispatcher(kernel: Callable[..., Any], variant: str, is_own: bool) -> Any:
    with _lock:
        while unregistered:
            register(unregistered.pop())
        # Numba names cache files by the function, so a renamed copy gets its own.
        renamed = FunctionType(kernel.__code__, kernel.__globals__, kernel.__name__)
        renamed.__qualname__ = cache.cache_name(kernel.__name__, variant)
        dispatcher = numba.njit(**KERNEL_OPTIONS)(renamed)
        if UNCACHED not in variant and not numba.config.DISABLE_JIT:
            with contextlib.suppress(RuntimeError):  # No folder is writable: compile each time.
                dispatcher._cache = (_OwnCodeCache if is_own else _Cache)(renamed)
        return _dispatchers.setdefault((kernel, variant), dispatcher)
