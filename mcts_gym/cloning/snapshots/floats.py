"""Reading the numbers of a snapshot as one vector, and making a snapshot with other floats."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from mcts_gym.cloning.objects.arrays import ARRAY
from mcts_gym.cloning.snapshots.cells import ArrayCell
from mcts_gym.cloning.snapshots.working_copy import EnvSnapshot
from mcts_gym.model.frozen_array import frozen

# It is given each float, whole number and array of floats in turn, and returns its replacement.
Visit = Callable[[Any], Any]


def numbers_of(snapshot: EnvSnapshot) -> np.ndarray:
    """Return a snapshot's floats. Whole numbers are listed too, as a 0 often stands for 0.0."""
    found: list[Any] = [()]

    def note(number: Any) -> Any:
        found.append(number if type(number) is not int or abs(number) < 2**53 else 0)
        return number

    _mapped(snapshot, note)
    return np.concatenate(found, axis=None, dtype=np.float64)


def with_numbers(snapshot: EnvSnapshot, numbers: np.ndarray) -> EnvSnapshot:
    """Return a snapshot that can be restored, though not compared, with its floats replaced."""
    end = 0

    def replace(old: Any) -> Any:
        nonlocal end
        if isinstance(old, np.ndarray):
            end += old.size
            return numbers[end - old.size : end].astype(old.dtype).reshape(old.shape)
        end += 1
        return old if type(old) is int else type(old)(numbers[end - 1])

    return _mapped(snapshot, replace)


def _mapped(snapshot: EnvSnapshot, visit: Visit) -> EnvSnapshot:
    contents, layout = [], snapshot.working.layout
    cells = [*layout.ignored_cells, *layout.cells]
    for cell, (form, parts) in zip(cells, snapshot.contents, strict=True):
        if isinstance(cell, ArrayCell):
            form = _mapped_form(form, visit)
        elif getattr(cell, "saves_floats", False):
            form = tuple(visit(np.frombuffer(e)).tobytes() if type(e) is bytes else e for e in form)
        elif cell in snapshot.working.copy.simulators:
            form = _mapped_part(form, visit)
        contents.append((form, _mapped_part(parts, visit)))
    records = []
    for value, kind, form, parts in snapshot.records:
        if kind is ARRAY and value.flags.writeable:
            form = _mapped_form(form, visit)
        elif kind.is_mutable:
            parts = _mapped_part(parts, visit)
        records.append((value, kind, form, parts))
    return dataclasses.replace(snapshot, contents=contents, key=None, records=records)


def _mapped_form(form: tuple[np.dtype, tuple[int, ...], bytes], visit: Visit) -> object:
    dtype, shape, data = form
    return (
        (dtype, shape, visit(np.frombuffer(data, dtype)).tobytes()) if dtype.kind == "f" else form
    )


def _mapped_part(part: Any, visit: Visit) -> Any:
    """Make anew whatever cannot change. Any other object has a record of its own."""
    cls = type(part)
    if cls is int or issubclass(cls, float | np.floating):
        return visit(part)
    if issubclass(cls, tuple) and (cls is tuple or hasattr(cls, "_make")):
        return tuple.__new__(cls, [_mapped_part(each, visit) for each in part])
    if issubclass(cls, np.ndarray) and part.dtype.kind == "f" and not part.flags.writeable:
        replacement = visit(part)
        return part if replacement is part else frozen(replacement).view(cls)
    return part
