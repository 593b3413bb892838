"""Keeping simulated steps away from the global generators, the log, files and other processes."""

import builtins
import contextlib
import functools
import io
import logging
import os
import socket
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

from mcts_gym.cloning.errors import CannotCloneError
from mcts_gym.cloning.profile import MutationProfile
from mcts_gym.introspect.generators import seeded_global_generators

_NETWORK, _PROGRAM, _DATABASE = "uses the network", "runs a program", "opens the database"
_FILE_CHANGES = ("mkdir", "remove", "rename", "replace", "rmdir", "unlink")
_PRIVATE_FOLDER = 0o700  # The mode with which `tempfile` makes one.
# Python's audit events, which also tell of calls that no diversion sees.
_EVENTS = {
    **dict.fromkeys(("socket.connect", "socket.sendto"), _NETWORK),
    **dict.fromkeys(("subprocess.Popen", "os.system", "os.posix_spawn"), _PROGRAM),
    **dict.fromkeys(("os.remove", "os.rename", "os.truncate", "open"), "changes the file"),
    "sqlite3.connect": _DATABASE,
}
Interceptor = Callable[..., Any]  # Is given the function, and then the call's arguments.

_lock = threading.RLock()
_interceptors_by_place: dict[tuple[Any, str], list[tuple[int, Interceptor]]] = {}
_originals: dict[tuple[Any, str], Any] = {}


class Containment:
    """While `is_stepping`, changes to files are dropped, and other outside effects are refused.

    Args:
        has_hooks: Those may cover such effects, so only appending to a file is dropped.
    """

    def __init__(self, profile: MutationProfile, has_hooks: bool) -> None:
        self.is_stepping = False
        self._profile, self._has_hooks = profile, has_hooks
        self._dropped: set[str] = set()
        self._scratch: set[str] = set()

    @contextlib.contextmanager
    def applied(self, seed: int | None) -> Iterator[None]:
        """With no seed, the global generators are left to the caller."""
        log_level = logging.root.manager.disable
        self._dropped, self._scratch = set(), set()
        with contextlib.ExitStack() as stack:
            stack.enter_context(patched_in_thread(self._interceptors()))
            if seed is not None:
                stack.enter_context(seeded_global_generators(seed))
                stack.callback(logging.disable, log_level)
                logging.disable(logging.CRITICAL)
            try:
                yield
            finally:
                self.is_stepping = False

    def audit(self, event: str, arguments: tuple[Any, ...]) -> None:
        """An audit hook. That stays for the life of its process, so it is for a rehearsal alone."""
        if event not in _EVENTS or not self.is_stepping or self._has_hooks:
            return
        if _EVENTS[event] in (_NETWORK, _PROGRAM):
            self._refuse(_EVENTS[event])
        is_reading = event == "open" and not arguments[2] & (os.O_WRONLY | os.O_RDWR)
        is_in_folder = event == "os.remove" and arguments[1] not in (
            None,
            -1,
        )  # `_change_file` saw it.
        if (
            not (is_reading or is_in_folder)
            and self._is_real(arguments[0])
            and not os.path.isdir(arguments[0])
        ):
            self._refuse(f"{_EVENTS[event]} {arguments[0]}")

    def _interceptors(self) -> dict[tuple[Any, str], Interceptor]:
        places: dict[tuple[Any, str], Interceptor] = {
            (builtins, "open"): self._open,
            (io, "open"): self._open,
        }
        if self._has_hooks:
            return places
        places |= {(os, name): self._change_file for name in _FILE_CHANGES}
        places[os, "open"] = self._open_descriptor
        places[socket.socket, "connect"] = functools.partial(self._refuse_call, _NETWORK)
        for place in ((os, "system"), (subprocess.Popen, "_execute_child")):
            places[place] = functools.partial(self._refuse_call, _PROGRAM)
        if sqlite3 := sys.modules.get("sqlite3"):
            places[sqlite3, "connect"] = self._connect
        return places

    def _is_real(self, path: Any) -> bool:
        """Not a step's own temporary file, nor what Numba and others keep of their compiling."""
        if not self.is_stepping or isinstance(path, int) or path in (":memory:", os.devnull):
            return False
        path = _absolute(path)
        caches = ("__pycache__", f"{os.sep}.cache{os.sep}", os.environ.get("NUMBA_CACHE_DIR"))
        is_scratch = not self._scratch.isdisjoint((path, os.path.dirname(path)))
        return not is_scratch and not any(folder and folder in path for folder in caches)

    def _open(self, original: Any, file: Any, mode: str = "r", *rest: Any, **options: Any) -> Any:
        if "opener" in options or not self._is_real(file):
            return original(file, mode, *rest, **options)
        if set(mode) & set("a" if self._has_hooks else "awx"):
            self._dropped.add(_absolute(file))
            return self._discarded_file(original, mode, *rest, **options)
        if not self._has_hooks and ("+" in mode or _absolute(file) in self._dropped):
            problem = f"The environment's step keeps state in the file {os.fsdecode(file)}"
            self._profile.refuse(CannotCloneError.because(problem))
        return original(file, mode, *rest, **options)

    def _discarded_file(self, opening: Any, mode: str, *rest: Any, **options: Any) -> Any:
        """Archives and arrays need a file that they can seek in, so they get one with no name."""
        if "b" not in mode:
            return opening(os.devnull, mode.replace("x", "w"), *rest, **options)
        self.is_stepping = False
        try:
            return tempfile.TemporaryFile()
        finally:
            self.is_stepping = True

    def _open_descriptor(
        self, original: Any, path: Any, flags: int, *rest: Any, **options: Any
    ) -> Any:
        if self.is_stepping and flags & os.O_EXCL:  # As temporary files are made.
            self._scratch.add(_absolute(path))
        elif flags & (os.O_WRONLY | os.O_RDWR) and self._is_real(path) and not os.path.isdir(path):
            self._refuse(f"changes the file {path}")
        return original(path, flags, *rest, **options)

    def _change_file(self, original: Any, path: Any, *rest: Any, **options: Any) -> None:
        if self.is_stepping and rest == (_PRIVATE_FOLDER,):
            self._scratch.add(_absolute(path))
        is_in_scratch = options.get("dir_fd") is not None and self._is_scratch(options["dir_fd"])
        paths = [each for each in (path, *rest) if not isinstance(each, int)]
        if is_in_scratch or not any(map(self._is_real, paths)):
            original(path, *rest, **options)
        else:
            self._dropped.update(map(_absolute, paths))

    def _is_scratch(self, folder: int) -> bool:
        found = filter(os.path.isdir, self._scratch)
        return any(os.path.samestat(os.stat(folder), os.stat(each)) for each in found)

    def _connect(self, original: Any, database: Any, *rest: Any, **options: Any) -> Any:
        if self._is_real(database):
            self._refuse(f"{_DATABASE} {database}")
        return original(database, *rest, **options)

    def _refuse_call(self, effect: str, original: Any, *arguments: Any, **options: Any) -> Any:
        if self.is_stepping:
            self._refuse(effect)
        return original(*arguments, **options)

    def _refuse(self, effect: str) -> NoReturn:
        problem = f"The environment's step {effect}, which no clone can undo"
        remedy = "If that only reports on the episode, do it in a wrapper named in skip_wrappers."
        self._profile.refuse(CannotCloneError.because(problem, remedy))


