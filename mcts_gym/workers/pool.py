"""An agent's workers, and the team that they make for one search."""

import contextlib
import functools
import logging
import os
import pickle
import subprocess
import sys
import time
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from mcts_gym.binding import Binding
from mcts_gym.cloning.errors import Interruption
from mcts_gym.cloning.model import ClonedModel
from mcts_gym.cloning.objects.compare import deep_equal
from mcts_gym.cloning.snapshots.cells import UntrackedChangeError
from mcts_gym.guidance.heuristics import Heuristics
from mcts_gym.guidance.observation_policy import ObservationPolicy
from mcts_gym.introspect.generators import seeded_global_generators
from mcts_gym.introspect.libraries import warn
from mcts_gym.jit.clock import not_thinking, pause_for
from mcts_gym.jit.states import numbers_in
from mcts_gym.model.description import describe
from mcts_gym.model.numbers import visible_part
from mcts_gym.model.protocol import Model, State, listed_actions
from mcts_gym.planners.base import runs_compiled, takes_workers
from mcts_gym.runtime.decision import Search
from mcts_gym.runtime.planner import checked_root
from mcts_gym.runtime.team import Kept, Member, Task, Team, Value
from mcts_gym.workers import modules, pickling
from mcts_gym.workers.pickling import Reduction, call_receiver
from mcts_gym.workers.problems import ProblemSender, SearchProblem
from mcts_gym.workers.serving import Begin, Message, Reply, Status

# Unlike `multiprocessing`, this never runs the user's script again, so that needs no guard.
_PROGRAM = """
import os, sys
pipes, nothing = (os.dup(0), os.dup(1)), os.open(os.devnull, os.O_RDWR)
os.dup2(nothing, 0), os.dup2(nothing, 1)
sys.path[:] = sys.argv[2:]
from mcts_gym.workers.serving import serve
serve(*pipes, int(sys.argv[1]))
"""
_DEFAULT_VARIABLES = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "PYTHONHASHSEED": "0"}
_TRIAL_STEPS, _TOLERANCE = 64, 1e-6
_MANY_BYTES = 20 * 2**20
_ALONE = (
    "workers has no effect on {name}, so the Agent plans in one process. {fault}. To use several "
    "cores, play several episodes at once, as compare's jobs does."
)
_LARGE = (
    "{megabytes:,.0f} MB go to the workers at every move, which may take longer than they save. "
    "Keep large data out of the environment and the planner, or drop workers."
)


def check_workers(planner: object, workers: int) -> None:
    """Refuse a planner that cannot use so many workers, and log if the machine cannot."""
    if workers == 1:
        return
    if not takes_workers(planner):
        raise ValueError(
            f"{type(planner).__name__} cannot share a decision among workers. Use Auto, UCT, ICEM "
            "or MonteCarlo, or drop workers."
        )
    if getattr(planner, "threads", 1) > 1:
        raise ValueError("workers takes the place of threads: give only one of them.")
    if workers > (cores := usable_cores()):
        message = "workers=%d is more than the %d cores here, so it is no faster than workers=%d."
        logging.getLogger("mcts_gym").warning(message, workers, cores, cores)


def usable_cores() -> int:
    from joblib import cpu_count  # It is slow to import, but knows the limits of a container.

    return int(cpu_count())


