"""The compiled meanings of the functions in `packed.rows`."""

from typing import Any

import numba
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.extending import lower_cast, models, register_model

from mcts_gym.jit import states
from mcts_gym.jit.errors import refuse
from mcts_gym.jit.intrinsics import WORD
from mcts_gym.jit.registration import intrinsic_for
from mcts_gym.model.layout import WORD_BYTES, Array, Group, Layout, Number
from mcts_gym.model.rules import RESULTS, check_result, wrong_result

_NUMBERS = types.Integer | types.Boolean | types.Float | types.IntEnumMember


class _NamedState(types.NamedTuple):
    """A state that the rules are given, which they may return as well as one that they make.

    Numba's own NamedTuples unify only if their classes, and all their fields' types, are the same.
    """

    def can_convert_from(self, context: Any, other: Any) -> Any:
        if getattr(other, "fields", None) != self.fields:
            return None
        ways = [context.can_convert(*pair) for pair in zip(other, self, strict=True)]
        is_safe = all(way is not None and way <= Conversion.safe for way in ways)
        return Conversion.safe if is_safe else None


register_model(_NamedState)(models.TupleModel)


@lower_cast(types.BaseTuple, _NamedState)
def _to_named_state(context: Any, builder: Any, given: Any, wanted: Any, value: Any) -> Any:
    parts = zip(cgutils.unpack_tuple(builder, value), given, wanted, strict=True)
    return context.make_tuple(builder, wanted, [context.cast(builder, *part) for part in parts])


def _type_of(layout: Layout) -> Any:
    if isinstance(layout, Number):
        return types.int64 if layout.kind is int else types.float64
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


def _first_word(context: Any, builder: Any, row_type: Any, row: Any) -> Any:
    return context.make_array(row_type)(context, builder, row).data


def _placed(builder: Any, group: Group, word: Any) -> list[tuple[Layout, Any]]:
    words = [builder.gep(word, [WORD(start)]) for start in group.starts]
    return list(zip(group.parts, words, strict=True))


def _read(context: Any, builder: Any, layout: Layout, word: Any) -> Any:
    kind = _type_of(layout)
    if isinstance(layout, Number):
        return builder.bitcast(builder.load(word), context.get_value_type(kind))
    if isinstance(layout, Group):
        parts = [_read(context, builder, *part) for part in _placed(builder, layout, word)]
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


def _write(context: Any, builder: Any, layout: Layout, word: Any, kind: Any, value: Any) -> None:
    if isinstance(kind, types.Optional):
        kind, value = kind.type, context.cast(builder, value, kind, kind.type)
    if isinstance(layout, Number):
        number = context.cast(builder, value, kind, _type_of(layout))
        builder.store(builder.bitcast(number, WORD), word)
    elif isinstance(layout, Array):
        _write_array(context, builder, layout, word, kind, value)
    else:
        values = cgutils.unpack_tuple(builder, value)
        for placed, *part in zip(_placed(builder, layout, word), kind, values, strict=True):
            _write(context, builder, *placed, *part)


def _write_array(
    context: Any, builder: Any, layout: Array, word: Any, kind: Any, value: Any
) -> None:
    source, entry_type = context.make_array(kind)(context, builder, value), _type_of(layout).dtype
    shape = list(map(WORD, layout.shape))
    for given, wanted in zip(cgutils.unpack_tuple(builder, source.shape), shape, strict=True):
        _require(context, builder, builder.icmp_signed("==", given, wanted), "another shape")
    if kind.dtype == entry_type and kind.layout == "C":
        size = WORD(layout.dtype.itemsize)
        cgutils.raw_memcpy(builder, word, source.data, WORD(layout.size), size)
        return
    target = builder.bitcast(word, context.get_data_type(entry_type).as_pointer())
    with cgutils.loop_nest(builder, shape, WORD) as place:
        cell = cgutils.get_item_pointer(context, builder, kind, source, place)
        entry = context.unpack_value(builder, kind.dtype, cell)
        converted = context.cast(builder, entry, kind.dtype, entry_type)
        if layout.dtype.kind != "f":
            before = context.cast(builder, entry, kind.dtype, types.int64)
            after = context.cast(builder, converted, entry_type, types.int64)
            _require(
                context, builder, builder.icmp_signed("==", before, after), "too large a number"
            )
        cell = cgutils.get_item_pointer2(context, builder, target, shape, shape, "C", place)
        context.pack_value(builder, entry_type, converted, cell)


def _require(context: Any, builder: Any, condition: Any, fault: str) -> None:
    with cgutils.if_unlikely(builder, builder.not_(condition)):
        message = f"next_state has an array with {fault}"
        context.call_conv.return_user_exc(builder, ValueError, (message,))


def _check_fits(method: str, layout: Layout, kind: Any, name: str) -> None:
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


def _definite(kind: Any) -> Any:
    """A value that may be None is checked when it is used."""
    return types.unliteral(kind.type if isinstance(kind, types.Optional) else kind)


@intrinsic_for(check_result)
def _check_result(tag: Any, method: Any, result: Any) -> Any:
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
def _unpack(tag: Any, row: Any) -> Any:
    layout = tag.instance_class.layout

    def emit(context: Any, builder: Any, _: Any, words: Any) -> Any:
        return _read(context, builder, layout, _first_word(context, builder, row, words))

    return _type_of(layout)(tag, row), emit


@intrinsic_for(states.pack)
def _pack(tag: Any, state: Any, row: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, value: Any, words: Any) -> None:
        word = _first_word(context, builder, row, words)
        _write(context, builder, tag.instance_class.layout, word, state, value)

    return types.void(tag, state, row), emit


@intrinsic_for(states.copy_row)
def _copy_row(tag: Any, source: Any, target: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, source_words: Any, target_words: Any) -> None:
        first = _first_word(context, builder, source, source_words)
        into = _first_word(context, builder, target, target_words)
        count = WORD(tag.instance_class.layout.words)
        cgutils.raw_memmove(builder, into, first, count, WORD(WORD_BYTES))

    return types.void(tag, source, target), emit
