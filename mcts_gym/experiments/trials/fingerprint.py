"""Describing settings so that equal settings, and only those, share their stored results.

Plain settings are described as JSON. Any other object gets a fingerprint: a digest of it and of the
code behind it, which is the same in another process. A pickle will not do, since it names a
module's classes without their code, and gives a script's classes a random id. When in doubt the
digest changes, which only costs running the episodes again.

This package's own classes and functions count by their released names, from `mcts_gym.moved`.
"""

import contextlib
import copyreg
import dataclasses
import functools
import hashlib
import importlib.util
import json
import pickle
import sys
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from mcts_gym.guidance.table import Table
from mcts_gym.introspect.code import code_blocks, references_in
from mcts_gym.introspect.generators import is_generator
from mcts_gym.introspect.libraries import is_built_in, is_installed, package_of
from mcts_gym.moved import released_name, with_released_names

_SCALARS = (type(None), bool, int, float, complex, str, bytes)
_IGNORED_MEMBERS = {"__dict__", "__doc__", "__firstlineno__", "__slotnames__", "_abc_impl"}
_IGNORED_MEMBERS |= {"__annotations__", "__annotate_func__", "__dataclass_fields__", "__weakref__"}


def digest_of(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:24]


def key_of(settings: object) -> str:
    """Return the key that results with these settings are stored under."""
    return digest_of(json.dumps(as_json(settings), sort_keys=True).encode())


