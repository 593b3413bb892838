"""Running tasks here, on several cores, or on a Dask cluster."""

import contextlib
import functools
import os
import threading
import time
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

from mcts_gym.arguments import is_int
from mcts_gym.experiments.trials.store import Store
from mcts_gym.introspect.generators import seeded, seeded_global_generators
from mcts_gym.model.dependencies import Dependencies

Calls = Mapping[Any, Callable[[], Any]]

_CONNECT_SECONDS, _WATCH_SECONDS = 10, 0.5
_MOST_FRUITLESS_RESTARTS = 2


class Outcome(NamedTuple):
    key: Any
    result: Any
    error: str | None


Executor = Callable[[Calls], Iterator[Outcome]]


class Runner:
    """Runs what a store lacks, and records each trial as it comes in."""

    def __init__(self, executor: Executor, progress: bool) -> None:
        self._executor, self._progress = executor, progress

    def each(self, title: str, calls: Calls) -> Iterator[Outcome]:
        with progress_bar(title, len(calls), self._progress) as advance:
            for outcome in self._executor(calls) if calls else ():
                yield outcome
                advance(1)

    def fill(
        self, store: Store, title: str, calls: Mapping[tuple[str, int], Callable[[], Any]]
    ) -> None:
        """The keys are (cell, trial). Low trials go first, so a stopped run covers every cell."""
        done = {cell: store.results(cell).keys() for cell in {cell for cell, _ in calls}}
        missing = sorted(
            (key for key in calls if key[1] not in done[key[0]]), key=lambda key: key[1]
        )
        for (cell, trial), result, error in self.each(title, {key: calls[key] for key in missing}):
            store.record(cell, trial, result, error)


@contextlib.contextmanager
def open_runner(jobs: int, scheduler: str | None, progress: bool) -> Iterator[Runner]:
    if not is_int(jobs) or not (jobs == -1 or 1 <= jobs <= 1024):
        raise ValueError(f"jobs must be from 1 to 1,024, or -1 for all cores, not {jobs!r}.")
    if scheduler is None:
        yield Runner(functools.partial(_with_joblib, jobs), progress)
        return
    if jobs != 1:
        raise ValueError("Give jobs or a scheduler, not both: a cluster has its own workers.")
    with _connect(scheduler) as client:
        yield Runner(functools.partial(_with_dask, client), progress)


def _attempt(key: Hashable, call: Callable[[], Any]) -> Outcome:
    try:
        return Outcome(key, call(), None)
    except Exception as error:  # One failing agent must not stop the others.
        return Outcome(key, None, f"{type(error).__name__}: {error}")


def _with_joblib(jobs: int, calls: Calls) -> Iterator[Outcome]:
    from concurrent.futures import BrokenExecutor

    from joblib import Parallel, delayed

    if jobs != 1:  # Joblib replaces a worker whose memory has grown, and no task is lost.
        warnings.filterwarnings("ignore", "A worker stopped while some jobs", UserWarning)
    left, fruitless = dict(calls), 0
    while left:
        # After repeated deaths, one task at a time shows which of them kills its worker.
        suspect = (
            dict([next(iter(left.items()))]) if fruitless >= _MOST_FRUITLESS_RESTARTS else None
        )
        parallel = Parallel(
            jobs,
            return_as="generator_unordered",
            batch_size=1,
            max_nbytes=None,
            initializer=_end_with_parent,
            initargs=(os.getpid(),),
        )
        try:
            for outcome in parallel(
                delayed(_attempt)(*item) for item in list((suspect or left).items())
            ):
                del left[outcome.key]
                fruitless = 0
                yield outcome
        except BrokenExecutor:
            fruitless += 1
            for key in suspect or ():
                del left[key]
                yield Outcome(key, None, "The worker process died, perhaps for lack of memory.")


def _end_with_parent(parent: int) -> None:
    """A parent that is killed cannot stop its workers, whose episodes may take hours."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_WATCH_SECONDS)
        os._exit(1)

    if os.name == "posix" and os.getpid() != parent:  # Elsewhere, an orphan keeps its parent's id.
        threading.Thread(target=watch, daemon=True).start()


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise ImportError(
            "A scheduler needs the cluster extra: run `pip install '.[cluster]'` in the mcts_gym "
            "checkout, or `pip install distributed`."
        ) from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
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


def _with_dask(client: Any, calls: Calls) -> Iterator[Outcome]:
    from distributed import as_completed

    # Wrapped, or Dask would look inside the arguments for tasks of its own.
    futures = {
        client.submit(functools.partial(_attempt, *item), pure=False): item[0]
        for item in calls.items()
    }
    for future in as_completed(futures, loop=client.loop):
        if future.status == "cancelled":
            raise ConnectionError("The scheduler was lost. Run the same command again to resume.")
        error = future.exception()
        yield future.result() if error is None else Outcome(futures[future], None, repr(error))


@contextlib.contextmanager
def progress_bar(title: str, total: int, shown: bool) -> Iterator[Callable[[int], None]]:
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True), disable=not (shown and total)) as bar:
        task = bar.add_task(title, total=total)
        yield lambda amount: bar.advance(task, amount)


# Dask runs several tasks in one process, and they would share the global generators.
_one_task = threading.RLock()


@contextlib.contextmanager
def seeded_globals(seed: int) -> Iterator[None]:
    with _one_task, seeded_global_generators(seed):
        yield


@contextlib.contextmanager
def seeded_generators_of(things: list[Any], seed: int) -> Iterator[None]:
    """Seed those that a user's code can reach, and put them back afterwards.

    Every episode gets a copy of its agent, which would otherwise draw the same numbers in each.
    """
    generators = Dependencies(things, ("predict", "plan")).generators if things else []
    seeds = np.random.SeedSequence(seed).generate_state(len(generators)).tolist()
    with seeded(generators, seeds):
        yield
