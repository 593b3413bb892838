"""What Numba is told for each kind of function, with or without its private names."""

import contextlib
from typing import Any

import numba
from numba.extending import is_jitted

from mcts_gym.jit import Function, announce_compiling, errors

try:
    from mcts_gym.jit import private
except Exception as error:  # A name may have gone, or may now mean something else.
    errors.warn_of_changed_numba(error)
    _HAS_PRIVATE = False
else:
    _HAS_PRIVATE = True

Options = dict[str, object]
_UNCHECKED: Options = {"error_model": "numpy", "boundscheck": False}
# Users' rules may allocate, and a stray index there should be an IndexError, not a crash.
_CHECKED: Options = {"error_model": "python", "boundscheck": True}

KERNEL_OPTIONS = dict(_UNCHECKED)
HELPER_OPTIONS = _UNCHECKED | {"forceinline": True}
CHECKED_OPTIONS = _CHECKED | {"forceinline": True}
USERS_OPTIONS = dict(CHECKED_OPTIONS)
if _HAS_PRIVATE:
    KERNEL_OPTIONS |= private.KERNEL_OPTIONS
    HELPER_OPTIONS |= private.HELPER_OPTIONS
    CHECKED_OPTIONS |= private.CHECKED_OPTIONS
    USERS_OPTIONS |= private.USERS_OPTIONS


def new_dispatcher(kernel: Function, is_cached: bool, is_trusted: bool, holds_gil: bool) -> Any:
    """Return Numba's callable for a kernel, or the kernel itself under ``NUMBA_DISABLE_JIT``."""
    dispatcher = numba.njit(nogil=not holds_gil, **KERNEL_OPTIONS)(kernel)
    if not is_jitted(dispatcher):
        return dispatcher
    if is_cached:
        with contextlib.suppress(RuntimeError):  # No folder is writable.
            if _HAS_PRIVATE and private.attach_cache(dispatcher, is_trusted):
                return dispatcher
            return numba.njit(cache=True, nogil=not holds_gil, **KERNEL_OPTIONS)(kernel)
    announce_compiling()
    return dispatcher


def can_call_python() -> bool:
    """Return whether a kernel can be compiled with references among its arguments."""
    return _HAS_PRIVATE and not numba.config.DISABLE_JIT


def has_bit_deposit(context: object) -> bool:
    """Return whether the processor that is being compiled for is known to have x86's PDEP."""
    return bool(_HAS_PRIVATE and "+bmi2" in private.cpu_features(context))
