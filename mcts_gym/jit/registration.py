"""Makes marked functions and classes, intrinsics and users' rules known to Numba."""

import collections
import functools
import inspect
import threading
import uuid
from collections.abc import Callable, Mapping
from numbers import Number
from types import NoneType
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import (
    lower_builtin,
    models,
    overload,
    overload_method,
    register_model,
    type_callable,
    typeof_impl,
)

from mcts_gym.jit import Function, marks, methods_of
from mcts_gym.jit.backend import CHECKED_OPTIONS, HELPER_OPTIONS, USERS_OPTIONS, Options
from mcts_gym.jit.cache import UNCACHED, rules_digest, short_digest
from mcts_gym.jit.states import LayoutTag
from mcts_gym.model.layout import Layout
from mcts_gym.model.rules import Rules, is_trusted

Context = Any  # Numba's target context, whose class is not public.
# An intrinsic's signature, and a function of the context, a builder and the arguments' values.
Definition = tuple[object, Callable[..., ir.Value | None]]

_NUMBA_TYPES = {Number: types.Number, NoneType: types.NoneType | types.Omitted}

_lock = threading.RLock()
_registered: set[Function] = set()


def register_marked() -> None:
    """Register all that has been marked `jitable` since the last call."""
    for target, mark in list(marks.items()):
        if target in _registered:
            continue
        _registered.add(target)
        options = CHECKED_OPTIONS if mark.is_checked else HELPER_OPTIONS
        if isinstance(target, type):
            _register_methods(target, methods_of(target), options)
        else:
            implementation = _implemented_by(inspect.unwrap(target), mark.special_case)
            overload(target, jit_options=options, strict=False)(implementation)


def intrinsic_for(function: Function) -> Callable[[Function], None]:
    """Compile each call of a Python function to LLVM instructions in place.

    The decorated function takes the arguments' types and returns a `Definition`, as that of
    Numba's own `intrinsic` does.
    """

    def register(define: Function) -> None:
        @functools.wraps(define)
        def signature_for(*arguments: types.Type) -> object:
            return define(*arguments)[0]

        def emit(
            context: Context, builder: ir.IRBuilder, signature: Any, values: list[ir.Value]
        ) -> ir.Value:
            result = define(*signature.args)[1](context, builder, *values)
            return context.get_dummy_value() if result is None else result

        type_callable(function)(lambda context: signature_for)
        lower_builtin(function, types.VarArg(types.Any))(emit)

    return register


def rules_proxy(rules: Rules, defaults: type) -> Rules:
    """Return a copy of some rules for compiled code, with the methods that they lack from a class.

    The copy's class is named by a digest of its code. Numba tells named tuples apart by class name,
    which a class redefined in a notebook keeps. And a cache file can name a class that lives in
    this module, whatever has become of the user's.
    """
    original: type = type(rules)
    with _lock:
        return _proxy_class(original, defaults, is_trusted(rules))._make(rules)


@functools.lru_cache(maxsize=256)
def layout_tag(layout: Layout) -> LayoutTag:
    """Return an empty tuple whose class has a `layout`, which is how intrinsics come to know it."""
    name = f"Layout_{short_digest([str(layout).encode()])}"
    with _lock:
        if name not in globals():
            _new_class(name, (), {}, HELPER_OPTIONS).layout = layout
    return globals()[name]()


@functools.cache
def _proxy_class(original: Any, defaults: type, is_unchecked: bool) -> Any:
    methods = methods_of(defaults) | methods_of(original)
    digest = rules_digest(original, methods) or UNCACHED + uuid.uuid4().hex
    name = f"{original.__name__}_{digest}"
    options = HELPER_OPTIONS if is_unchecked else USERS_OPTIONS
    return globals().get(name) or _new_class(name, original._fields, methods, options)


def _new_class(
    name: str, fields: tuple[str, ...], methods: Mapping[str, Function], options: Options
) -> Any:
    made = globals()[name] = collections.namedtuple(name, fields, module=__name__)  # type: ignore[misc]
    for method_name, method in methods.items():
        setattr(made, method_name, method)
    _register_methods(made, methods, options)
    return made


def _register_methods(owner: type, methods: Mapping[str, Function], options: Options) -> None:
    """Give a NamedTuple a Numba type of its own, so that its methods reach no other tuple."""
    name = f"{owner.__module__}_{owner.__name__}".replace(".", "_")  # Cache files find it by this.
    # A type with no fields would be falsy, and Numba would call its methods without `self`.
    members = {"__module__": __name__, "__bool__": lambda _: True}
    kind = globals()[name] = type(name, (types.NamedTuple,), members)
    register_model(kind)(_PassedWhole)
    typeof_impl.register(owner)(
        lambda value, context: kind([typeof_impl(part, context) for part in value], owner)
    )
    for method_name, method in methods.items():
        overload_method(kind, method_name, jit_options=options, strict=False)(
            _implemented_by(method)
        )


class _PassedWhole(models.TupleModel):
    """Passes a tuple as one value. Passing each array's numbers apart would slow compiling."""

    def get_argument_type(self) -> ir.Type:
        return self.get_value_type()

    def as_argument(self, builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
        return value

    def from_argument(self, builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
        return value


def _implemented_by(
    function: Function, special_case: tuple[type, Function] | None = None
) -> Function:
    """Return what Numba's `overload` takes: a function from arguments' types to the code to run."""

    def choose(*arguments: types.Type, **_: types.Type) -> Function:
        if special_case and isinstance(arguments[0], _NUMBA_TYPES[special_case[0]]):
            return special_case[1]
        return function

    # With a bare *args signature, Numba miscompiles nested method calls.
    choose.__signature__ = inspect.signature(function)  # type: ignore[attr-defined]
    choose.__name__ = choose.__qualname__ = function.__name__
    return choose