def as_json(value: object) -> Any:
    """Describe a setting in JSON's types: plainly where possible, and otherwise by a digest."""
    kind = type(value)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.generic):
        return float(value) if isinstance(value, np.floating) else as_json(value.item())
    if is_built_in(kind) and hasattr(value, "identity"):
        return as_json(value.identity)
    if isinstance(value, Mapping):
        return {str(name): as_json(part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(part) for part in value]
    if isinstance(value, Table | np.ndarray):
        rows = value.rows if isinstance(value, Table) else value
        digest = digest_of(rows.dtype.str.encode() + rows.tobytes())
        return {"shape": list(rows.shape), "digest": digest}
    if dataclasses.is_dataclass(value) and is_built_in(kind):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {"type": _name_of(kind), **as_json(with_released_names(kind, fields))}
    if is_generator(value):  # One that is given as a setting is not seeded for each episode.
        return {"generator": digest_of(pickle.dumps(value))}
    named: Any = value if hasattr(value, "__qualname__") else kind
    _, name = released_name(getattr(named, "__module__", ""), named.__qualname__)
    return {"object": name, "digest": fingerprint(value)}


def fingerprint(value: object) -> str:
    """Return a digest of an object, of all that it holds, and of the code behind them."""
    digest, stack = hashlib.sha256(), [value]
    seen: dict[int, tuple[int, object]] = {}  # It holds each object, so that no id is used twice.
    while stack:
        each = stack.pop()
        # Each episode seeds a generator, so neither its state counts, nor whether it exists yet.
        each = None if is_generator(each) else each
        if type(each) is bytes:
            digest.update(b"%d:" % len(each) + each)
        elif type(each) in _SCALARS:
            digest.update(ascii(each).encode())
        elif type(each) is not tuple and id(each) in seen:
            digest.update(b"@%d" % seen[id(each)][0])
        else:
            if type(each) is not tuple:  # Equal tuples may or may not be one object.
                seen[id(each)] = len(seen), each
            parts = _parts(each)
            digest.update(f"{_name_of(type(each))}[{len(parts)}".encode())
            stack += parts
        digest.update(b",")
    return digest.hexdigest()[:24]


def _name_of(kind: type) -> str:
    return released_name(kind.__module__, kind.__name__)[1]


def _parts(value: Any) -> Sequence[object]:
    """Return the values that stand for an object in a fingerprint."""
    if type(value) in (list, tuple):
        return list(value)
    if type(value) is dict:
        return list(value.items())
    if type(value) in (set, frozenset):
        return sorted(value, key=repr)
    if isinstance(value, FunctionType):
        return _function_parts(value)
    if isinstance(value, type):
        return _class_parts(value)
    if isinstance(value, ModuleType):
        return _module_parts(value)
    if isinstance(value, MethodType | staticmethod | classmethod):
        return [value.__func__, getattr(value, "__self__", None)]
    if isinstance(value, property):
        return [value.fget, value.fset]
    if isinstance(value, functools.cached_property):
        return [value.func]
    return _instance_parts(value)


def _instance_parts(value: Any) -> Sequence[object]:
    kind, torch = type(value), sys.modules.get("torch")
    if torch and isinstance(value, torch.Tensor):  # Its pickle holds an address.
        value = value.detach().cpu().to_dense()
        return [(value.float() if value.dtype == torch.bfloat16 else value).numpy()]
    if kind is np.ndarray and not value.dtype.hasobject:
        return [str(value.dtype), value.shape, value.tobytes()]
    if callable(value) and (inner := getattr(value, "__dict__", {}).get("__wrapped__")):
        return [kind, inner]  # It is a function inside a cache, or compiled by Numba.
    try:
        reducer: Any = copyreg.dispatch_table.get(kind)
        reduced = reducer(value) if reducer else value.__reduce_ex__(4)
    except Exception:  # Pickling fails in many ways.
        if isinstance(value, Mapping):
            return list(value.items())
        # The standard library's are such things as locks, which hold no settings.
        return [kind if package_of(kind) in sys.stdlib_module_names else uuid.uuid4().hex]
    if isinstance(reduced, str):
        return [reduced]
    state = [with_released_names(kind, each) for each in reduced[2:3]]
    return [kind, *reduced[:2], *state, *(list(items or ()) for items in reduced[3:5])]


def _function_parts(function: FunctionType) -> list[object]:
    """Return a user's function's bytecode and globals, or a library function's module."""
    module, name = released_name(function.__globals__.get("__name__", ""), function.__qualname__)
    parts: list[object] = [name, function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # It is not assigned yet.
            parts.append(cell.cell_contents)
    if is_installed(function.__code__.co_filename):
        return [*parts, sys.modules.get(module)]
    for block in code_blocks(function.__code__):
        constants = tuple(each for each in block.co_consts if not isinstance(each, CodeType))
        parts += [block.co_code, block.co_names, constants]
    references = references_in(function.__code__)
    for variable, *attributes in sorted(references.paths):
        value = function.__globals__.get(variable)
        while attributes and isinstance(value, ModuleType) and not _is_in_library(value):
            value = getattr(value, attributes.pop(0), None)
        parts.append(value)
    return parts + [_import_parts(each, function) for each in sorted(references.imports)]


def _class_parts(kind: type) -> list[object]:
    """Return a user's class's bases and members, or a library class's module."""
    if (loaded := sys.modules.get(kind.__module__)) is not None and _is_in_library(loaded):
        module, name = released_name(kind.__module__, kind.__qualname__)
        return [name, sys.modules[module]]
    members = [(name, each) for name, each in vars(kind).items() if name not in _IGNORED_MEMBERS]
    return [kind.__qualname__, kind.__bases__, *members]


def _module_parts(module: ModuleType) -> list[object]:
    package = sys.modules.get(module.__name__.partition(".")[0], module)
    file = vars(module).get("__file__")
    is_ours = package.__name__ == "mcts_gym"  # Its version says when its behaviour has changed.
    return [module.__name__, str(vars(package).get("__version__")), is_ours or _source(file)]


def _import_parts(name: str, function: FunctionType) -> object:
    """Return the name and the source of a module that a function imports when it runs."""
    package = function.__globals__.get("__package__")
    for candidate in [name, f"{package}.{name}"] if package else [name]:
        with contextlib.suppress(ImportError, ValueError, AttributeError):
            if spec := importlib.util.find_spec(candidate):
                return name, _source(spec.origin)
    return name


def _source(file: str | None) -> bytes:
    path = Path(file or "")
    return path.read_bytes() if path.suffix == ".py" and path.is_file() else b""


def _is_in_library(module: ModuleType) -> bool:
    file = vars(module).get("__file__")
    return is_installed(file) if file else module.__name__ in sys.builtin_module_names
