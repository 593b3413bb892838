"""What a clone holds in place of things that it should not need. Each says so if it is needed."""

import io
from collections.abc import Callable
from typing import Any, NoReturn

import gymnasium as gym

from mcts_gym.cloning.objects.classify import ATOMS, register
from mcts_gym.cloning.objects.kinds import OUTPUT, Instance, Kind, Missing

OnUse = Callable[[], NoReturn]

COUNTERS = frozenset(
    t for t in ATOMS if t.__name__.startswith(("int", "uint", "float", "long", "str"))
)
_WRITES = {
    *("add", "append", "appendleft", "extend", "flush"),
    *("write", "writelines", "writerow", "writerows"),
}
_OPERATORS = "add sub mul truediv floordiv mod divmod pow matmul and or xor lshift rshift"
_USES = (
    "abs bool bytes call ceil complex contains delitem enter eq exit float floor format fspath ge "
    "getitem gt hash index int invert iter le len lt ne neg next pos reduce_ex repr reversed round "
    "setattr setitem str trunc"
)


class Placeholder:
    """Calls `on_use` at any use. Its subclasses take whatever is written to them."""

    __slots__ = ("__weakref__", "_on_use")
    _on_use: OnUse

    def __init__(self, on_use: OnUse) -> None:
        object.__setattr__(self, "_on_use", on_use)

    def __getattr__(self, name: str) -> Any:
        self._on_use()

    @property  # type: ignore[misc]
    def __class__(self) -> type:  # What `isinstance` asks.
        self._on_use()


for _name in f"{_USES} {_OPERATORS} r{' r'.join(_OPERATORS.split())}".split():
    setattr(Placeholder, f"__{_name}__", lambda self, *_, **__: self._on_use())


class Unread(Placeholder):
    """A counter or a log that nothing has read so far.

    Adding to it leaves it unknown. So a search in which it never trips is the same whatever its
    value, and states that differ only there are one state.
    """

    __slots__ = ()

    def __add__(self, other: Any) -> "Unread":
        return self

    __radd__ = __sub__ = __add__


for _name in _WRITES:
    setattr(Unread, _name, lambda self, *_: None)


class UnreadDict(Unread):
    """A dictionary of such counters and logs. It is known not to be empty, and can only grow."""

    __slots__ = ("_entry",)

    def __init__(self, on_use: OnUse) -> None:
        super().__init__(on_use)
        object.__setattr__(self, "_entry", Unread(on_use))

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, key: Any) -> Unread:
        return self._entry

    def __setitem__(self, key: Any, value: Any) -> None:
        if type(value) is not Unread and type(value) not in COUNTERS:
            self._on_use()  # It could be changed later by way of this table.


class Uncopyable(Placeholder):
    """Something that cannot be copied. That matters only if a step uses it."""

    __slots__ = ()

    def __bool__(self) -> bool:
        return True

    def __getattr__(self, name: str) -> Any:
        """What a write would have returned is unknown too."""
        return (lambda *_, **__: Unread(self._on_use)) if name in _WRITES else self._on_use()


class NullObject:
    """Something that cannot be copied and that the user says only records: it takes any call."""

    def __getattr__(self, name: str) -> "NullObject":
        return self

    def __call__(self, *arguments: Any, **options: Any) -> "NullObject":
        return self

    __enter__ = __call__

    def __exit__(self, *error: Any) -> None:
        pass


class NullFile(io.TextIOBase):
    """In place of a file that is open for writing."""

    def write(self, data: Any) -> int:
        return len(data)

    def writable(self) -> bool:
        return True

    def close(self) -> None:
        pass


class OmittedWrapper(gym.Wrapper[Any, Any, Any, Any]):
    """In place of a wrapper that only watches. All that it would have added is unknown."""

    _unread: Unread
    _names: frozenset[str]
    _info_key: str | None

    def step(self, action: Any) -> Any:
        result = self.env.step(action)
        if self._info_key and (result[2] or result[3]):
            return *result[:4], {**result[4], self._info_key: self._unread}
        return result

    def __getattr__(self, name: str) -> Any:
        if name in vars(self).get("_names", ()):
            self._unread._on_use()
        raise AttributeError(name)


OMITTED, PLACEHOLDER = Instance(OmittedWrapper), Kind("stand-in")
register(NullFile, OUTPUT)
register(Unread, _MISSING := Missing("unknown"))
register(UnreadDict, _MISSING)
register(Uncopyable, PLACEHOLDER)
register(NullObject, PLACEHOLDER)
