"""Describing settings so that equal settings, and only those, share their stored results."""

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
from collections.abc import Mapping
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from mcts_gym.guidance.table import Table
from mcts_gym.introspect.code import code_blocks, references_in
from mcts_gym.introspect.generators import is_generator
from mcts_gym.introspect.libraries import is_built_in, is_installed, package_of


def digest_of(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:24]


def key_of(settings: Any) -> str:
    return digest_of(json.dumps(described(settings), sort_keys=True).encode())


def described(value: Any) -> Any:
    """As JSON: plain where that is possible, and otherwise by a digest."""
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.generic):
        return value.item()
    if is_built_in(type(value)) and hasattr(value, "identity"):
        return described(value.identity)
    if isinstance(value, Mapping):
        return {str(name): described(part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return [described(part) for part in value]
    if isinstance(value, Table | np.ndarray):
        rows = value.rows if isinstance(value, Table) else value
        return {
            "shape": list(rows.shape),
            "digest": digest_of(rows.dtype.str.encode() + rows.tobytes()),
        }
    if dataclasses.is_dataclass(value) and is_built_in(type(value)):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {"type": type(value).__name__, **described(fields)}
    if is_generator(value):  # Given as a setting, it is not seeded for each episode.
        return {"generator": digest_of(pickle.dumps(value))}
    name = getattr(value, "__qualname__", type(value).__qualname__)
    return {"object": name, "digest": fingerprint(value)}


_PLAIN = (type(None), bool, int, float, complex, str, bytes)
_BOOKKEEPING = {"__dict__", "__doc__", "__firstlineno__", "__slotnames__", "_abc_impl"}
_BOOKKEEPING |= {"__annotations__", "__annotate_func__", "__dataclass_fields__", "__weakref__"}


def fingerprint(value: Any) -> str:
    digest, waiting = hashlib.sha256(), [value]
    seen: dict[int, tuple[int, Any]] = {}  # It holds each object, so that no id is used twice.
    while waiting:
        each = waiting.pop()
        # Each episode seeds a generator, so neither its state counts, nor whether it exists yet.
        each = None if is_generator(each) else each
        if type(each) in _PLAIN:
            digest.update(
                b"%d:" % len(each) + each if type(each) is bytes else ascii(each).encode()
            )
        elif type(each) is not tuple and id(each) in seen:
            digest.update(b"@%d" % seen[id(each)][0])
        else:
            if type(each) is not tuple:  # Equal tuples may or may not be one object.
                seen[id(each)] = len(seen), each
            parts = _parts(each)
            digest.update(f"{type(each).__name__}[{len(parts)}".encode())
            waiting += parts
        digest.update(b",")
    return digest.hexdigest()[:24]


def _parts(value: Any) -> list[Any]:
    if type(value) in (list, tuple):
        return list(value)
    if type(value) is dict:
        return list(value.items())
    if type(value) in (set, frozenset):
        return sorted(value, key=repr)
    if isinstance(value, FunctionType):
        return _of_function(value)
    if isinstance(value, type):
        return _of_class(value)
    if isinstance(value, ModuleType):
        return _of_module(value)
    if isinstance(value, MethodType | staticmethod | classmethod):
        return [value.__func__, getattr(value, "__self__", None)]
    if isinstance(value, property):
        return [value.fget, value.fset]
    if isinstance(value, functools.cached_property):
        return [value.func]
    return _of_instance(value)


def _of_instance(value: Any) -> list[Any]:
    torch = sys.modules.get("torch")
    if torch and isinstance(value, torch.Tensor):  # Its pickle holds an address.
        value = value.detach().cpu().to_dense()
        return [(value.float() if value.dtype == torch.bfloat16 else value).numpy()]
    if type(value) is np.ndarray and not value.dtype.hasobject:
        return [str(value.dtype), value.shape, value.tobytes()]
    if callable(value) and (inner := getattr(value, "__dict__", {}).get("__wrapped__")):
        return [type(value), inner]  # As by a cache, or by Numba.
    try:
        reducer: Any = copyreg.dispatch_table.get(type(value))
        recipe = reducer(value) if reducer else value.__reduce_ex__(4)
    except Exception:  # Pickling fails in many ways.
        if isinstance(value, Mapping):
            return list(value.items())
        is_plumbing = package_of(type(value)) in sys.stdlib_module_names
        return [type(value) if is_plumbing else uuid.uuid4().hex]
    if isinstance(recipe, str):
        return [recipe]
    return [type(value), *recipe[:3], *(list(items or ()) for items in recipe[3:5])]


def _of_function(function: FunctionType) -> list[Any]:
    parts: list[Any] = [function.__qualname__, function.__defaults__, function.__kwdefaults__]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # It is not assigned yet.
            parts.append(cell.cell_contents)
    if is_installed(function.__code__.co_filename):
        return [*parts, sys.modules.get(function.__globals__.get("__name__", ""))]
    for block in code_blocks(function.__code__):
        constants = tuple(each for each in block.co_consts if not isinstance(each, CodeType))
        parts += [block.co_code, block.co_names, constants]
    mentions = references_in(function.__code__)
    for name, *attributes in sorted(mentions.paths):
        parts.append(function.__globals__.get(name))
        while attributes and isinstance(parts[-1], ModuleType) and not _is_in_library(parts[-1]):
            parts[-1] = getattr(parts[-1], attributes.pop(0), None)
    return parts + [_of_import(name, function) for name in sorted(mentions.imports)]


def _of_class(kind: type) -> list[Any]:
    module = sys.modules.get(kind.__module__)
    if module is not None and _is_in_library(module):
        return [kind.__qualname__, module]
    members = [(name, member) for name, member in vars(kind).items() if name not in _BOOKKEEPING]
    return [kind.__qualname__, kind.__bases__, *members]


def _of_module(module: ModuleType) -> list[Any]:
    package = sys.modules.get(module.__name__.partition(".")[0], module)
    file = vars(module).get("__file__")
    is_ours = package.__name__ == "mcts_gym"  # Its version says when its behaviour has changed.
    return [module.__name__, str(vars(package).get("__version__")), is_ours or _source(file)]


def _of_import(name: str, function: FunctionType) -> Any:
    """The module that a function imports when it runs, whether or not it has yet."""
    package = function.__globals__.get("__package__")
    for candidate in [name, f"{package}.{name}"] if package else [name]:
        with contextlib.suppress(ImportError, ValueError, AttributeError):
            if spec := importlib.util.find_spec(candidate):
                return name, _source(spec.origin)
    return name


def _source(file: str | None) -> bytes:
    return (
        Path(file).read_bytes() if file and file.endswith(".py") and Path(file).is_file() else b""
    )


def _is_in_library(module: ModuleType) -> bool:
    file = vars(module).get("__file__")
    return is_installed(file) if file else module.__name__ in sys.builtin_module_names
