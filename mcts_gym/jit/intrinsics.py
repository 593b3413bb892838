"""What the functions in `bits`, and those on flat states in `states`, compile to."""

from collections.abc import Callable, Iterator

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import overload

from mcts_gym.jit import Function, bits, states
from mcts_gym.jit.backend import CHECKED_OPTIONS, HELPER_OPTIONS, has_bit_deposit
from mcts_gym.jit.registration import Context, Definition, intrinsic_for
from mcts_gym.jit.states import write_numbers
from mcts_gym.model.protocol import State

WORD = ir.IntType(64)
ZERO_IS_DEFINED = ir.IntType(1)(0)


def elements(builder: ir.IRBuilder, aggregate: ir.Value) -> list[ir.Value]:
    """Return the parts of a tuple's value."""
    return [builder.extract_value(aggregate, at) for at in range(len(aggregate.type.elements))]


def _unary(function: Callable[..., int], emit: Function) -> None:
    signature = types.int64(types.int64)
    intrinsic_for(function)(lambda word: (signature, lambda _, builder, word: emit(builder, word)))


def _binary(function: Callable[..., int], emit: Function) -> None:
    signature = types.int64(types.int64, types.int64)
    intrinsic_for(function)(lambda left, right: (signature, emit))


def _emit_from_highest_bit(builder: ir.IRBuilder, word: ir.Value) -> ir.Value:
    leading = builder.ctlz(builder.or_(word, WORD(1)), ZERO_IS_DEFINED)
    return builder.ashr(WORD(-(2**63)), leading)


def _emit_nth_bit(context: Context, builder: ir.IRBuilder, word: ir.Value, n: ir.Value) -> ir.Value:
    if has_bit_deposit(context):
        deposit = builder.module.declare_intrinsic(
            "llvm.x86.bmi.pdep.64", (), ir.FunctionType(WORD, [WORD, WORD])
        )
        bit = builder.call(deposit, [builder.shl(WORD(1), n), word])
        return builder.cttz(bit, ZERO_IS_DEFINED)
    position = WORD(0)
    for width in (32, 16, 8, 4, 2, 1):
        below = builder.ctpop(builder.and_(builder.lshr(word, position), WORD((1 << width) - 1)))
        beyond = builder.icmp_unsigned(">=", n, below)
        n = builder.select(beyond, builder.sub(n, below), n)
        position = builder.select(beyond, builder.add(position, WORD(width)), position)
    return position


_unary(bits.non_negative, lambda builder, row: builder.and_(row, WORD(2**31 - 1)))
_unary(bits.count_bits, lambda builder, word: builder.ctpop(word))
_unary(bits.from_highest_bit, _emit_from_highest_bit)
_binary(bits.wrapping_add, lambda _, builder, left, right: builder.add(left, right))
_binary(bits.wrapping_multiply, lambda _, builder, left, right: builder.mul(left, right))
_binary(bits.shift_left, lambda _, builder, word, places: builder.shl(word, places))
_binary(bits.shift_right, lambda _, builder, word, places: builder.lshr(word, places))
_binary(bits.nth_bit, _emit_nth_bit)


def _part_types(state_type: types.Type) -> list[types.Type]:
    return list(state_type) if isinstance(state_type, types.BaseTuple) else [state_type]


def _parts(builder: ir.IRBuilder, state_type: types.Type, state: ir.Value) -> list[ir.Value]:
    is_tuple = isinstance(state_type, types.BaseTuple)
    return elements(builder, state) if is_tuple else [state]


def _whole(
    context: Context, builder: ir.IRBuilder, state_type: types.Type, parts: list[ir.Value]
) -> ir.Value:
    is_tuple = isinstance(state_type, types.BaseTuple)
    return context.make_tuple(builder, state_type, parts) if is_tuple else parts[0]


def _cells(
    context: Context,
    builder: ir.IRBuilder,
    column_type: types.Type,
    column: ir.Value,
    row: ir.Value,
) -> Iterator[ir.Value]:
    """Yield a pointer to each word of a row of a column of states."""
    array = context.make_array(column_type)(context, builder, column)
    start = builder.mul(row, builder.extract_value(array.shape, 1))
    return (builder.gep(array.data, [builder.add(start, WORD(at))]) for at in range(1 << 30))


@intrinsic_for(states.words_of)
def _words_of(state: types.Type) -> Definition:
    result = types.UniTuple(types.int64, len(_part_types(state)))

    def emit(context: Context, builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
        words = [builder.bitcast(part, WORD) for part in _parts(builder, state, value)]
        return context.make_tuple(builder, result, words)

    return result(state), emit


@intrinsic_for(states.store_state)
def _store_state(column: types.Type, row: types.Type, state: types.Type) -> Definition:
    def emit(
        context: Context, builder: ir.IRBuilder, array: ir.Value, at: ir.Value, value: ir.Value
    ) -> None:
        cells = _cells(context, builder, column, array, at)
        for part, cell in zip(_parts(builder, state, value), cells, strict=False):
            builder.store(builder.bitcast(part, WORD), cell)

    return types.void(column, types.int64, state), emit


@intrinsic_for(states.load_state)
def _load_state(column: types.Type, row: types.Type, example: types.Type) -> Definition:
    def emit(
        context: Context, builder: ir.IRBuilder, array: ir.Value, at: ir.Value, _: ir.Value
    ) -> ir.Value:
        cells = _cells(context, builder, column, array, at)
        parts = [
            builder.bitcast(builder.load(cell), context.get_value_type(kind))
            for kind, cell in zip(_part_types(example), cells, strict=False)
        ]
        return _whole(context, builder, example, parts)

    return example(column, types.int64, example), emit


@intrinsic_for(states.conform)
def _conform(state: types.Type, example: types.Type) -> Definition:
    # Only for numbers: an array that passed through here would have to gain a reference.
    def emit(context: Context, builder: ir.IRBuilder, value: ir.Value, _: ir.Value) -> ir.Value:
        kinds = _part_types(state), _part_types(example)
        parts = zip(_parts(builder, state, value), *kinds, strict=True)
        return _whole(context, builder, example, [context.cast(builder, *part) for part in parts])

    return example(state, example), emit


@overload(states.stable_hash, jit_options=HELPER_OPTIONS, strict=False)
def _stable_hash(key: types.Type) -> Function:
    """Hash a key. Compiled code hashes nothing else, and keys are words already."""
    return lambda key: bits.combine(0, key)


@overload(write_numbers, jit_options=CHECKED_OPTIONS, strict=False)
def _write_numbers(value: types.Type, features: types.Type, first: types.Type) -> Function | None:
    if isinstance(value, types.Array):
        return _write_array
    if isinstance(value, types.List | types.UniTuple | types.NamedUniTuple):
        return _write_alike
    if isinstance(value, types.BaseTuple):
        return _write_mixed
    return _write_number if isinstance(value, types.Number | types.Boolean) else None


def _write_number(value: State, features: np.ndarray, first: int) -> int:
    if first < len(features):
        features[first] = value
    return first + 1


def _write_array(value: State, features: np.ndarray, first: int) -> int:
    for number in value.flat:
        first = write_numbers(number, features, first)
    return first


def _write_alike(value: State, features: np.ndarray, first: int) -> int:
    for part in value:
        first = write_numbers(part, features, first)
    return first


def _write_mixed(value: State, features: np.ndarray, first: int) -> int:
    return write_numbers(value[1:], features, write_numbers(value[0], features, first))
