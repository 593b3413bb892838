"""Classes that stand for a user's in compiled code, named by a digest of all that they mean.

Numba tells named tuples apart by class name, which a class redefined in a notebook keeps. And a
cache file can name a class that lives here whatever has become of the user's.
"""

import collections
import functools
import hashlib
import threading
import uuid
from typing import Any

from mcts_gym.core.jit.digest import UNCACHED, rules_digest
from mcts_gym.core.jit.mistakes import NotingCompiler
from mcts_gym.core.jit.options import CHECKED_OPTIONS, OPTIONS
from mcts_gym.core.jit.registration import methods_of, register_methods
from mcts_gym.core.packed.layout import Layout
from mcts_gym.core.sources import is_built_in

_USERS_OPTIONS = {**CHECKED_OPTIONS, "pipeline_class": NotingCompiler}
_lock = threading.RLock()


def twin_of(rules: Any, defaults: type) -> Any:
    """The same rules, with the methods of `defaults` where they have none."""
    original: Any = type(rules)
    with _lock:
        return _twin_class(original, defaults)._make(rules)


@functools.lru_cache(maxsize=256)
def form_of(layout: Layout) -> Any:
    """An empty tuple whose class has the layout."""
    name = f"Form_{hashlib.sha256(str(layout).encode()).hexdigest()[:12]}"
    with _lock:
        if name not in globals():
            _new_class(name, (), {}, OPTIONS).layout = layout
    return globals()[name]()


@functools.cache
def _twin_class(original: Any, defaults: type) -> Any:
    methods = methods_of(defaults) | methods_of(original)
    digest = rules_digest(original, methods) or UNCACHED + uuid.uuid4().hex
    name = f"{original.__name__}_{digest}"
    options = OPTIONS if is_built_in(original) else _USERS_OPTIONS
    return globals().get(name) or _new_class(name, original._fields, methods, options)


def _new_class(name: str, fields: Any, methods: dict[str, Any], options: dict[str, Any]) -> Any:
    made = globals()[name] = collections.namedtuple(name, fields, module=__name__)  # type: ignore[misc]
    for method_name, method in methods.items():
        setattr(made, method_name, method)
    register_methods(made, methods, options)
    return made
