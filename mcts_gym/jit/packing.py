"""What moving a state in and out of a row of words compiles to. `states` has the Python."""

import contextlib
from collections.abc import Iterator

import numba
from llvmlite import ir
from numba import types
from numba.extending import lower_cast, models, register_model

from mcts_gym.jit import states
from mcts_gym.jit.errors import refuse
from mcts_gym.jit.intrinsics import WORD, elements
from mcts_gym.jit.registration import Context, Definition, intrinsic_for
from mcts_gym.model.layout import WORD_BYTES, Array, Group, Layout, Number
from mcts_gym.model.rules import RESULTS, check_result, wrong_result

_NUMBERS = types.Integer | types.Boolean | types.Float | types.IntEnumMember


class _NamedState(types.NamedTuple):
    """A state that the rules are given, which they may return as well as one that they make.

    Numba's own NamedTuples unify only if their classes, and all their fields' types, are the same.
    """

    def can_convert_from(self, context: Context, other: types.Type) -> object:
        if getattr(other, "fields", None) != self.fields:
            return None
        ways = [context.can_convert(*pair) for pair in zip(other, self, strict=True)]
        safe = context.can_convert(types.int32, types.float64)  # Its own name is not public.
        return safe if all(way is not None and way <= safe for way in ways) else None


register_model(_NamedState)(models.TupleModel)


@lower_cast(types.BaseTuple, _NamedState)
def _to_named_state(
    context: Context, builder: ir.IRBuilder, given: types.Type, wanted: types.Type, value: ir.Value
) -> ir.Value:
    parts = zip(elements(builder, value), given, wanted, strict=True)
    return context.make_tuple(builder, wanted, [context.cast(builder, *part) for part in parts])


def _type_of(layout: Layout) -> types.Type:
    if isinstance(layout, Number):
        return numba.from_dtype(layout.dtype)
    if isinstance(layout, Array):
        return types.Array(numba.from_dtype(layout.dtype), len(layout.shape), "C")
    parts = [_type_of(part) for part in layout.parts]
    if layout.kind is tuple:
        return types.Tuple(parts)
    is_uniform = len(set(parts)) == 1  # Then a variable may index it.
    return (
        types.NamedUniTuple(parts[0], len(parts), layout.kind)
        if is_uniform
        else _NamedState(parts, layout.kind)
    )


def _first_word(
    context: Context, builder: ir.IRBuilder, row_type: types.Type, row: ir.Value
) -> ir.Value:
    return context.make_array(row_type)(context, builder, row).data


def _parts_at(builder: ir.IRBuilder, group: Group, word: ir.Value) -> list[tuple[Layout, ir.Value]]:
    words = [builder.gep(word, [WORD(start)]) for start in group.starts]
    return list(zip(group.parts, words, strict=True))


def _read(context: Context, builder: ir.IRBuilder, layout: Layout, word: ir.Value) -> ir.Value:
    kind = _type_of(layout)
    if isinstance(layout, Number):
        return builder.bitcast(builder.load(word), context.get_value_type(kind))
    if isinstance(layout, Group):
        parts = [_read(context, builder, *part) for part in _parts_at(builder, layout, word)]
        return context.make_tuple(builder, kind, parts)
    view, strides = context.make_array(kind)(context, builder), [layout.dtype.itemsize]
    for length in reversed(layout.shape[1:]):
        strides.insert(0, strides[0] * length)
    context.populate_array(
        view,
        data=builder.bitcast(word, view.data.type),
        shape=list(map(WORD, layout.shape)),
        strides=list(map(WORD, strides)),
        itemsize=WORD(layout.dtype.itemsize),
        meminfo=None,
    )
    return view._getvalue()


def _write(
    context: Context,
    builder: ir.IRBuilder,
    layout: Layout,
    word: ir.Value,
    kind: types.Type,
    value: ir.Value,
) -> None:
    if isinstance(kind, types.Optional):
        kind, value = kind.type, context.cast(builder, value, kind, kind.type)
    if isinstance(layout, Number):
        number = context.cast(builder, value, kind, _type_of(layout))
        builder.store(builder.bitcast(number, WORD), word)
    elif isinstance(layout, Array):
        _write_array(context, builder, layout, word, kind, value)
    else:
        values = elements(builder, value)
        for placed, *part in zip(_parts_at(builder, layout, word), kind, values, strict=True):
            _write(context, builder, *placed, *part)


def _write_array(
    context: Context,
    builder: ir.IRBuilder,
    layout: Array,
    word: ir.Value,
    kind: types.Type,
    value: ir.Value,
) -> None:
    source, entry_type = context.make_array(kind)(context, builder, value), _type_of(layout).dtype
    for given, wanted in zip(elements(builder, source.shape), layout.shape, strict=True):
        _require(context, builder, builder.icmp_signed("==", given, WORD(wanted)), "another shape")
    if kind.dtype == entry_type and kind.layout == "C":
        _move_bytes(builder, word, source.data, layout.size * layout.dtype.itemsize)
        return
    target = builder.bitcast(word, context.get_data_type(entry_type).as_pointer())
    strides = elements(builder, source.strides)
    with _loop(builder, layout.size) as place:
        address, left = builder.ptrtoint(source.data, WORD), place
        for length, stride in zip(reversed(layout.shape), reversed(strides), strict=True):
            address = builder.add(address, builder.mul(builder.urem(left, WORD(length)), stride))
            left = builder.udiv(left, WORD(length))
        entry = context.unpack_value(
            builder, kind.dtype, builder.inttoptr(address, source.data.type)
        )
        converted = context.cast(builder, entry, kind.dtype, entry_type)
        if layout.dtype.kind != "f":
            before = context.cast(builder, entry, kind.dtype, types.int64)
            after = context.cast(builder, converted, entry_type, types.int64)
            _require(
                context, builder, builder.icmp_signed("==", before, after), "too large a number"
            )
        context.pack_value(builder, entry_type, converted, builder.gep(target, [place]))