class WorkerPool:
    """The processes of one agent. They start when first needed, and end when it is dropped."""

    def __init__(self, size: int) -> None:
        self._size, self._workers = size, list[_Worker]()
        # The bindings that these workers have passed a trial on, and those that any have failed.
        self._tried, self._unfit = weakref.WeakSet[Binding](), weakref.WeakSet[Binding]()
        self._has_warned_of_size = False

    def search(
        self, planner: Any, binding: Binding, model: Model, root: State, seed: int, reuse: object
    ) -> Search:
        """Share a search of a model, which is the binding's with any mask."""

        def search_on(team: Team) -> Search:
            return planner._search_on(team, np.random.default_rng(seed), reuse)

        if runs_compiled(planner, describe(model)):
            return search_on(Team(model, root, self._size))
        cloned = binding.model if isinstance(binding.model, ClonedModel) else None
        problem = SearchProblem(model, root, cloned, list(_heuristics_of(planner)))
        try:
            data = self._pickled(binding, problem)
            while data:
                with contextlib.suppress(_RestartError):
                    team = _ProcessTeam(self._workers, problem, data, seed)
                    found = search_on(team)
                    team.end()
                    return found
        except (Interruption, UntrackedChangeError):  # The search is about to begin again.
            raise
        except BaseException:
            self._stop_workers()  # They may be busy, or halfway through a message.
            raise
        return search_on(Team(model, root))

    def _pickled(self, binding: Binding, problem: SearchProblem) -> bytes | None:
        """Return a problem as the workers take it, or None if they cannot simulate this model."""
        if binding in self._unfit:
            return None
        self._start_workers()
        try:
            data = self._sender.dumps(problem)
        except Exception as error:
            self._give_up(binding, f"It could not be sent to them: {error}")
            return None
        if len(data) > _MANY_BYTES and not self._has_warned_of_size:
            self._has_warned_of_size = True
            warn(UserWarning(_LARGE.format(megabytes=len(data) / 2**20)))
        if binding not in self._tried:
            with not_thinking():
                if fault := self._trial_fault(problem, data):
                    self._give_up(binding, fault)
                    return None
            self._tried.add(binding)
        return data

    def _start_workers(self) -> None:
        """Start them, or start them all again if any has died, or if this process is a fork."""
        if not (self._workers and all(each.is_alive() for each in self._workers)):
            self._stop_workers()
            self._sender = ProblemSender()
            self._workers = [_Worker() for _ in range(self._size - 1)]

    def _stop_workers(self) -> None:
        for each in self._workers:
            each.stop()
        self._workers = []
        self._tried.clear()

    def _trial_fault(self, problem: SearchProblem, data: bytes) -> str | None:
        """Compare every member's code and its play of the same steps, and name any difference."""
        files = modules.read_from_files(self._sender.imported.users_modules.values())
        own, others = Member(problem.model, problem.root), range(1, self._size)
        while True:
            team = _ProcessTeam(self._workers, problem, data, 0)
            try:
                plays = team.run(dict.fromkeys(others, _play_trial))
                (code,) = team.run({1: functools.partial(modules.code_in, files)})
                team.end()
                break
            except _RestartError:
                continue
            except Exception as error:
                return f"A worker could not simulate it: {error!r}"
        own_code = modules.code_in(files, own)
        if edited := [name for name, each in own_code.items() if code.get(name, each) != each]:
            return f"The file of {edited[0]} has been edited since it was imported"
        played = _play_trial(own)
        is_repeatable = deep_equal(played, _play_trial(own))
        if is_repeatable and not all(deep_equal(played, each, _TOLERANCE) for each in plays):
            return "A worker's copy does not step as this process's does"
        return None

    def _give_up(self, binding: Binding, fault: str) -> None:
        self._unfit.add(binding)
        self._stop_workers()
        name = getattr(binding.model, "name", type(binding.model).__name__)
        warn(UserWarning(_ALONE.format(name=name, fault=fault.rstrip("."))))


class _RestartError(Exception):
    """A worker's clone has proved incomplete, and has learnt from that."""


class _ProcessTeam(Team):
    """A team whose other members are workers."""

    shares_memory = False

    def __init__(
        self, workers: list["_Worker"], problem: SearchProblem, data: bytes, seed: int
    ) -> None:
        super().__init__(problem.model, problem.root, 1 + len(workers))
        self._workers = workers
        numbers = {id(each): number for number, each in enumerate(problem.heuristics)}
        self._reduce_heuristic = pickling.by_name("heuristic", numbers)
        for rank, worker in enumerate(workers, 1):
            worker.begin(data, (seed + rank) % 2**63)

    def end(self) -> None:
        """End the search. Workers check their clones once more, so this too can restart it."""
        for worker in self._workers:
            worker.send(None)
        for worker in self._workers:
            worker.result()

    def _start(self, rank: int, task: Task[Value]) -> Callable[[], Value]:
        worker = self._workers[rank - 1]
        worker.send(pickling.dumps(task, _reduce_kept, self._reduce_heuristic))
        return worker.result


