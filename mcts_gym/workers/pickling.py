"""Pickling for another process, in which some objects already have counterparts."""

import io
import pickle
import threading
import weakref
from collections.abc import Callable, Hashable, Mapping
from types import FunctionType
from typing import Any, NoReturn

import cloudpickle
import gymnasium as gym
import numpy as np

from mcts_gym.cloning.errors import RefusalError
from mcts_gym.cloning.objects import kinds
from mcts_gym.cloning.objects.arrays import address_of
from mcts_gym.cloning.objects.classify import (
    examine,
    has_finaliser,
    is_environment,
    kind_of,
    register,
)
from mcts_gym.cloning.placeholders import NullFile
from mcts_gym.gym_tools.recorder import own_attributes
from mcts_gym.introspect.libraries import is_built_in, package_of

Reduction = tuple[Any, ...]  # What `__reduce__` returns.
Reducer = Callable[[Any], Reduction | None]
_PROTOCOL = 4  # With 5, an array would not own its memory, and would be slower to clone.
_TRAINERS = "sb3_contrib", "stable_baselines3"


def call_receiver(method: str, *arguments: object) -> NoReturn:
    """Stand in a pickle for a call of one of the receiver's methods. `loads` makes that call."""
    raise pickle.UnpicklingError("This pickle needs a receiver.")


def dumps(value: object, *reducers: Reducer) -> bytes:
    """Pickle a value. Each reducer in turn may say how an object is to be rebuilt."""
    file = io.BytesIO()
    _Pickler(file, reducers).dump(value)
    return file.getvalue()


def loads(data: bytes, receiver: object) -> Any:
    return _Unpickler(io.BytesIO(data), receiver).load()


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """It sends by value the code that cannot be imported, such as a notebook's."""

    def __init__(self, file: io.BytesIO, reducers: tuple[Reducer, ...]) -> None:
        super().__init__(file, _PROTOCOL)
        self._reducers = reducers

    def reducer_override(self, value: object) -> object:
        for reducer in self._reducers:
            if reduction := reducer(value):
                return reduction
        return super().reducer_override(value)


class _Unpickler(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, receiver: object) -> None:
        super().__init__(file)
        self._receiver = receiver

    def find_class(self, module: str, name: str) -> Any:
        receiver, found = self._receiver, super().find_class(module, name)
        if found is call_receiver:
            return lambda method, *arguments: getattr(receiver, method)(*arguments)
        return found


def by_name(method: str, names: Mapping[int, Hashable]) -> Reducer:
    """Return a reducer that has the receiver look up the objects whose ids have these names."""
    return lambda value: (
        (call_receiver, (method, names[at])) if (at := id(value)) in names else None
    )


class Unsendable:
    """Stands for an object that cannot go to another process, which matters only if it is used."""

    def __init__(self, class_name: str) -> None:
        self._class_name = class_name

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)
        raise RefusalError(f"A step uses a {self._class_name}, which cannot be sent to a worker.")


register(Unsendable, kinds.UNCOPYABLE)


def as_cloned(value: Any) -> Reduction | None:
    """Reduce an object as a clone copies it, since an environment's own pickling may lose state."""
    cls = type(value)
    if cls is np.ndarray:
        return _as_view(value)
    if issubclass(cls, np.dtype):  # Or it would be a copy, and a clone tells these apart.
        return (np.dtype, (value.char,)) if value.isbuiltin == 1 else None
    if cls is weakref.ref:
        return weakref.ref, (value(),)
    if cls is FunctionType or kind_of(cls).is_generator:
        return None
    if is_built_in(cls) and not is_environment(cls):
        return None
    kind, form, parts = examine(value)
    if kind is kinds.GRAPHICS:
        return type(None), ()
    if kind is kinds.OUTPUT:
        return NullFile, ()
    if kind is kinds.LOCK:
        return _new_lock, (isinstance(value, type(threading.Lock())),)
    is_instance = isinstance(kind, kinds.Instance)
    frees_something = is_instance and has_finaliser(cls) and not is_environment(cls)
    if kind in (kinds.UNCOPYABLE, kinds.EXTERNAL) or frees_something:
        return Unsendable, (cls.__name__,)
    if not is_instance or isinstance(value, gym.Space):
        return None
    attributes = dict(zip(form, parts, strict=True))
    attributes = own_attributes(value) if "__reduce_ex__" in attributes else attributes
    if "replay_buffer" in attributes and package_of(cls) in _TRAINERS:  # It may take gigabytes.
        attributes["replay_buffer"] = None
    return call_receiver, ("blank", cls), attributes, None, None, _fill


def _fill(blank: object, attributes: dict[str, object]) -> None:
    kind_of(type(blank)).write(blank, tuple(attributes), tuple(attributes.values()))


def _new_lock(is_plain: bool) -> object:
    return threading.Lock() if is_plain else threading.RLock()


def _as_view(array: np.ndarray) -> Reduction | None:
    """Keep an array a view of the one that owns its memory, where pickle would part the two."""
    owner = array.base
    if type(owner) is not np.ndarray or not owner.flags.forc or array.dtype.hasobject:
        return None
    offset = address_of(array) - address_of(owner)
    return _view, (owner, array.shape, array.dtype, offset, array.strides)


def _view(owner: np.ndarray, shape: Any, dtype: np.dtype, offset: int, strides: Any) -> np.ndarray:
    return np.ndarray(shape, dtype, owner, offset, strides)
