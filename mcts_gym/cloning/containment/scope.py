"""The scope of a search, within which simulated steps have no outside effects.

Python raises an audit event before it changes a file, uses the network or starts a program, by
whatever route. So an audit hook refuses all of these. Calls that can simply be dropped are
intercepted before they get that far. Native code raises no events, and needs a `Sandbox`.
"""

import concurrent.futures.thread
import contextlib
import functools
import gc
import mmap
import os
import pathlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

from mcts_gym.cloning.containment import files, sandbox
from mcts_gym.cloning.containment.patches import Function, Result, UndoStack
from mcts_gym.cloning.errors import CannotCloneError, CloneWarning, Interruption
from mcts_gym.cloning.profile import MutationProfile
from mcts_gym.introspect.generators import global_generators, restorers, seed_global_generators
from mcts_gym.introspect.libraries import warn

_NETWORK, _PROGRAM, _FILE = "uses the network", "runs a program", "changes the file"
_DATABASE = "opens the database"
_PROGRAM_EVENTS = "os.exec os.fork os.forkpty os.posix_spawn os.spawn os.startfile os.system"
_FILE_EVENTS = "chflags chmod chown mkdir remove removexattr rmdir setxattr truncate utime"
_PAIR_EVENTS = "os.link", "os.rename", "os.symlink", "_winapi.CopyFile2"
_EFFECTS = {
    **dict.fromkeys(("socket.bind", "socket.connect", "socket.sendmsg", "socket.sendto"), _NETWORK),
    **dict.fromkeys((*_PROGRAM_EVENTS.split(), "subprocess.Popen"), _PROGRAM),
    **dict.fromkeys((f"os.{name}" for name in _FILE_EVENTS.split()), _FILE),
    **dict.fromkeys((*_PAIR_EVENTS, "open", "mmap.__new__"), _FILE),
    "sqlite3.connect": _DATABASE,
}
_STOPPED_THREAD = (
    "A thread that a simulated step started was stopped, as it tried to change a file after the "
    "plan. If real steps need that thread, start it when the environment is made."
)
_UNWRITTEN_MAPS = mmap.ACCESS_READ, mmap.ACCESS_COPY
_SECONDS_FOR_REAL_STEPS = 0.25  # A real step may itself be waiting for the thread that searches.
_ALLOCATIONS_PER_COLLECTION = 20_000  # Scanning snapshots' tuples took a tenth of a search.


class _ThreadState(threading.local):
    containment: "Containment | None" = None
    is_helper = False  # All that this thread does is part of a simulated step.


class _ProcessLock:
    """Lets one thread at a time use what all share: module globals and the global generators."""

    def __init__(self) -> None:
        self._renew()
        if hasattr(os, "register_at_fork"):  # The thread that held it is not in the child.
            os.register_at_fork(after_in_child=self._renew)

    def __call__(self) -> Any:
        """Return the lock to hold. A helper works for the thread that holds it already."""
        return threading.RLock() if _this_thread.is_helper else self._lock

    @contextlib.contextmanager
    def real_step(self) -> Iterator[None]:
        """Wait for any search to end, and make the next one wait. Real steps may overlap."""
        step = object()
        try:
            with self():
                self._real_steps[step] = threading.get_ident()
            yield
        finally:
            self._real_steps.pop(step, None)

    def await_real_steps(self) -> None:
        deadline, this = time.monotonic() + _SECONDS_FOR_REAL_STEPS, {threading.get_ident()}
        while set(self._real_steps.values()) - this and time.monotonic() < deadline:
            time.sleep(0.001)

    def _renew(self) -> None:
        self._lock, self._real_steps = threading.RLock(), dict[object, int]()


_this_thread, process_lock = _ThreadState(), _ProcessLock()


