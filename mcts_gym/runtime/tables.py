"""How a kernel keeps its data.

Tables are NamedTuples of equally long columns, which are NumPy's arrays for a compiled model. For
any other they are Python's arrays of numbers, and lists of objects. Single numbers that a kernel
changes, such as its place in the work, lie in records: dataclasses, or NumPy's for compiled code.
"""

import array
import dataclasses
import functools
import operator
from typing import Annotated, Any, TypeVar, get_args, get_type_hints

import numpy as np

# The kinds of column.
Bytes = Annotated[Any, np.int8]
Ints = Annotated[Any, np.int32]
Longs = Annotated[Any, np.int64]
Floats = Annotated[Any, np.float64]
Actions = Annotated[Any, np.int64, "actions"]
Keys = Annotated[Any, np.int64, "keys"]
States = Annotated[Any, "states"]

ColumnKind = object  # One of those.
_OBJECTS = Actions, Keys, States  # In Python, these columns can hold anything.

_CACHE_LINE = 64

Columns = TypeVar("Columns", bound=tuple[Any, ...])
Record = TypeVar("Record")


def capacity(table: Any) -> int:
    """Return how many rows a table has room for."""
    return len(next(iter(table)))


def as_record(values: Record) -> Record:
    """Return a copy of a dataclass of numbers that compiled code can change."""
    if isinstance(values, np.void):
        return values
    layout: Any = type(values)
    (records,) = zeroed_columns(1, [_record_type(layout)])
    records[0] = tuple(getattr(values, name) for name in records.dtype.names or ())
    return records[0]


def typed_column(kind: ColumnKind, rows: int) -> Any:
    """Return a column of zeros for Python, which NumPy can view if it is one of numbers."""
    if kind in _OBJECTS:
        return [0] * rows
    # A Python model may have more actions than 32 bits can count.
    return array.array(dtype_of(Longs if kind is Ints else kind).char, [0]) * rows


def numeric_columns(table: Columns) -> Columns:
    """Return NumPy's views of a table's typed columns. Those of objects are left empty."""
    layout: Any = type(table)
    return layout._make(
        np.zeros((0, 1) if kind is States else 0, np.int64)
        if kind in _OBJECTS
        else np.frombuffer(column, column.typecode)
        for kind, column in zip(kinds_in(layout).values(), table, strict=True)
    )


@functools.cache
def kinds_in(layout: type) -> dict[str, ColumnKind]:
    """Return the kind of each column of a table's class, by name."""
    return get_type_hints(layout, include_extras=True)


@functools.cache
def dtype_of(kind: ColumnKind) -> np.dtype:
    return np.dtype(get_args(kind)[1])


@functools.cache
def interleaved_type(layout: type) -> np.dtype:
    """Return the dtype for the columns that a table names as `interleaved`, being read together."""
    kinds, names = kinds_in(layout), getattr(layout, "interleaved", ())
    return np.dtype([(name, dtype_of(kinds[name])) for name in names], align=True)


@functools.cache
def _record_type(layout: type) -> np.dtype:
    fields = [(field.name, field.type) for field in dataclasses.fields(layout)]
    # `np.record` has such attributes too, but takes ten times as long to read one.
    properties = {name: _field_property(name) for name, _ in fields}
    return np.dtype((type(layout.__name__, (np.void,), properties), np.dtype(fields, align=True)))


def _field_property(name: str) -> property:
    return property(
        operator.itemgetter(name), lambda row, value: operator.setitem(row, name, value)
    )


def zeroed_columns(rows: int, row_types: list[np.dtype]) -> list[np.ndarray]:
    """Return columns of zeros that share no cache line, so that threads do not contend.

    They lie in one block, which the allocator keeps for the next search. Many smaller ones would be
    handed back to the system, and paged in again.
    """
    lines = [-(-rows * row_type.itemsize // _CACHE_LINE) for row_type in row_types]
    memory = np.zeros((sum(lines) + 1) * _CACHE_LINE, np.uint8)
    columns, start = list[np.ndarray](), -memory.ctypes.data % _CACHE_LINE
    for row_type, line_count in zip(row_types, lines, strict=True):
        columns.append(np.ndarray(rows, row_type, memory, start))
        start += line_count * _CACHE_LINE
    return columns