class _KeptElsewhere(Kept[Any]):
    """What this process holds of something that a worker keeps. The worker drops it with this."""

    def __init__(self, number: int) -> None:
        super().__init__(None)
        self.number = number


def _reduce_kept(value: object) -> Reduction | None:
    if type(value) is _KeptElsewhere:
        return call_receiver, ("kept", value.number)
    return (Kept, (None,)) if type(value) is Kept else None


class _Worker:
    """One process, and the pipes to it. `kept` is called by the pickles of results."""

    def __init__(self) -> None:
        self._process = process = subprocess.Popen(
            [sys.executable, "-c", _PROGRAM, str(os.getpid()), *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=_DEFAULT_VARIABLES | os.environ,
        )
        self._messages: Any = process.stdin
        self._replies: Any = process.stdout
        self._parent, self._owes_reply = os.getpid(), False
        self._kept = weakref.WeakSet[_KeptElsewhere]()
        self.stop = weakref.finalize(self, _stop, process, self._parent)

    def is_alive(self) -> bool:
        return os.getpid() == self._parent and self._process.poll() is None

    def begin(self, problem: bytes, seed: int) -> None:
        if self._owes_reply:  # To a search that was abandoned.
            self._receive()
        kept = {each.number for each in self._kept}
        path, variables = list(map(str, sys.path)), _DEFAULT_VARIABLES | dict(os.environ)
        self.send(Begin(problem, seed, kept, os.getcwd(), path, variables))

    def send(self, message: Message) -> None:
        self._owes_reply = not isinstance(message, Begin)
        with self._noticing_death():
            pickle.dump(message, self._messages)
            self._messages.flush()

    def result(self) -> Any:
        """Wait for the reply to the last message, and return its result or raise its error."""
        started = time.perf_counter()
        reply = self._receive()
        pause_for(min(reply.paused_seconds, time.perf_counter() - started))
        if reply.status is Status.RESTART:
            raise _RestartError
        result: Any = pickling.loads(reply.result, self) if reply.result else None
        if reply.status is Status.FAILED:
            raise result[0] from RuntimeError(f"in a worker:\n\n{result[1]}")
        return result

    def kept(self, number: int) -> Kept[Any]:
        self._kept.add(kept := _KeptElsewhere(number))
        return kept

    def _receive(self) -> Reply:
        with self._noticing_death():
            reply: Reply = pickle.load(self._replies)
        self._owes_reply = False
        return reply

    @contextlib.contextmanager
    def _noticing_death(self) -> Iterator[None]:
        try:
            yield
        except (EOFError, OSError, pickle.UnpicklingError):
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(1)
            raise ChildProcessError(
                f"A worker died during the search, with exit code {self._process.returncode}: "
                "perhaps it ran out of memory, or the simulator crashed. The environment is "
                "unharmed, and the next plan starts new workers."
            ) from None


def _stop(process: subprocess.Popen[bytes], parent: int) -> None:
    if os.getpid() == parent:
        process.kill()
        with contextlib.suppress(OSError):  # Part of a message may be left to flush.
            process.__exit__(None, None, None)


def _heuristics_of(planner: object) -> Iterator[object]:
    for each in filter(None, (*Heuristics.of(planner), getattr(planner, "policy", None))):
        if isinstance(each, ObservationPolicy):  # Planners make others from the same parts.
            yield from filter(None, (each.policy, each.observe, each.from_env, each.mask_of))
        else:
            yield each


def _play_trial(member: Member) -> list[object]:
    """Play a few random steps from the root, and return what they show."""
    description, rng = describe(member.model), np.random.default_rng(0)
    state, shown = checked_root(description, member.root), list[object]()
    with seeded_global_generators(0):
        while len(shown) < _TRIAL_STEPS:
            action = description.random_action(state, rng)
            state, reward, has_ended = member.model.sample(state, action, rng)
            shown.append((numbers_in(visible_part(state)).copy(), reward, has_ended))
            if has_ended or not (
                description.samples_actions or listed_actions(member.model, state)
            ):
                state = member.root
    return shown