class Containment:
    """Drops a simulated step's changes to files and its logging, and refuses its other effects.

    Hooks may cover the network, programs and databases, so with hooks these are allowed.

    Attributes:
        is_stepping: Whether the environment's code is running. A planner's own is left alone.
        needs_sandbox: Whether steps may reach native code that writes files.
    """

    def __init__(self, profile: MutationProfile, has_hooks: bool) -> None:
        self.is_stepping = self.needs_sandbox = False
        self._profile, self._has_hooks = profile, has_hooks
        self._undo: UndoStack | None = None
        self._sandbox: sandbox.Sandbox | None = None
        self._files: Any = None  # The `ScratchFiles`, during a search.

    def run(self, seed: int | None, work: Callable[[], Result]) -> Result:
        """Run work that steps a clone. With a seed, the global generators are seeded for it."""
        undo = UndoStack()

        def contained() -> Result:
            undo.add(setattr, self, "is_stepping", self.is_stepping)
            if not is_simulating():  # Or that step's containment covers this work too.
                process_lock.await_real_steps()
                self._begin(undo)
            if seed is not None:
                for restore in restorers(global_generators()):
                    undo.add(restore)
                seed_global_generators(seed)
                first, *older = gc.get_threshold()
                undo.add(gc.set_threshold, first, *older)
                gc.set_threshold(first and max(first, _ALLOCATIONS_PER_COLLECTION), *older)
            return work()

        with process_lock():
            return undo.run(contained)

    def step(self, work: Callable[..., Result], *arguments: object) -> Result:
        """Run some of the environment's code."""
        if self.needs_sandbox and not is_simulating() and self._undo:
            return self._in_sandbox(functools.partial(work, *arguments), self._undo)
        was_stepping, self.is_stepping = self.is_stepping, True
        try:
            return work(*arguments)
        finally:
            self.is_stepping = was_stepping

    def run_whole(self, work: Callable[[], None]) -> None:
        """Run work that is all the environment's code, and may import what it likes."""
        self.run(None, functools.partial(self._as_helper, work))

    def _begin(self, undo: UndoStack) -> None:
        _add_audit_hook()
        for name in ("_undo", "_sandbox", "_files"):
            undo.add(setattr, self, name, getattr(self, name))
        self._undo, self._sandbox = undo, None
        self._files = files.ScratchFiles(self._on_read_back, _outside_step)
        self._files.uses_cache_folder = self._profile.uses_cache_folder
        undo.add(self._files.remove)
        undo.add(setattr, _this_thread, "containment", _this_thread.containment)
        _this_thread.containment = self
        for holder, name, replacement in _replacements(self._profile.aliasing_modules):
            undo.patch(holder, name, replacement)

    def _in_sandbox(self, work: Callable[[], Result], undo: UndoStack) -> Result:
        if self._sandbox is None:
            self._files.writes_caches = False
            self._sandbox = sandbox.Sandbox(self._files.folder, self._adopt_thread)
            undo.add(self._sandbox.stop)
            self._sandbox.start()
        try:
            return self._sandbox.call(work)
        except Exception as error:
            if "permission denied" not in str(error).lower():
                raise
            self._refuse(f"changes a file from native code ({error})")

    def _adopt_thread(self) -> None:
        _this_thread.containment, _this_thread.is_helper = self, True

    def _as_helper(self, work: Function, /, *arguments: object, **options: object) -> object:
        """Run work that a simulated step has handed to this thread."""
        before = _this_thread.containment, _this_thread.is_helper
        self._adopt_thread()
        try:
            return work(*arguments, **options)
        finally:
            _this_thread.containment, _this_thread.is_helper = before

    def _run_thread(self, run: Function) -> None:
        search = self._undo
        try:
            self._as_helper(run)
        except Interruption:
            if search is not self._undo:  # Or the search finds the refusal in the profile.
                warn(CloneWarning(_STOPPED_THREAD))
        except OSError:
            if search is self._undo:  # Or its scratch folder has been removed.
                raise

    def _audit(self, event: str, arguments: tuple[Any, ...]) -> None:
        """Refuse an effect that is about to happen, unless it is harmless."""
        effect, scratch = _EFFECTS[event], self._files
        if event == "open" and not arguments[2] & files.WRITING:
            if scratch and (self._has_hooks or is_simulating()):  # A hook may be reading it.
                scratch.check_read(arguments[0])
        elif not is_simulating():
            return
        elif not scratch:  # A helper has outlived its search.
            raise Interruption
        elif effect == _FILE:
            self._audit_change(event, arguments)
        elif not self._has_hooks:
            if effect != _DATABASE:
                self._refuse(effect)
            if arguments[0] not in ("", ":memory:") and scratch.is_real(arguments[0]):
                self._refuse(f"{effect} {arguments[0]}")
        elif scratch.dropped and not self._profile.hooks_cover_files:
            # Whatever the step turns to may be about to read them.
            self._on_read_back(min(scratch.dropped))

    def _audit_change(self, event: str, arguments: tuple[Any, ...]) -> None:
        is_read_only = event == "mmap.__new__" and arguments[2] in _UNWRITTEN_MAPS
        changed = [
            each for each in arguments[: 1 + (event in _PAIR_EVENTS)] if self._files.is_real(each)
        ]
        if is_read_only or not changed or self._profile.hooks_cover_files:
            return
        self._allow_cache(changed[0])
        caller = sys._getframe(3).f_globals  # Beyond this, `_audit` and `_audit_hook`.
        # The caller may have imported a function that we intercept, under a name of its own.
        known = self._profile.aliasing_modules
        if caller["__name__"] not in known and not _this_thread.is_helper:
            self._profile.restart_with(known, caller["__name__"])
        self._refuse(f"{_FILE} {changed[0]}")

    def _on_read_back(self, path: str) -> NoReturn:
        profile = self._profile
        self._allow_cache(path)
        if self._has_hooks:
            profile.hooks_cover_appends, profile.hooks_cover_files = profile.hooks_cover_files, True
            profile.version += 1
            profile.restart()
        problem = f"The environment's step keeps state in the file {path}"
        self._profile.refuse(CannotCloneError.because(problem))

    def _allow_cache(self, path: object) -> None:
        """Start again with a disk cache left alone, if that is all that cannot be dropped."""
        if files.CACHE_FOLDER in os.path.abspath(str(path)) and not self._files.uses_cache_folder:
            self._profile.uses_cache_folder = True
            self._profile.version += 1
            self._profile.restart()

    def _refuse(self, effect: str) -> NoReturn:
        problem = f"The environment's step {effect}, which no clone can undo"
        remedy = "If that only reports on the episode, do it in a wrapper named in skip_wrappers."
        self._profile.refuse(CannotCloneError.because(problem, remedy))


