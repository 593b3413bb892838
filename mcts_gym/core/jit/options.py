"""What Numba is told for each kind of function."""

OPTIONS = {
    "_nrt": False,
    "forceinline": True,
    "error_model": "numpy",
    "boundscheck": False,
    # Only kernels are called from Python, and the wrappers for that are slow to compile.
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}
# Users' rules may allocate, and a stray index there should be an IndexError, not a crash.
CHECKED_OPTIONS = {**OPTIONS, "_nrt": True, "error_model": "python", "boundscheck": True}
KERNEL_OPTIONS = {**OPTIONS, "nogil": True, "forceinline": False, "no_cpython_wrapper": False}
