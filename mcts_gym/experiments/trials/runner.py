"""Running calls here, on several cores or on a Dask cluster, with the same results."""

import contextlib
import functools
import os
import threading
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from mcts_gym.arguments import is_int
from mcts_gym.experiments.parsing import import_extra
from mcts_gym.experiments.trials.store import ResultStore
from mcts_gym.introspect.generators import seeded, seeded_global_generators
from mcts_gym.model.dependencies import Dependencies
from mcts_gym.workers.pool import usable_cores
from mcts_gym.workers.serving import end_with_parent

if TYPE_CHECKING:
    from distributed import Client

Key = TypeVar("Key", bound=Hashable)
Calls = Mapping[Key, Callable[[], object]]

_CONNECT_SECONDS = 10
_MAX_IDLE_RESTARTS = 2  # Restarts of the workers in a row, with no call finished between them.
# Dask runs several calls in one process, and they would share the global generators.
_global_generators_lock = threading.RLock()


class CallResult(NamedTuple):
    """What a call returned, or else the text of its error."""

    key: Any
    value: Any
    error: str | None


Executor = Callable[[Calls], Iterator[CallResult]]


class Runner:
    """Runs calls on an executor, with a progress bar."""

    def __init__(self, executor: Executor, progress: bool) -> None:
        self._executor, self._progress = executor, progress

    def run(self, title: str, calls: Calls) -> Iterator[CallResult]:
        """Yield the result of each call, in the order in which they finish."""
        with progress_bar(title, len(calls), self._progress) as advance:
            for result in self._executor(calls) if calls else ():
                yield result
                advance(1)

    def fill(self, store: ResultStore, title: str, calls: Calls[tuple[str, int]]) -> None:
        """Run the trials that a store lacks, and record each as it finishes.

        The keys are (cell, trial). Low trials go first, so that a stopped run covers every cell.
        """
        done = {cell: store.results(cell).keys() for cell in {cell for cell, _ in calls}}
        missing = [(cell, trial) for cell, trial in calls if trial not in done[cell]]
        missing.sort(key=lambda key: key[1])
        for (cell, trial), result, error in self.run(title, {key: calls[key] for key in missing}):
            store.record(cell, trial, result, error)


@contextlib.contextmanager
def open_runner(
    jobs: int, scheduler: str | None, progress: bool, cores_each: int = 1
) -> Iterator[Runner]:
    if not is_int(jobs) or not (jobs == -1 or 1 <= jobs <= 1024):
        raise ValueError(f"jobs must be from 1 to 1,024, or -1 for all cores, not {jobs!r}.")
    if scheduler is None:
        if cores_each > 1:
            fitting = max(1, usable_cores() // cores_each)
            jobs = fitting if jobs == -1 else min(jobs, fitting)
        yield Runner(functools.partial(_run_with_joblib, jobs), progress)
        return
    if jobs != 1:
        raise ValueError("Give jobs or a scheduler, not both: a cluster has its own workers.")
    with _connect(scheduler) as client:
        yield Runner(functools.partial(_run_with_dask, client), progress)


def _attempt(key: Hashable, call: Callable[[], object]) -> CallResult:
    try:
        return CallResult(key, call(), None)
    except Exception as error:  # One failing agent must not stop the others.
        return CallResult(key, None, f"{type(error).__name__}: {error}")


def _run_with_joblib(jobs: int, calls: Calls) -> Iterator[CallResult]:
    """Run calls in local processes, and start these again if one dies."""
    from concurrent.futures import BrokenExecutor

    from joblib import Parallel, delayed

    if jobs != 1:  # Joblib replaces a worker whose memory has grown, and no task is lost.
        warnings.filterwarnings("ignore", "A worker stopped while some jobs", UserWarning)
    pending, idle_restarts = dict(calls), 0
    while pending:
        # After repeated deaths, one call at a time shows which of them kills its worker.
        is_isolating = idle_restarts >= _MAX_IDLE_RESTARTS
        batch = list(pending.items())[: 1 if is_isolating else None]
        parallel = Parallel(
            jobs,
            return_as="generator_unordered",
            batch_size=1,
            max_nbytes=None,
            initializer=end_with_parent,
            initargs=(os.getpid(),),
        )
        try:
            for result in parallel(delayed(_attempt)(*item) for item in batch):
                del pending[result.key]
                idle_restarts = 0
                yield result
        except BrokenExecutor:
            idle_restarts += 1
            for key, _ in batch if is_isolating else ():
                del pending[key]
                yield CallResult(key, None, "The worker process died, perhaps for lack of memory.")


def _connect(address: str) -> "Client":
    distributed = import_extra("distributed", "cluster")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError):
        raise ValueError(
            f"No Dask scheduler answers at {address}. Start one with `dask scheduler`, and pass "
            "the address that it prints."
        ) from None
    try:
        client.wait_for_workers(1, timeout=3 * _CONNECT_SECONDS)
    except TimeoutError:
        client.close()
        raise ValueError(
            f"The scheduler has no workers. Start some with `dask worker {address}`."
        ) from None
    return client


def _run_with_dask(client: "Client", calls: Calls) -> Iterator[CallResult]:
    from distributed import as_completed

    # Each is wrapped, or Dask would look inside the arguments for tasks of its own.
    futures = {
        client.submit(functools.partial(_attempt, *item), pure=False): item[0]
        for item in calls.items()
    }
    for future in as_completed(futures, loop=client.loop):
        if future.status == "cancelled":
            raise ConnectionError("The scheduler was lost. Run the same command again to resume.")
        error = future.exception()
        yield future.result() if error is None else CallResult(futures[future], None, repr(error))


@contextlib.contextmanager
def progress_bar(title: str, total: int, shown: bool) -> Iterator[Callable[[int], None]]:
    """Show a bar, and yield the function that advances it."""
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True), disable=not (shown and total)) as bar:
        task = bar.add_task(title, total=total)
        yield lambda amount: bar.advance(task, amount)


@contextlib.contextmanager
def seeded_globals(seed: int) -> Iterator[None]:
    """Seed the global generators, and keep other calls from them meanwhile."""
    with _global_generators_lock, seeded_global_generators(seed):
        yield


@contextlib.contextmanager
def seeded_user_generators(agents: list[object], seed: int) -> Iterator[None]:
    """Seed the generators that a user's agents can reach, and put them back afterwards.

    Every episode gets a copy of its agent, which would otherwise draw the same numbers in each.
    """
    generators = Dependencies(agents, ("predict", "plan")).generators if agents else []
    seeds = np.random.SeedSequence(seed).generate_state(len(generators)).tolist()
    with seeded(generators, seeds):
        yield
