"""A worker process: it receives a problem, and runs tasks on it until the search ends."""

import enum
import itertools
import os
import pickle
import signal
import sys
import threading
import time
import traceback
import warnings
from typing import Any, BinaryIO, NamedTuple

from mcts_gym.introspect.generators import seeded_global_generators
from mcts_gym.jit.clock import paused_seconds
from mcts_gym.runtime.team import Kept, Member
from mcts_gym.workers import pickling
from mcts_gym.workers.modules import contain_imports
from mcts_gym.workers.pickling import Reduction, call_receiver
from mcts_gym.workers.problems import ProblemReceiver, SearchProblem

_POLL_SECONDS = 0.5


class Begin(NamedTuple):
    """The message that begins a search. It has no reply, and ends any search before it."""

    problem: bytes
    seed: int
    kept: set[int]  # The numbers of the `Kept` things that are still wanted.
    folder: str
    path: list[str]
    variables: dict[str, str]  # Those of the process's environment.


# Every other message has a reply. It is a pickled task, or None to end the search.
Message = Begin | bytes | None


class Status(enum.Enum):
    """How a message was dealt with."""

    DONE = enum.auto()
    FAILED = enum.auto()
    RESTART = enum.auto()  # The clone has proved incomplete, so earlier replies may be wrong.


class Reply(NamedTuple):
    """A worker's answer, with the time that it spent compiling."""

    status: Status
    result: bytes = b""
    paused_seconds: float = 0.0


def serve(reading: int, writing: int, parent: int) -> None:
    """Answer the messages on a pipe until it is closed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent decides what Ctrl-C means.
    warnings.simplefilter("ignore")  # The parent gives the same ones.
    end_with_parent(parent)
    contain_imports()
    try:
        with open(reading, "rb") as messages, open(writing, "wb") as replies:
            _Server(messages, replies).serve()
    except (EOFError, BrokenPipeError):
        os._exit(0)  # This runs no finalisers, which might close what the parent uses.


def end_with_parent(parent: int) -> None:
    """Make this process exit once its parent has gone, which cannot stop it if it is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_POLL_SECONDS)
        os._exit(1)

    if os.name == "posix" and os.getpid() != parent:  # Elsewhere, an orphan keeps its parent's id.
        threading.Thread(target=watch, daemon=True).start()


class _Server:
    """A worker's state. `heuristic` and `kept` are called by the pickles of tasks."""

    def __init__(self, messages: BinaryIO, replies: BinaryIO) -> None:
        self._messages, self._replies = messages, replies
        self._problems = ProblemReceiver()
        self._kept: dict[int, Kept[Any]] = {}
        self._numbers = itertools.count(os.getpid() << 32)  # So no other worker's can be mistaken.
        self._waiting: list[Message] = []

    def serve(self) -> None:
        while True:
            begin, self._waiting = self._peek(), []
            assert isinstance(begin, Begin)
            try:
                reply = self._search(begin)
            except EOFError:
                raise
            except Exception as error:
                reply = Reply(Status.FAILED, _pickled(error))
            if not isinstance(self._peek(), Begin):
                self._answer(reply)

    def heuristic(self, number: int) -> object:
        return self._problem.heuristics[number]

    def kept(self, number: int) -> Kept[Any]:
        return self._kept.get(number) or Kept(None)

    def _search(self, begin: Begin) -> Reply:
        """Run a search's tasks, and return the reply to its last message."""
        sys.path[:] = begin.path
        os.chdir(begin.folder)
        for name in os.environ.keys() - begin.variables.keys():
            del os.environ[name]
        os.environ.update(begin.variables.items() - os.environ.items())
        self._kept = {number: self._kept[number] for number in begin.kept & self._kept.keys()}
        self._problem: SearchProblem = self._problems.loads(begin.problem)
        cloned, has_begun = self._problem.cloned, False
        if cloned is None:
            with seeded_global_generators(begin.seed):
                return self._run_tasks()
        version = cloned.clone.profile.version

        def attempt() -> Reply:
            nonlocal has_begun
            if cloned.clone.profile.version != version:
                self._kept.clear()  # Their states lack something.
            if has_begun:
                return Reply(Status.RESTART)
            self._problems.capture_root(self._problem)
            has_begun = True
            return self._run_tasks()

        return cloned.simulating(begin.seed, attempt)

    def _run_tasks(self) -> Reply:
        member = Member(self._problem.model, self._problem.root)
        while isinstance(task := self._peek(), bytes):
            before = paused_seconds()
            result = pickling.dumps(pickling.loads(task, self)(member), self._reduce)
            self._answer(Reply(Status.DONE, result, paused_seconds() - before))
        return Reply(Status.DONE)

    def _reduce(self, value: object) -> Reduction | None:
        if type(value) is not Kept:
            return None
        number = vars(value).setdefault("number", next(self._numbers))
        self._kept[number] = value
        return call_receiver, ("kept", number)

    def _peek(self) -> Message:
        """Return the message that is to be answered next. It stays so through a restart."""
        if not self._waiting:
            self._waiting.append(pickle.load(self._messages))
        return self._waiting[0]

    def _answer(self, reply: Reply) -> None:
        self._waiting = []
        pickle.dump(reply, self._replies)
        self._replies.flush()


def _pickled(error: Exception) -> bytes:
    """Pickle an error with the text of its traceback, or else an error with the same words."""
    text = "".join(traceback.format_exception(error))
    try:
        data = pickling.dumps((error, text))
        pickle.loads(data)
    except Exception:
        return pickle.dumps((RuntimeError(f"{type(error).__name__}: {error}"), text))
    return data