@contextlib.contextmanager
def _loop(builder: ir.IRBuilder, count: int) -> Iterator[ir.Value]:
    """Emit the block's instructions as a loop from 0 to `count`, which is at least 1."""
    start, body, end = builder.block, builder.append_basic_block(), builder.append_basic_block()
    builder.branch(body)
    builder.position_at_end(body)
    index = builder.phi(WORD)
    index.add_incoming(WORD(0), start)
    yield index
    following = builder.add(index, WORD(1))
    index.add_incoming(following, builder.block)
    builder.cbranch(builder.icmp_signed("<", following, WORD(count)), body, end)
    builder.position_at_end(end)


def _move_bytes(builder: ir.IRBuilder, target: ir.Value, source: ir.Value, count: int) -> None:
    pointer = ir.IntType(8).as_pointer()
    move = builder.module.declare_intrinsic("llvm.memmove", [pointer, pointer, WORD])
    pointers = [builder.bitcast(each, pointer) for each in (target, source)]
    builder.call(move, [*pointers, WORD(count), ir.IntType(1)(0)])


def _require(context: Context, builder: ir.IRBuilder, condition: ir.Value, fault: str) -> None:
    with builder.if_then(builder.not_(condition), likely=False):
        message = f"next_state has an array with {fault}"
        context.call_conv.return_user_exc(builder, ValueError, (message,))


def _check_fits(method: str, layout: Layout, kind: types.Type, name: str) -> None:
    """Refuse to compile if a value of this type cannot be stored in the layout."""
    kind = _definite(kind)
    if isinstance(layout, Group):
        fields = getattr(layout.kind, "_fields", None)
        fits = isinstance(kind, types.BaseTuple) and len(kind) == len(layout.parts)
        if not fits or (fields is not None and getattr(kind, "fields", fields) != fields):
            refuse(method, f"{name} must be {layout}, not {kind}.")
        for part, part_kind, label in zip(layout.parts, kind, layout.labels, strict=True):
            _check_fits(method, part, part_kind, name + label)
        return
    entry, wanted = kind, _type_of(layout)
    if isinstance(layout, Array):
        is_alike = isinstance(kind, types.Array) and kind.ndim == wanted.ndim
        entry, wanted = kind.dtype if is_alike else None, wanted.dtype
    if isinstance(entry, types.Float) and not isinstance(wanted, types.Float):
        refuse(
            method,
            f"{name} is {kind}, but it started as {layout}. Keep it whole, or in the first state "
            "write 0.0 where a float belongs.",
        )
    if not isinstance(entry, _NUMBERS):
        refuse(method, f"{name} must be {layout}, not {kind}.")


def _definite(kind: types.Type) -> types.Type:
    """Return a type without its None: a value that may be None is checked when it is used."""
    return types.unliteral(kind.type if isinstance(kind, types.Optional) else kind)


@intrinsic_for(check_result)
def _check_result(
    tag: types.Type, method: types.Type, result: types.Type
) -> Definition | tuple[None, None]:
    if not isinstance(method, types.StringLiteral):
        return None, None
    names, parts = RESULTS[name := method.literal_value], _definite(result)
    if not (isinstance(parts, types.BaseTuple) and len(parts) == len(names)):
        refuse(name, wrong_result(name, str(parts)))
    for label, part in zip(names, parts, strict=True):
        if label == "next_state":
            _check_fits(name, tag.instance_class.layout, part, label)
        elif not isinstance(_definite(part), _NUMBERS):
            refuse(name, wrong_result(name, f"{part} as its {label}"))
    return types.void(tag, method, result), lambda *_: None


@intrinsic_for(states.unpack)
def _unpack(tag: types.Type, row: types.Type) -> Definition:
    layout = tag.instance_class.layout

    def emit(context: Context, builder: ir.IRBuilder, _: ir.Value, words: ir.Value) -> ir.Value:
        return _read(context, builder, layout, _first_word(context, builder, row, words))

    return _type_of(layout)(tag, row), emit


@intrinsic_for(states.pack)
def _pack(tag: types.Type, state: types.Type, row: types.Type) -> Definition:
    def emit(
        context: Context, builder: ir.IRBuilder, _: ir.Value, value: ir.Value, words: ir.Value
    ) -> None:
        word = _first_word(context, builder, row, words)
        _write(context, builder, tag.instance_class.layout, word, state, value)

    return types.void(tag, state, row), emit


@intrinsic_for(states.copy_row)
def _copy_row(tag: types.Type, source: types.Type, target: types.Type) -> Definition:
    def emit(
        context: Context,
        builder: ir.IRBuilder,
        _: ir.Value,
        source_words: ir.Value,
        target_words: ir.Value,
    ) -> None:
        first = _first_word(context, builder, source, source_words)
        into = _first_word(context, builder, target, target_words)
        _move_bytes(builder, into, first, tag.instance_class.layout.words * WORD_BYTES)

    return types.void(tag, source, target), emit
