"""What the operations on a `Reference` compile to: calls of Python's C API."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import (
    NativeValue,
    lower_builtin,
    models,
    register_model,
    type_callable,
    typeof_impl,
    unbox,
)

from mcts_gym.jit import Function
from mcts_gym.jit.intrinsics import WORD
from mcts_gym.jit.private import return_raised
from mcts_gym.jit.references import Reference, call, keep_only
from mcts_gym.jit.registration import Context

_OBJECT, _INT, _NOTHING = ir.IntType(8).as_pointer(), ir.IntType(32), ir.VoidType()
_NULL, _PY_EQ = _OBJECT(None), _INT(2)
_FIELDS = "value", "results"


class ReferenceType(types.Type):
    """Numba's type for a `Reference`, whose value is a pointer for each of its fields."""

    def __init__(self) -> None:
        super().__init__("Reference")


_REFERENCE = ReferenceType()
typeof_impl.register(Reference)(lambda value, context: _REFERENCE)


@register_model(ReferenceType)
class _Pointers(models.StructModel):
    def __init__(self, manager: object, kind: ReferenceType) -> None:
        super().__init__(manager, kind, [(name, types.voidptr) for name in _FIELDS])


@unbox(ReferenceType)
def _unbox(kind: ReferenceType, reference: ir.Value, unboxer: Any) -> NativeValue:
    pointers = [unboxer.pyapi.object_getattr_string(reference, name) for name in _FIELDS]
    for pointer in pointers:
        unboxer.pyapi.decref(pointer)  # The caller holds the `Reference`, which holds these.
    return NativeValue(unboxer.context.make_tuple(unboxer.builder, kind, pointers))


class _Operation:
    """Emits the instructions of one operation on a reference, whose object is the `target`."""

    def __init__(self, context: Context, builder: ir.IRBuilder, reference: ir.Value) -> None:
        self._context, self.builder, self._reference = context, builder, reference
        self.target, self.results = (builder.extract_value(reference, at) for at in range(2))
        self._temporaries: list[ir.Value] = []

    def api(self, name: str, result: ir.Type, *values: ir.Value, fixed: int = 0) -> ir.Value:
        """Call a function of the C API. If it is variadic, so many of its arguments are `fixed`."""
        kinds = [value.type for value in values[: fixed or None]]
        module, kind = self.builder.module, ir.FunctionType(result, kinds, var_arg=fixed > 0)
        return self.builder.call(
            module.globals.get(name) or ir.Function(module, kind, name), values
        )

    def checked(self, name: str, result: ir.Type, *values: ir.Value, fixed: int = 0) -> ir.Value:
        """Do as `api` does, and leave the kernel if that raises an exception."""
        returned = self.api(name, result, *values, fixed=fixed)
        while self._temporaries:
            self.api("Py_DecRef", _NOTHING, self._temporaries.pop())
        has_raised = self.builder.icmp_unsigned("!=", self.api("PyErr_Occurred", _OBJECT), _NULL)
        with self.builder.if_then(has_raised, likely=False):
            return_raised(self._context, self.builder)
        return returned

    def boxed(self, kind: types.Type, value: ir.Value) -> ir.Value:
        """Return a reference or a number as an object, which lasts until the next `checked`."""
        if kind == _REFERENCE:
            return self.builder.extract_value(value, 0)
        is_float = isinstance(kind, types.Float)
        name = "PyFloat_FromDouble" if is_float else "PyLong_FromLongLong"
        wide = self._context.cast(self.builder, value, kind, types.double if is_float else types.i8)
        self._temporaries.append(self.api(name, _OBJECT, wide))
        return self._temporaries[-1]

    def kept(self, new: ir.Value) -> ir.Value:
        """Return a reference to a new object, which the list of results takes over."""
        self._temporaries.append(new)
        self.checked("PyList_Append", _INT, self.results, new)
        return self.builder.insert_value(self._reference, new, 0)


def _operation(function: Function, result: types.Type) -> Callable[[Function], None]:
    """Define what a function does with a reference and up to four more arguments.

    The decorated function takes an `_Operation`, and those arguments as objects.
    """

    def result_for(first: Any, a: Any = None, b: Any = None, c: Any = None, d: Any = None) -> Any:
        return result if first == _REFERENCE else None

    def register(define: Function) -> None:
        def emit(context: Context, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
            operation = _Operation(context, builder, values[0])
            value = define(operation, *map(operation.boxed, signature.args[1:], values[1:]))
            return context.get_dummy_value() if result == types.none else value

        type_callable(function)(lambda context: result_for)
        for count in range(5):
            lower_builtin(function, ReferenceType, *[types.Any] * count)(emit)

    return register


@_operation(call, _REFERENCE)
def _call(on: _Operation, *arguments: ir.Value) -> ir.Value:
    name = "PyObject_CallFunctionObjArgs"
    return on.kept(on.checked(name, _OBJECT, on.target, *arguments, _NULL, fixed=1))


@_operation(keep_only, types.none)
def _keep_only(on: _Operation) -> None:
    on.checked("PyList_Append", _INT, on.results, on.target)
    others = on.builder.sub(on.api("PyList_Size", WORD, on.results), WORD(1))
    on.checked("PyList_SetSlice", _INT, on.results, WORD(0), others, _NULL)


@_operation(operator.getitem, _REFERENCE)
def _get_item(on: _Operation, index: ir.Value) -> ir.Value:
    return on.kept(on.checked("PyObject_GetItem", _OBJECT, on.target, index))


@_operation(operator.setitem, types.none)
def _set_item(on: _Operation, index: ir.Value, item: ir.Value) -> None:
    on.checked("PyObject_SetItem", _INT, on.target, index, item)


@_operation(operator.eq, types.boolean)
def _equals(on: _Operation, other: ir.Value) -> ir.Value:
    is_equal = on.checked("PyObject_RichCompareBool", _INT, on.target, other, _PY_EQ)
    return on.builder.trunc(is_equal, ir.IntType(1))


@_operation(bool, types.boolean)
def _as_bool(on: _Operation) -> ir.Value:
    return on.builder.trunc(on.checked("PyObject_IsTrue", _INT, on.target), ir.IntType(1))


_operation(len, types.int64)(lambda on: on.checked("PyObject_Size", WORD, on.target))
_operation(int, types.int64)(lambda on: on.checked("PyLong_AsLongLong", WORD, on.target))
_operation(float, types.double)(
    lambda on: on.checked("PyFloat_AsDouble", ir.DoubleType(), on.target)
)