def _absolute(path: Any) -> str:
    return os.path.abspath(os.fsdecode(path))


@contextlib.contextmanager
def patched_in_thread(places: dict[tuple[Any, str], Interceptor]) -> Iterator[None]:
    """A place is a module or a class, and the name of one of its functions."""
    entries = {place: (threading.get_ident(), interceptor) for place, interceptor in places.items()}
    with _lock:
        for place, entry in entries.items():
            if not _interceptors_by_place.get(place):
                _originals[place] = vars(place[0]).get(place[1])
                setattr(*place, _dispatcher(place, getattr(*place)))
            _interceptors_by_place[place] = [*_interceptors_by_place.get(place, ()), entry]
    try:
        yield
    finally:
        with _lock:
            for place, entry in entries.items():
                _interceptors_by_place[place] = [
                    each for each in _interceptors_by_place[place] if each is not entry
                ]
                if _interceptors_by_place[place]:
                    continue
                if (original := _originals.pop(place)) is None:  # It was inherited.
                    delattr(*place)
                else:
                    setattr(*place, original)


def _dispatcher(place: tuple[Any, str], function: Callable[..., Any]) -> Callable[..., Any]:
    def dispatch(*arguments: Any, **options: Any) -> Any:
        call = function
        for thread, interceptor in _interceptors_by_place[place]:
            if thread == threading.get_ident():
                call = functools.partial(interceptor, call)
        return call(*arguments, **options)

    return dispatch
