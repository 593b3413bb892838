"""What Numba is told for each kind of function."""

from mcts_gym.core.jit.inlined import InlinedCompiler

_COMMON = {
    "_nrt": False,
    "forceinline": True,
    "error_model": "numpy",
    "boundscheck": False,
    # Only kernels are called from Python, and the wrappers for that are slow to compile.
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}
OPTIONS = {**_COMMON, "pipeline_class": InlinedCompiler}
# Users' rules may allocate, and a stray index there should be an IndexError, not a crash.
CHECKED_OPTIONS = {**_COMMON, "_nrt": True, "error_model": "python", "boundscheck": True}
KERNEL_OPTIONS = {**_COMMON, "nogil": True, "forceinline": False, "no_cpython_wrapper": False}