def is_simulating() -> bool:
    """Return whether this thread is inside a simulated step."""
    containment = _this_thread.containment
    return containment is not None and (containment.is_stepping or _this_thread.is_helper)


def _outside_step(work: Callable[[], Result]) -> Result:
    containment, _this_thread.containment = _this_thread.containment, None
    try:
        return work()
    finally:
        _this_thread.containment = containment


def _audit_hook(event: str, arguments: tuple[Any, ...]) -> None:
    if event in _EFFECTS and (containment := _this_thread.containment):
        containment._audit(event, arguments)


@functools.cache
def _add_audit_hook() -> None:
    sys.addaudithook(_audit_hook)  # Python has no way to remove one.


# Interceptors. Each is given the containment, the original function, and the call's arguments.


def _drop(*_: object, **__: object) -> bool:
    return False


def _import(containment: Containment, call: Function, /, *args: object) -> object:
    """A module runs only once, so real steps would lack whatever was dropped then."""
    module = _outside_step(functools.partial(call, *args))
    if containment._files and not _this_thread.is_helper:  # The clone must track its globals.
        containment._profile.version += 1
        containment._profile.restart()
    return module


def _submit(
    containment: Containment,
    call: Function,
    pool: object,
    task: Function,
    /,
    *args: object,
    **kwargs: object,
) -> object:
    return call(pool, functools.partial(containment._as_helper, task), *args, **kwargs)


