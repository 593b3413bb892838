"""Compiles kernels with Numba, and keeps them on disk.

Each pair of a kernel and a set of rules has cache files of its own. Numba would keep all of a
function's variants in one index, and fail for every model once one user's class had gone.
"""

import contextlib
import gc
import importlib
import pickle
import threading
from collections.abc import Hashable, Iterator
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from numba.extending import is_jitted

# Importing `intrinsics` and `packing` registers them with Numba.
from mcts_gym.jit import Function, cache, errors, intrinsics, packing  # noqa: F401
from mcts_gym.jit.backend import can_call_python, new_dispatcher
from mcts_gym.jit.cache import UNCACHED
from mcts_gym.jit.clock import not_thinking
from mcts_gym.jit.references import Reference
from mcts_gym.jit.registration import register_marked

_lock = threading.RLock()
_compiled: dict[tuple[object, ...], Function] = {}


def entry_point(kernel: Function, examples: tuple[object, ...]) -> Function:
    """Return a kernel's machine code for arguments of these very types. It does not check them."""
    dispatcher: Any = dispatcher_for(kernel, examples, "", True)
    if not is_jitted(dispatcher):
        return kernel
    return dispatcher.compile(tuple(map(numba.typeof, examples)))


def calling_python(
    kernel: Function, examples: tuple[object, ...], types: Hashable
) -> Function | None:
    """Return a kernel's machine code for arguments with references, or None if it can have none.

    It takes only arguments of the very `types` of the examples.
    """
    if not can_call_python():
        return None
    if (kernel, types) not in _compiled:
        with not_thinking():
            importlib.import_module("mcts_gym.jit.c_api")  # Other kernels compile sooner without.
        variant = f"Python_{cache.short_digest([repr(types).encode()])}"
        dispatcher: Any = dispatcher_for(kernel, examples, variant, True)
        _compiled[kernel, types] = dispatcher.compile(tuple(map(numba.typeof, examples)))
    return _compiled[kernel, types]


def dispatcher_for(
    kernel: Function, arguments: tuple[object, ...], variant: str, is_trusted: bool
) -> Function:
    """Return a kernel as machine code, which is loaded or compiled at the first call.

    Args:
        variant: Names the rules among the arguments, with the types of their fields.
        is_trusted: Whether no user's code is compiled in.
    """
    classes = _named_tuple_classes(arguments)
    key = kernel, variant, *classes
    if key not in _compiled:
        with not_thinking(), _lock, _collector_paused():
            if key not in _compiled:
                name = cache.cache_name(kernel, classes, variant)
                _compiled[key] = _load_or_compile(kernel, arguments, name, is_trusted)
    return _compiled[key]


def _named_tuple_classes(values: tuple[object, ...]) -> list[type]:
    """Return the classes, at any depth, whose methods a kernel could call."""
    classes: list[type] = [] if type(values) is tuple else [type(values)]
    for value in values:
        if isinstance(value, tuple):
            classes += _named_tuple_classes(value)
    return classes


def _has_references(value: object) -> bool:
    return (
        any(map(_has_references, value)) if isinstance(value, tuple) else type(value) is Reference
    )


def _load_or_compile(
    kernel: Function, arguments: tuple[object, ...], name: str, is_trusted: bool
) -> Function:
    register_marked()
    # Numba names cache files by the function, so a renamed copy gets its own.
    renamed = FunctionType(kernel.__code__, kernel.__globals__, kernel.__name__)
    renamed.__qualname__ = name
    is_cached = UNCACHED not in name
    dispatcher = new_dispatcher(renamed, is_cached, is_trusted, _has_references(arguments))
    if not is_jitted(dispatcher):
        return kernel
    errors.noted.clear()
    try:
        dispatcher.compile(tuple(map(numba.typeof, arguments)))
    except Exception as error:
        # A full disk, or a cache that can be listed but not read.
        if is_cached and isinstance(error, OSError | ImportError | EOFError | pickle.PickleError):
            return _load_or_compile(kernel, arguments, f"{name}_{UNCACHED}", is_trusted)
        raise errors.explained(error) from (None if errors.noted else error)
    folder, hits, _ = dispatcher.stats
    if hits:
        cache.mark_as_used(Path(folder), name)
    elif folder:
        cache.prune(Path(folder))
    return dispatcher


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """Pause the garbage collector, which would go through Numba's many objects again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
