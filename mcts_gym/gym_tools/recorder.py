"""Hearing what an environment's `step` and `reset` return, which Gymnasium does not keep.

Only an attribute of the instance can come between a caller and a method. So that the environment
still looks, copies and pickles as it did, those attributes lie in a `__dict__` that does not list
them: Python's own lookup reads the dictionary directly, and everyone else goes through its methods.
"""

import weakref
from collections.abc import Callable, Iterator, Mapping
from typing import Any

AfterStep = Callable[[Any], None]


class StepRecorder:
    """Passes every call through, and is taken off when its last listener has gone.

    A listener may have ``before_step(action)``, and return a function to be shown the result.

    Attributes:
        stays: Keep it on regardless, since a later agent could not do without what it hears.
    """

    def __init__(self, env: Any) -> None:
        self._env = env
        self._listeners: list[weakref.ref[Any]] = []
        self.resets, self.is_permanent = 0, False
        self._install()

    @classmethod
    def attach(cls, env: Any, listener: Any) -> "StepRecorder":
        recorder: StepRecorder = getattr(vars(env), "recorder", None) or cls(env)
        recorder._listeners.append(weakref.ref(listener, recorder._remove_listener))
        return recorder

    @property
    def has_observation(self) -> bool:
        return self.observation is not None

    def reinstall_if_removed(self) -> None:
        """Listen again if something took the tap off, as the end of a `mock.patch` does."""
        attributes = vars(self._env)
        if attributes is not self._attributes or not {"step", "reset"} <= dict.keys(attributes):
            self._install()

    def _install(self) -> None:
        self.observation: Any = None
        self.info: Mapping[str, Any] = {}
        self.action: Any = None
        self.finished = False
        self._uninstall()
        attributes = self._attributes = _MaskedDict(vars(self._env))
        attributes.recorder = self
        handlers = {"step": self._step, "reset": self._reset, "__reduce_ex__": self._reduce}
        for name, handler in handlers.items():
            attributes[name] = _InterceptedMethod(
                handler, getattr(self._env, name), name in attributes
            )
        self._env.__dict__ = attributes

    def _uninstall(self) -> None:
        if isinstance(vars(self._env), _MaskedDict):
            self._env.__dict__ = vars(self._env).copy()

    def _remove_listener(self, listener: weakref.ref[Any]) -> None:
        self._listeners = [each for each in self._listeners if each is not listener]
        if not self._listeners and not self.is_permanent and vars(self._env) is self._attributes:
            self._uninstall()

    def _step(self, step: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        action = arguments[0] if arguments else next(iter(options.values()), None)
        listeners: list[Any] = [each() for each in self._listeners]
        callbacks = [each.before_step(action) for each in listeners if hasattr(each, "before_step")]
        result = step(*arguments, **options)
        if isinstance(result, tuple) and len(result) == 5:  # PettingZoo's returns nothing.
            self.observation, _, terminated, truncated, self.info = result
            self.action, self.finished = action, bool(terminated or truncated)
        for callback in filter(None, callbacks):
            callback(result)
        return result

    def _reset(self, reset: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        result = reset(*arguments, **options)
        is_pair = isinstance(result, tuple) and len(result) == 2
        self.observation, self.info = result if is_pair else (None, {})
        self.action, self.finished, self.resets = None, False, self.resets + 1
        return result

    def _reduce(self, reduce: Callable[[int], Any], protocol: int) -> Any:
        attributes = vars(self._env)
        self._uninstall()
        try:
            return reduce(protocol)
        finally:
            self._env.__dict__ = attributes


class _InterceptedMethod:
    """Stands in for one method. `was_on_instance` says whether that was an attribute of the instance."""

    def __init__(self, handler: Callable[..., Any], method: Any, was_on_instance: bool) -> None:
        self._handler, self.__wrapped__, self.was_on_instance = handler, method, was_on_instance

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self._handler(self.__wrapped__, *arguments, **options)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.__wrapped__, name)

    def __reduce__(self) -> tuple[Any, ...]:
        return _identity, (self.__wrapped__,)


def _identity(method: Any) -> Any:
    return method


class _MaskedDict(dict[str, Any]):
    """An environment's attributes, which read as they would with no relays among them."""

    recorder: StepRecorder

    def copy(self) -> dict[str, Any]:
        return {
            name: value.__wrapped__ if type(value) is _InterceptedMethod else value
            for name, value in super().items()
            if type(value) is not _InterceptedMethod or value.was_on_instance
        }

    def clear(self) -> None:
        for name in self:
            del self[name]

    def __getitem__(self, name: str) -> Any:
        value = super().__getitem__(name)
        return self.copy()[name] if type(value) is _InterceptedMethod else value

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
