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
_TEMPORARY_FOLDER_MODE = 0o700  # `tempfile` makes its folders with this mode.
# Python's audit events, which also tell of calls that no patch sees.
_EVENTS = {
    **dict.fromkeys(("socket.connect", "socket.sendto"), _NETWORK),
    **dict.fromkeys(("subprocess.Popen", "os.system", "os.posix_spawn"), _PROGRAM),
    **dict.fromkeys(("os.remove", "os.rename", "os.truncate", "open"), "changes the file"),
    "sqlite3.connect": _DATABASE,
}
FilePath = str | os.PathLike
Function = Callable[..., object]
Interceptor = Function  # It is given the original function, and then the call's arguments.
Place = tuple[object, str]  # A module or a class, and the name of one of its functions.

_lock = threading.RLock()
_patches: dict[Place, list[tuple[int, Interceptor]]] = {}
_originals: dict[Place, Function | None] = {}


class Containment:
    """Drops a simulated step's changes to files, and refuses its other outside effects.

    It acts only while `is_stepping`. Hooks may cover such effects, so with hooks only appending to
    a file is dropped.
    """

    def __init__(self, profile: MutationProfile, has_hooks: bool) -> None:
        self.is_stepping = False
        self._profile, self._has_hooks = profile, has_hooks
        self._dropped: set[str] = set()
        self._scratch: set[str] = set()

    @contextlib.contextmanager
    def applied(self, seed: int | None) -> Iterator[None]:
        """Contain the work inside. With a seed, also mute logs and seed the global generators."""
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
        """Refuse what no patch saw. An audit hook cannot be removed, so only a child adds it."""
        if event not in _EVENTS or not self.is_stepping or self._has_hooks:
            return
        if _EVENTS[event] in (_NETWORK, _PROGRAM):
            self._refuse(_EVENTS[event])
        is_reading = event == "open" and not arguments[2] & (os.O_WRONLY | os.O_RDWR)
        # A path that is relative to a `dir_fd` has already been through `_change_file`.
        is_in_folder = event == "os.remove" and arguments[1] not in (None, -1)
        path = arguments[0]
        if not (is_reading or is_in_folder) and self._is_real(path) and not os.path.isdir(path):
            self._refuse(f"{_EVENTS[event]} {path}")

    def _interceptors(self) -> dict[Place, Interceptor]:
        places: dict[Place, Interceptor] = {(each, "open"): self._open for each in (builtins, io)}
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

    def _is_real(self, path: FilePath) -> bool:
        """Return whether a step's path is neither a temporary file nor a compiler's cache."""
        if not self.is_stepping or isinstance(path, int) or path in (":memory:", os.devnull):
            return False
        path = _absolute(path)
        caches = ("__pycache__", f"{os.sep}.cache{os.sep}", os.environ.get("NUMBA_CACHE_DIR"))
        is_scratch = not self._scratch.isdisjoint((path, os.path.dirname(path)))
        return not is_scratch and not any(folder and folder in path for folder in caches)

    def _open(
        self, call: Function, file: FilePath, mode: str = "r", *args: object, **kwargs: object
    ) -> object:
        if "opener" in kwargs or not self._is_real(file):
            return call(file, mode, *args, **kwargs)
        if set(mode) & set("a" if self._has_hooks else "awx"):
            self._dropped.add(_absolute(file))
            return self._discarded_file(call, mode, *args, **kwargs)
        if not self._has_hooks and ("+" in mode or _absolute(file) in self._dropped):
            problem = f"The environment's step keeps state in the file {os.fsdecode(file)}"
            self._profile.refuse(CannotCloneError.because(problem))
        return call(file, mode, *args, **kwargs)

    def _discarded_file(self, call: Function, mode: str, *args: object, **kwargs: object) -> object:
        """Open a file that nobody will read. Archives and arrays need one that can seek."""
        if "b" not in mode:
            return call(os.devnull, mode.replace("x", "w"), *args, **kwargs)
        self.is_stepping = False
        try:
            return tempfile.TemporaryFile()
        finally:
            self.is_stepping = True

    def _open_descriptor(
        self, call: Function, path: FilePath, flags: int, *args: object, **kwargs: object
    ) -> object:
        if self.is_stepping and flags & os.O_EXCL:  # That is how temporary files are made.
            self._scratch.add(_absolute(path))
        elif flags & (os.O_WRONLY | os.O_RDWR) and self._is_real(path) and not os.path.isdir(path):
            self._refuse(f"changes the file {path}")
        return call(path, flags, *args, **kwargs)

    def _change_file(self, call: Function, path: FilePath, *args: Any, **kwargs: Any) -> None:
        if self.is_stepping and args == (_TEMPORARY_FOLDER_MODE,):
            self._scratch.add(_absolute(path))
        is_in_scratch = kwargs.get("dir_fd") is not None and self._is_scratch(kwargs["dir_fd"])
        paths = [each for each in (path, *args) if not isinstance(each, int)]
        if is_in_scratch or not any(map(self._is_real, paths)):
            call(path, *args, **kwargs)
        else:
            self._dropped.update(map(_absolute, paths))

    def _is_scratch(self, folder: int) -> bool:
        found = filter(os.path.isdir, self._scratch)
        return any(os.path.samestat(os.stat(folder), os.stat(each)) for each in found)

    def _connect(
        self, call: Function, database: FilePath, *args: object, **kwargs: object
    ) -> object:
        if self._is_real(database):
            self._refuse(f"{_DATABASE} {database}")
        return call(database, *args, **kwargs)

    def _refuse_call(self, effect: str, call: Function, *args: object, **kwargs: object) -> object:
        if self.is_stepping:
            self._refuse(effect)
        return call(*args, **kwargs)

    def _refuse(self, effect: str) -> NoReturn:
        problem = f"The environment's step {effect}, which no clone can undo"
        remedy = "If that only reports on the episode, do it in a wrapper named in skip_wrappers."
        self._profile.refuse(CannotCloneError.because(problem, remedy))


def _absolute(path: FilePath) -> str:
    return os.path.abspath(os.fsdecode(path))


@contextlib.contextmanager
def patched_in_thread(places: dict[Place, Interceptor]) -> Iterator[None]:
    """Send this thread's calls of some functions through interceptors, for a while."""
    entries = {place: (threading.get_ident(), interceptor) for place, interceptor in places.items()}
    with _lock:
        for place, entry in entries.items():
            if not _patches.get(place):
                _originals[place] = vars(place[0]).get(place[1])
                setattr(*place, _dispatcher(place, getattr(*place)))
            _patches[place] = [*_patches.get(place, ()), entry]
    try:
        yield
    finally:
        with _lock:
            for place, entry in entries.items():
                _patches[place] = [each for each in _patches[place] if each is not entry]
                if _patches[place]:
                    continue
                if (original := _originals.pop(place)) is None:  # It was inherited.
                    delattr(*place)
                else:
                    setattr(*place, original)


def _dispatcher(place: Place, function: Function) -> Function:
    def dispatch(*args: object, **kwargs: object) -> object:
        call = function
        for thread, interceptor in _patches[place]:
            if thread == threading.get_ident():
                call = functools.partial(interceptor, call)
        return call(*args, **kwargs)

    return dispatch
