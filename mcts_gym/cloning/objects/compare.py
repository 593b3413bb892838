"""Whether two objects of any kind hold the same."""

from typing import Any

import numpy as np

from mcts_gym.cloning.objects import kinds
from mcts_gym.cloning.objects.arrays import ARRAY, TENSOR
from mcts_gym.cloning.objects.classify import ATOMS, are_atoms, examine, kind_of

_NUMBERS = (bool, int, float, complex, np.number, np.bool_)


def alike(first: Any, second: Any, tolerance: float = 0.0) -> bool:
    """By value, with NaN equal to NaN. Numbers may differ by `tolerance` times 1 + their size."""
    pending, seen = [(first, second)], {}
    while pending:
        ours, theirs = pair = pending.pop()
        if ours is theirs or (id(ours), id(theirs)) in seen:
            continue
        seen[id(ours), id(theirs)] = pair  # Kept alive, so that their ids stay theirs.
        numbers = _numbers(ours), _numbers(theirs)
        if numbers[0] is not None and numbers[1] is not None:
            if not _close(numbers[0], numbers[1], tolerance):
                return False
        elif type(ours) in ATOMS or type(theirs) in ATOMS:
            if not (are_atoms(pair) and (ours == theirs or (ours != ours and theirs != theirs))):
                return False
        elif (parts := _paired_parts(ours, theirs)) is None:
            return False
        else:
            pending += parts
    return True


def _numbers(value: Any) -> np.ndarray | None:
    kind = kind_of(type(value))
    if kind is TENSOR and value.is_floating_point():
        return value.detach().cpu().to_dense().double().numpy()
    if kind is ARRAY or (type(value) in ATOMS and isinstance(value, _NUMBERS)):
        array = np.asarray(value)
        return array if array.dtype.kind in "biufc" else None
    return None


def _close(ours: np.ndarray, theirs: np.ndarray, tolerance: float) -> bool:
    if ours.shape != theirs.shape:
        return False
    if np.array_equal(ours, theirs):
        return True
    is_int = ours.dtype.kind in "biu" and theirs.dtype.kind in "biu"
    return not is_int and np.allclose(ours, theirs, tolerance, tolerance, equal_nan=True)


def _paired_parts(ours: Any, theirs: Any) -> list[tuple[Any, Any]] | None:
    """None if the two differ whatever their parts hold."""
    (kind, form, parts), (other, other_form, other_parts) = examine(ours), examine(theirs)
    if kind.tag != other.tag or len(parts) != len(other_parts):
        return None
    if kind is kinds.SHARED:
        return [] if ours == theirs else None
    if isinstance(ours, set | frozenset):  # Their order is an accident.
        return [] if ours == theirs or not are_atoms(parts) else None
    if isinstance(kind, kinds.Attributes) and set(form) == set(other_form):
        by_name = dict(zip(other_form, other_parts, strict=True))
        other_form, other_parts = form, tuple(by_name[name] for name in form)
    return list(zip(parts, other_parts, strict=True)) if form == other_form else None
