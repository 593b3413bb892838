"""Digests of everything that is compiled in, to name cache entries by.

Numba's own cache watches only the file of the outermost function, and would run stale rules.
"""

import contextlib
import enum
import functools
import hashlib
import os
import pickle
import re
import time
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

from mcts_gym.introspect.code import code_blocks
from mcts_gym.introspect.libraries import PACKAGE

UNCACHED = "uncached"  # In a name, in place of a digest.
_COMPILED_LAYERS = ("model", "jit", "guidance", "runtime", "exact", "envs", "planners", "adapters")
_VERSIONED_APART = {"builtins", "math", "cmath", "numba", "numpy", "operator", "mcts_gym"}


@functools.cache
def package_digest() -> str:
    digest = hashlib.sha256()
    for layer in _COMPILED_LAYERS:
        for path in sorted((PACKAGE / layer).rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


def rules_digest(rules_class: type, methods: dict[str, FunctionType]) -> str | None:
    """Covers the methods, the functions they call and the constants that Numba freezes in.

    None if something among those cannot be read, in which case nothing may be cached.
    """
    fields = getattr(rules_class, "_fields", ())
    digest = hashlib.sha256(repr((rules_class.__module__, fields, list(methods))).encode())
    seen: set[int] = set()
    try:
        for method in methods.values():
            for piece in _pieces(method, (), seen):
                digest.update(piece)
    except (pickle.PicklingError, TypeError, AttributeError, ValueError):
        return None
    return digest.hexdigest()[:12]


def _pieces(value: Any, names: tuple[str, ...], seen: set[int]) -> Iterator[bytes]:
    """`names` are those that the calling code mentions: all it can take from a module."""
    if hasattr(value, "py_func"):
        yield repr(getattr(value, "targetoptions", "")).encode()
        value = value.py_func
    home = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", "")
    if (callable(value) or isinstance(value, ModuleType)) and (
        str(home).split(".")[0] in _VERSIONED_APART
    ):
        yield f"{home}.{getattr(value, '__qualname__', '')}".encode()
    elif isinstance(value, ModuleType):
        if (visit := hash((id(value), names))) not in seen:
            seen.add(visit)
            yield from _named(vars(value), names, seen)
    elif isinstance(value, FunctionType):
        if id(value) not in seen:
            seen.add(id(value))
            yield from _function_pieces(value, seen)
    elif isinstance(value, type) and issubclass(value, tuple) and hasattr(value, "_fields"):
        yield pickle.dumps((value.__name__, value._fields, value.__new__.__defaults__))
    elif isinstance(value, enum.EnumMeta):
        yield pickle.dumps([(each.name, each.value) for each in list[Any](value)])
    elif isinstance(value, enum.Enum):
        yield pickle.dumps(value.value)  # It would be pickled by name.
    elif callable(value):
        raise TypeError(f"the source of {value!r} is out of reach")
    else:
        yield pickle.dumps(value)


def _function_pieces(function: FunctionType, seen: set[int]) -> Iterator[bytes]:
    blocks = list(code_blocks(function.__code__))
    names = tuple(name for block in blocks for name in block.co_names)
    for block in blocks:
        constants = [each for each in block.co_consts if not isinstance(each, CodeType)]
        yield block.co_code + repr((block.co_names, constants)).encode()
    yield pickle.dumps((function.__module__, function.__defaults__))
    yield from _named(function.__globals__, names, seen)
    for cell in function.__closure__ or ():
        yield from _pieces(cell.cell_contents, names, seen)


def _named(space: dict[str, Any], names: tuple[str, ...], seen: set[int]) -> Iterator[bytes]:
    for name in names:
        if name in space:
            yield from _pieces(space[name], names, seen)


# Edited rules leave files behind that look like any other model's, so only their age tells.
_UNUSED_SECONDS = 30 * 24 * 3600
# Numba puts the module before the name, and the line and Python's version after it.
_OUR_FILE = re.compile(r"\w+\.\w+?_(?P<package>[0-9a-f]{12})_\w*-\d+\.py\w+(\.\d+\.nbc|\.nbi)")


def cache_name(kernel_name: str, variant: str) -> str:
    return f"{kernel_name}_{package_digest()}_{variant}"


def mark_as_used(folder: Path, name: str) -> None:
    for path in folder.glob(f"*.{name}-*.nb[ic]"):
        with contextlib.suppress(OSError):
            os.utime(path)


def prune(folder: Path) -> None:
    """Remove the kernels of other versions of this package, and those that are long unused."""
    for path in folder.glob("*.nb[ic]"):
        with contextlib.suppress(OSError):  # Another process may be doing the same.
            if (ours := _OUR_FILE.fullmatch(path.name)) and (
                ours["package"] != package_digest()
                or time.time() - path.stat().st_mtime > _UNUSED_SECONDS
            ):
                path.unlink()
