"""Arrays that can be part of a state."""

from typing import Any

import numpy as np


class FrozenArray(np.ndarray):
    """A read-only array that can be hashed, and compared within a tuple or as a key.

    ``a == b`` is an array as usual, but one that is true if all of its entries are. Whatever is
    computed or copied from it is an ordinary array.
    """

    def __hash__(self) -> int:  # type: ignore[override]
        if self.flags.writeable:
            raise TypeError("An array that can be written to cannot be hashed.")
        return hash((self + 0.0 if self.dtype.kind == "f" else self).tobytes())  # -0.0 is 0.0.

    def __eq__(self, other: object) -> Any:
        return _as(_TrueIfAll, np.asarray(self) == other)

    def __ne__(self, other: object) -> Any:
        return _as(_TrueIfAny, np.asarray(self) != other)

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self)[index]

    def __array_wrap__(
        self, array: np.ndarray, context: object = None, return_scalar: bool = False
    ) -> Any:
        return np.asarray(array)[()]

    def copy(self, order: Any = "C") -> Any:
        return np.array(self, order=order)

    def __reduce_ex__(self, protocol: object) -> tuple[object, ...]:
        return frozen, (np.array(self),)

    def __deepcopy__(self, memo: object) -> "FrozenArray":
        return frozen(self)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


class _TrueIfAll(np.ndarray):
    """The result of `==`, which is true if every entry is."""

    __array_wrap__, __repr__ = FrozenArray.__array_wrap__, FrozenArray.__repr__

    def __bool__(self) -> bool:
        return bool(np.asarray(self).all())


class _TrueIfAny(_TrueIfAll):
    """The result of `!=`, which is true if any entry is."""

    def __bool__(self) -> bool:
        return bool(np.asarray(self).any())


def frozen(array: np.ndarray) -> FrozenArray:
    """Return a copy that lies in immutable bytes, so that it cannot be made writable again."""
    return FrozenArray(array.shape, array.dtype, array.tobytes())


def _as(kind: type, comparison: object) -> Any:
    return comparison.view(kind) if isinstance(comparison, np.ndarray) else comparison
