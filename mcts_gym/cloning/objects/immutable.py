"""Objects that cannot change, but may hold some that can: tuples, functions and references."""

import contextlib
import functools
import weakref
from collections.abc import Callable, Hashable
from types import BuiltinMethodType, FunctionType, MethodType
from typing import Any

from mcts_gym.cloning.objects.kinds import SHARED, Contents, Kind, Parts, ReclassifyError


class Immutable(Kind):
    """An object that is its own copy, unless one of its parts had to be copied."""

    def __init__(
        self,
        tag: str,
        read: Callable[[Any], Parts],
        build: Callable[[Any, Parts], object],
        form: Callable[[Any], Hashable] | None = None,
    ) -> None:
        super().__init__(tag)
        self._read, self._build, self._form = read, build, form
        self.needs_contents = tag == "frozenset"

    def read(self, value: object) -> Contents:
        return self._form and self._form(value), self._read(value)

    def build(self, value: object, form: object, parts: Parts) -> object:
        return self._build(value, parts)


def _read_function(function: FunctionType) -> Parts:
    options = function.__defaults__, function.__kwdefaults__, vars(function) or None
    return function.__code__, *options, *(function.__closure__ or ())


def _build_function(function: FunctionType, parts: Parts) -> FunctionType:
    code, defaults, keyword_defaults, attributes, *cells = parts
    built = FunctionType(code, function.__globals__, function.__name__, defaults, tuple(cells))
    built.__kwdefaults__ = keyword_defaults
    built.__dict__ = {} if attributes is None else attributes
    return built


def _read_built_in(method: BuiltinMethodType) -> Parts:
    if not hasattr(type(method.__self__), method.__name__):  # A function, bound to its module.
        raise ReclassifyError(SHARED)
    return (method.__self__,)


def _build_built_in(method: BuiltinMethodType, parts: Parts) -> object:
    if type(parts[0]) is type(method.__self__):
        return getattr(parts[0], method.__name__)
    # Only a call may count as a use of a placeholder.
    return functools.partial(_call_method, parts[0], method.__name__)


def _call_method(owner: object, name: str, /, *arguments: object, **options: object) -> object:
    return getattr(owner, name)(*arguments, **options)


def _read_proxy(proxy: Any) -> Parts:
    with contextlib.suppress(ReferenceError):
        return (proxy.__repr__.__self__,)
    return (None,)


TUPLE = Immutable("tuple", tuple, lambda _, parts: parts)
FROZEN_SET = Immutable("frozenset", tuple, lambda _, parts: frozenset(parts))
FUNCTION = Immutable("function", _read_function, _build_function)
METHOD = Immutable("method", lambda m: (m.__func__, m.__self__), lambda _, p: MethodType(*p))
BUILT_IN_METHOD = Immutable(
    "built-in method", _read_built_in, _build_built_in, form=lambda method: method.__name__
)
PARTIAL = Immutable(
    "partial",
    lambda partial: (partial.func, partial.args, tuple(partial.keywords.items())),
    lambda _, parts: functools.partial(parts[0], *parts[1], **dict(parts[2])),
)
CACHED_FUNCTION = Immutable(
    "cached function",
    lambda cached: (cached.__wrapped__,),
    lambda cached, parts: functools.lru_cache(**cached.cache_parameters())(parts[0]),
)
WEAK_REFERENCE = Immutable("weakref", lambda ref: (ref(),), lambda _, p: weakref.ref(p[0]))
WEAK_PROXY = Immutable("weak proxy", _read_proxy, lambda _, parts: weakref.proxy(parts[0]))
