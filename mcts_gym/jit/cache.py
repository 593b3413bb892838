"""The names of cached kernels, and the removal of those that are of no more use.

Numba's own cache watches only the file of the outermost function, and would run stale rules after
an edit. So a kernel's files are named by a digest of all that is compiled into it, and of nothing
else: functions, methods and constants, without their comments, docstrings and line numbers.
"""

import contextlib
import enum
import functools
import hashlib
import inspect
import os
import pickle
import re
import time
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

from mcts_gym.introspect.code import code_blocks, names_in
from mcts_gym.introspect.libraries import PACKAGE, package_of
from mcts_gym.jit import Function, marks, methods_of

UNCACHED = "uncached"  # Stands in a name for the digest of code that cannot be read.

# These decide how any function is compiled, and what an intrinsic compiles to.
_COMPILER_FILES = (
    *("jit/backend.py", "jit/intrinsics.py", "jit/packing.py", "jit/private.py"),
    *("jit/c_api.py", "jit/registration.py", "model/layout.py"),
)
# Numba has its own versions of these packages' functions, and its cache checks its release.
_IMPLEMENTED_BY_NUMBA = {"builtins", "cmath", "math", "numba", "numpy", "operator"}
_UNREADABLE = (pickle.PicklingError, TypeError, AttributeError, ValueError)

# Edited rules leave files behind that look like any other model's, so only their age tells.
_UNUSED_SECONDS = 30 * 24 * 3600
# Numba puts the module before the name, and the line and Python's version after it.
_OUR_FILE = re.compile(r"\w+\.\w+?_(?P<compiler>[0-9a-f]{12})_\w*-\d+\.py\w+(\.\d+\.nbc|\.nbi)")


def short_digest(pieces: Iterable[bytes]) -> str:
    return hashlib.sha256(b"\0".join(pieces)).hexdigest()[:12]


@functools.cache
def compiler_digest() -> str:
    return short_digest((PACKAGE / name).read_bytes() for name in _COMPILER_FILES)


def cache_name(kernel: Function, classes: list[type], variant: str) -> str:
    """Return the name of a kernel's files, given the classes of the tuples in its arguments."""
    title, reader = f"{Path(kernel.__code__.co_filename).stem}_{kernel.__name__}", _CodeReader()
    if not any(UNCACHED in each.__name__ for each in classes):
        with contextlib.suppress(*_UNREADABLE):
            pieces = list(reader.function(kernel))
            for each in classes:
                pieces += reader.value(each)
            return f"{title}_{compiler_digest()}_{variant}_{short_digest(pieces)}"
    return f"{title}_{UNCACHED}"


def rules_digest(rules_class: type, methods: Mapping[str, Function]) -> str | None:
    """Return a digest of a class of rules, or None if its code cannot all be read."""
    reader, fields = _CodeReader(), getattr(rules_class, "_fields", ())
    pieces = [repr((rules_class.__module__, fields, list(methods))).encode()]
    try:
        pieces += [piece for method in methods.values() for piece in reader.function(method)]
    except _UNREADABLE:
        return None
    return short_digest(pieces)


def mark_as_used(folder: Path, name: str) -> None:
    for path in folder.glob(f"*.{name}-*.nb[ic]"):
        with contextlib.suppress(OSError):
            os.utime(path)


def prune(folder: Path) -> None:
    """Remove the kernels that another version of the compiler made, and those long unused."""
    for path in folder.glob("*.nb[ic]"):
        with contextlib.suppress(OSError):  # Another process may be doing the same.
            if (ours := _OUR_FILE.fullmatch(path.name)) and (
                ours["compiler"] != compiler_digest()
                or time.time() - path.stat().st_mtime > _UNUSED_SECONDS
            ):
                path.unlink()


class _CodeReader:
    """Yields the bytes of functions, and of the functions and constants that they name."""

    def __init__(self) -> None:
        self._seen: set[object] = set()

    def function(self, function: Function) -> Iterator[bytes]:
        if not self._is_new(function):
            return
        names = names_in(function.__code__)
        for block in code_blocks(function.__code__):
            constants = [
                None if each is function.__doc__ else each
                for each in block.co_consts
                if not isinstance(each, CodeType)
            ]
            parameters = block.co_varnames[: block.co_argcount + block.co_kwonlyargcount]
            yield block.co_code + repr((block.co_names, parameters, constants)).encode()
        yield pickle.dumps((function.__module__, function.__defaults__))
        yield from self._named(function.__globals__, names)
        for cell in function.__closure__ or ():
            yield from self.value(cell.cell_contents, names)

    def value(self, value: Any, names: tuple[str, ...] = ()) -> Iterator[bytes]:
        """Read any value. Of a module, only the `names` that the calling code mentions count."""
        if hasattr(value, "py_func"):  # A function under `numba.njit`.
            yield repr(getattr(value, "targetoptions", "")).encode()
            value = value.py_func
        package = package_of(value) if callable(value) or isinstance(value, ModuleType) else None
        if package in _IMPLEMENTED_BY_NUMBA:
            yield _full_name(value)
        elif isinstance(value, ModuleType):
            if self._is_new((value, names)):
                yield from self._named(vars(value), names)
        elif isinstance(value, enum.EnumMeta):
            yield pickle.dumps([(each.name, each.value) for each in list[Any](value)])
        elif isinstance(value, enum.Enum):
            yield pickle.dumps(value.value)  # It would be pickled by name.
        elif isinstance(value, type) and issubclass(value, tuple) and hasattr(value, "_fields"):
            yield _full_name(value) + pickle.dumps((value._fields, value.__new__.__defaults__))
            yield from self._marked(value)
        elif package == "mcts_gym":  # If it has no mark, it is an intrinsic or is never compiled.
            yield _full_name(value)
            yield from self._marked(value)
        elif isinstance(value, FunctionType):
            yield from self.function(value)
        elif callable(value):
            raise TypeError(f"The source of {value!r} cannot be read.")
        else:
            yield pickle.dumps(value)

    def _marked(self, target: Function) -> Iterator[bytes]:
        if (mark := marks.get(target)) is None or not self._is_new((target, mark)):
            return
        yield bytes(mark.is_checked)
        if isinstance(target, type):
            for name, method in methods_of(target).items():
                yield name.encode()
                yield from self.function(method)
            return
        yield from self.function(inspect.unwrap(target))
        if mark.special_case:
            yield _full_name(mark.special_case[0])
            yield from self.function(mark.special_case[1])

    def _named(self, namespace: Mapping[str, object], names: tuple[str, ...]) -> Iterator[bytes]:
        for name in names:
            if name in namespace:
                yield from self.value(namespace[name], names)

    def _is_new(self, key: object) -> bool:
        is_new = key not in self._seen
        self._seen.add(key)
        return is_new


def _full_name(value: object) -> bytes:
    name = getattr(value, "__qualname__", None) or getattr(value, "__name__", "")
    return f"{getattr(value, '__module__', '')}.{name}".encode()
