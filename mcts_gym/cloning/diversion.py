"""Sending one thread's calls of a library's function elsewhere, for a while."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any

Through = Callable[..., Any]  # Is given the function, and then the call's arguments.

_lock = threading.RLock()
_routes: dict[tuple[Any, str], list[tuple[int, Through]]] = {}
_originals: dict[tuple[Any, str], Any] = {}


@contextlib.contextmanager
def diverted(places: dict[tuple[Any, str], Through]) -> Iterator[None]:
    """A place is a module or a class, and the name of one of its functions."""
    routes = {place: (threading.get_ident(), through) for place, through in places.items()}
    with _lock:
        for place, route in routes.items():
            if not _routes.get(place):
                _originals[place] = vars(place[0]).get(place[1])
                setattr(*place, _switch(place, getattr(*place)))
            _routes[place] = [*_routes.get(place, ()), route]
    try:
        yield
    finally:
        with _lock:
            for place, route in routes.items():
                _routes[place] = [each for each in _routes[place] if each is not route]
                if _routes[place]:
                    continue
                if (original := _originals.pop(place)) is None:  # It was inherited.
                    delattr(*place)
                else:
                    setattr(*place, original)


def _switch(place: tuple[Any, str], function: Callable[..., Any]) -> Callable[..., Any]:
    def switch(*arguments: Any, **options: Any) -> Any:
        call = function
        for thread, through in _routes[place]:
            if thread == threading.get_ident():
                call = functools.partial(through, call)
        return call(*arguments, **options)

    return switch
