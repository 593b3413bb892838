"""Teaching Numba the functions and classes that have been marked."""

import collections
import functools
import hashlib
import inspect
import threading
import uuid
from collections.abc import Callable
from numbers import Number
from types import FunctionType, NoneType
from typing import Any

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

from mcts_gym.jit import Mark
from mcts_gym.jit.cache import UNCACHED, rules_digest
from mcts_gym.jit.errors import NotingCompiler
from mcts_gym.jit.private import CHECKED_OPTIONS, OPTIONS
from mcts_gym.model.layout import Layout
from mcts_gym.model.rules import is_trusted

Function = Callable[..., Any]

_NUMBA_TYPES = {Number: types.Number, NoneType: types.NoneType | types.Omitted}


class _PassedWhole(models.TupleModel):
    """Numba would pass each number of each array apart, and spend most of a compile on that."""

    def get_argument_type(self) -> Any:
        return self.get_value_type()

    def as_argument(self, builder: Any, value: Any) -> Any:
        return value

    def from_argument(self, builder: Any, value: Any) -> Any:
        return value


def register(mark: Mark) -> None:
    target, options = mark.target, CHECKED_OPTIONS if mark.is_checked else OPTIONS
    if isinstance(target, type):
        register_methods(target, methods_of(target), options)
    else:
        implementation = _implemented_by(inspect.unwrap(target), mark.exception)
        overload(target, jit_options=options, strict=False)(implementation)


def register_methods(owner: type, methods: dict[str, Any], options: dict[str, Any]) -> None:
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


def methods_of(owner: type) -> dict[str, FunctionType]:
    return {
        name: member
        for base in reversed(owner.__mro__)
        for name, member in vars(base).items()
        if isinstance(member, FunctionType)
        and not name.startswith("__")
        and name not in ("_asdict", "_replace")
    }


def intrinsic_for(function: Function) -> Callable[[Function], None]:
    """Compile each call of a function to instructions in place.

    The definition takes the arguments' types, and returns a signature and a function that emits
    the instructions, as that of a Numba `intrinsic` does.
    """

    def register_definition(define: Function) -> None:
        @functools.wraps(define)
        def signature_for(*arguments: Any) -> Any:
            return define(*arguments)[0]

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            result = define(*signature.args)[1](context, builder, *values)
            return context.get_dummy_value() if result is None else result

        type_callable(function)(lambda context: signature_for)
        lower_builtin(function, types.VarArg(types.Any))(emit)

    return register_definition


def _implemented_by(function: Function, exception: Any = None) -> Function:
    def choose(*arguments: Any, **_: Any) -> Function:
        is_excepted = exception and isinstance(arguments[0], _NUMBA_TYPES[exception[0]])
        return exception[1] if is_excepted else function

    # With a bare *args signature, Numba miscompiles nested method calls.
    choose.__signature__ = inspect.signature(function)  # type: ignore[attr-defined]
    choose.__name__ = choose.__qualname__ = function.__name__
    return choose


_USERS_OPTIONS = {**CHECKED_OPTIONS, "pipeline_class": NotingCompiler}
_lock = threading.RLock()


def rules_proxy(rules: Any, defaults: type) -> Any:
    """The same rules, with the methods of `defaults` where they have none."""
    original: Any = type(rules)
    with _lock:
        return _proxy_class(original, defaults, is_trusted(rules))._make(rules)


@functools.lru_cache(maxsize=256)
def layout_tag(layout: Layout) -> Any:
    """An empty tuple whose class has the layout."""
    name = f"Form_{hashlib.sha256(str(layout).encode()).hexdigest()[:12]}"
    with _lock:
        if name not in globals():
            _new_class(name, (), {}, OPTIONS).layout = layout
    return globals()[name]()


@functools.cache
def _proxy_class(original: Any, defaults: type, is_unchecked: bool) -> Any:
    methods = methods_of(defaults) | methods_of(original)
    digest = rules_digest(original, methods) or UNCACHED + uuid.uuid4().hex
    name = f"{original.__name__}_{digest}"
    options = OPTIONS if is_unchecked else _USERS_OPTIONS
    return globals().get(name) or _new_class(name, original._fields, methods, options)


def _new_class(name: str, fields: Any, methods: dict[str, Any], options: dict[str, Any]) -> Any:
    made = globals()[name] = collections.namedtuple(name, fields, module=__name__)  # type: ignore[misc]
    for method_name, method in methods.items():
        setattr(made, method_name, method)
    register_methods(made, methods, options)
    return made