def _start_thread(containment: Containment, call: Function, thread: threading.Thread) -> object:
    # A pool's thread may serve real steps later, so each of its tasks is followed instead.
    if vars(thread).get("_target") is not concurrent.futures.thread._worker:
        vars(thread)["run"] = functools.partial(containment._run_thread, thread.run)
    return call(thread)


def _start_raw_thread(containment: Containment, *_: object) -> NoReturn:
    containment._refuse("starts a thread without the threading module")


def _use_queue(
    containment: Containment, call: Function, queue: object, /, *args: object, **kwargs: object
) -> object:
    if path := containment._profile.shared_queues.get(id(queue)):
        containment._refuse(f"uses {path}, a queue that another thread may be serving")
    return call(queue, *args, **kwargs)


def _start_process(containment: Containment, call: Function, *args: object) -> object:
    containment._audit("os.fork", ())  # A spawned one raises no event.
    return call(*args)


def _on_files(interceptor: Function) -> Function:
    def intercept(
        containment: Containment, call: Function, /, *args: object, **kwargs: object
    ) -> object:
        profile = containment._profile
        mode = (*args, kwargs.get("mode"), kwargs.get("mode"))[1]
        is_log = interceptor is files.ScratchFiles.open and mode in ("a", "ab", "at")
        is_covered = profile.hooks_cover_appends if is_log else profile.hooks_cover_files
        if containment._files is None or is_covered:
            return call(*args, **kwargs)
        return interceptor(containment._files, call, *args, **kwargs)

    return intercept


# By module, and by name within it.
_INTERCEPTORS: dict[tuple[str, str], Function] = {
    **{place: _on_files(each) for place, each in files.INTERCEPTORS.items()},
    ("atexit", "register"): lambda _, __, function, /, *args, **kwargs: function,
    ("importlib._bootstrap", "_find_and_load"): _import,
    ("logging", "Logger.isEnabledFor"): _drop,
    ("logging", "Handler.handle"): _drop,
    ("loguru._logger", "Logger._log"): _drop,
    ("threading", "Thread.start"): _start_thread,
    ("_thread", "start_new_thread"): _start_raw_thread,
    **{("queue", f"Queue.{name}"): _use_queue for name in ("get", "join", "put", "task_done")},
    ("concurrent.futures.thread", "ThreadPoolExecutor.submit"): _submit,
    ("multiprocessing.process", "BaseProcess.start"): _start_process,
}


def _replacements(aliasing_modules: set[str]) -> Iterator[tuple[object, str, object]]:
    """Yield each place that holds a function to intercept, with what is to be there instead."""
    by_id: dict[int, Function] = {}
    for (module, path), interceptor in _INTERCEPTORS.items():
        owner, _, name = path.rpartition(".")
        holder = getattr(sys.modules.get(module), owner, None) if owner else sys.modules.get(module)
        if original := getattr(holder, "__dict__", {}).get(name):
            by_id[id(original)] = _intercepting(original, interceptor)
            yield holder, name, by_id[id(original)]
    accessor = vars(pathlib).get("_NormalAccessor")  # Python 3.10's paths call functions of this.
    for holder in filter(None, (accessor, *map(sys.modules.get, aliasing_modules))):
        for name, value in list(vars(holder).items()):
            if replacement := by_id.get(id(value)):
                yield holder, name, staticmethod(replacement) if holder is accessor else replacement


@functools.lru_cache(maxsize=256)
def _intercepting(original: Function, interceptor: Function) -> Function:
    """Return a function that acts as the original does, except inside a simulated step."""

    @functools.wraps(original, updated=())
    def intercepting(*args: object, **kwargs: object) -> object:
        if is_simulating():
            return interceptor(_this_thread.containment, original, *args, **kwargs)
        return original(*args, **kwargs)

    return intercepting
