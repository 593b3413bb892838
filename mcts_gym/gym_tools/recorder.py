"""Hearing what an environment's `step` and `reset` return, which Gymnasium does not keep.

Only an attribute of the instance can come between a caller and a method. So that the environment
still looks, copies and pickles as it did, those attributes lie in a `__dict__` that does not list
them: Python's own lookup reads the dictionary directly, and everyone else goes through its methods.
"""

import weakref
from collections.abc import Callable, Iterator, Mapping
from typing import Any

Review = Callable[[Any], None]


class Tap:
    """Passes every call through, and is taken off when its last listener has gone.

    A listener may have ``before_step(action)``, and return a function to be shown the result.

    Attributes:
        stays: Keep it on regardless, since a later agent could not do without what it hears.
    """

    def __init__(self, env: Any) -> None:
        self._env = env
        self._listeners: list[weakref.ref[Any]] = []
        self.resets, self.stays = 0, False
        self._put_on()

    @classmethod
    def on(cls, env: Any, listener: Any) -> "Tap":
        tap: Tap = getattr(vars(env), "tap", None) or cls(env)
        tap._listeners.append(weakref.ref(listener, tap._dismiss))
        return tap

    @property
    def has_seen(self) -> bool:
        return self.observation is not None

    def renew(self) -> None:
        """Listen again if something took the tap off, as the end of a `mock.patch` does."""
        attributes = vars(self._env)
        if attributes is not self._attributes or not {"step", "reset"} <= dict.keys(attributes):
            self._put_on()

    def _put_on(self) -> None:
        self.observation: Any = None
        self.info: Mapping[str, Any] = {}
        self.action: Any = None
        self.finished = False
        self._take_off()
        attributes = self._attributes = _Attributes(vars(self._env))
        attributes.tap = self
        relayed = {"step": self._step, "reset": self._reset, "__reduce_ex__": self._reduce}
        for name, through in relayed.items():
            attributes[name] = _Relay(through, getattr(self._env, name), name in attributes)
        self._env.__dict__ = attributes

    def _take_off(self) -> None:
        if isinstance(vars(self._env), _Attributes):
            self._env.__dict__ = vars(self._env).copy()

    def _dismiss(self, listener: weakref.ref[Any]) -> None:
        self._listeners = [each for each in self._listeners if each is not listener]
        if not self._listeners and not self.stays and vars(self._env) is self._attributes:
            self._take_off()

    def _step(self, step: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        action = arguments[0] if arguments else next(iter(options.values()), None)
        listeners: list[Any] = [each() for each in self._listeners]
        reviews = [each.before_step(action) for each in listeners if hasattr(each, "before_step")]
        result = step(*arguments, **options)
        if isinstance(result, tuple) and len(result) == 5:  # PettingZoo's returns nothing.
            self.observation, _, terminated, truncated, self.info = result
            self.action, self.finished = action, bool(terminated or truncated)
        for review in filter(None, reviews):
            review(result)
        return result

    def _reset(self, reset: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        result = reset(*arguments, **options)
        is_pair = isinstance(result, tuple) and len(result) == 2
        self.observation, self.info = result if is_pair else (None, {})
        self.action, self.finished, self.resets = None, False, self.resets + 1
        return result

    def _reduce(self, reduce: Callable[[int], Any], protocol: int) -> Any:
        attributes = vars(self._env)
        self._take_off()
        try:
            return reduce(protocol)
        finally:
            self._env.__dict__ = attributes


class _Relay:
    """Stands in for one method. `was_own` says whether that was an attribute of the instance."""

    def __init__(self, through: Callable[..., Any], method: Any, was_own: bool) -> None:
        self._through, self.__wrapped__, self.was_own = through, method, was_own

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self._through(self.__wrapped__, *arguments, **options)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.__wrapped__, name)

    def __reduce__(self) -> tuple[Any, ...]:
        return _itself, (self.__wrapped__,)


def _itself(method: Any) -> Any:
    return method


class _Attributes(dict[str, Any]):
    """An environment's attributes, which read as they would with no relays among them."""

    tap: Tap

    def copy(self) -> dict[str, Any]:
        return {
            name: value.__wrapped__ if type(value) is _Relay else value
            for name, value in super().items()
            if type(value) is not _Relay or value.was_own
        }

    def clear(self) -> None:
        for name in self:
            del self[name]

    def __getitem__(self, name: str) -> Any:
        value = super().__getitem__(name)
        return self.copy()[name] if type(value) is _Relay else value

    def __iter__(self) -> Iterator[str]:
        return iter(self.copy())

    def __len__(self) -> int:
        return len(self.copy())

    def __repr__(self) -> str:
        return repr(self.copy())

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (), None, None, iter(self.items())

    # Mapping's own versions are written in terms of the methods above.
    get, keys, items, values = Mapping.get, Mapping.keys, Mapping.items, Mapping.values  # type: ignore[assignment]
    __contains__, __eq__ = Mapping.__contains__, Mapping.__eq__
